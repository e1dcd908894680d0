"""Push a Taylor series through any JAX function.

`jax.experimental.jet` does this for a fixed list of primitives, which lacks `arctan`, `softplus`
and `polyval`. Here a primitive with no rule of its own falls back on its JVP: the series of y′ is
the JVP's series at one order less, and y is its integral.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.extend.core import JaxprEqn

from jboost._numerics import series
from jboost._numerics.jaxprs import Untraceable, equations
from jboost._numerics.series import Series

# Runs a traced program on values, each an array or a `Varying`, to a number of terms.
Evaluate = Callable[[Any, Sequence[Any], int], list[Any]]


def no_derivative(reason: str) -> Untraceable:
    return Untraceable(
        f"JAX cannot differentiate the function ({reason}): tabulate it and pass "
        "jboost.Table(nu, values)"
    )


@dataclass(frozen=True)
class Varying:
    """A value that depends on the expansion variable. All others stay plain arrays."""

    terms: Series


def traced_call(
    evaluate: Evaluate, function: Callable[..., Any], arguments: Sequence[Any], terms: int
) -> Any:
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*map(value_of, arguments))
    return jax.tree.unflatten(jax.tree.structure(shape), evaluate(traced, arguments, terms))


def bind_again(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def value_of(x: Any) -> Any:
    return x.terms[0] if isinstance(x, Varying) else x


def terms_of(x: Any, terms: int) -> Series:
    return x.terms if isinstance(x, Varying) else series.padded([jnp.asarray(x)], terms)


def inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)


def propagate(function: Callable[..., Array], *arguments: Series) -> list[Array]:
    """The series of `function` along the series of its arguments."""
    terms = len(arguments[0])
    return series.filled(
        terms_of(traced_call(_evaluate, function, list(map(Varying, arguments)), terms), terms)
    )


def _evaluate(program: Any, arguments: Sequence[Any], terms: int) -> list[Any]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in _needed(jaxpr):
        results = _apply(equation, [read(atom) for atom in equation.invars], terms)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs use. Without this the fallback's cost is exponential."""
    live, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _apply(equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    bind = functools.partial(bind_again, equation)
    varying = [isinstance(x, Varying) for x in inputs]
    if not any(varying) or not any(inexact(v.aval) for v in equation.outvars):
        return bind(*map(value_of, inputs))
    if terms == 1:
        return [Varying([y]) if inexact(y) else y for y in bind(*map(value_of, inputs))]
    if name in _CALLS:
        return _evaluate(params.get("jaxpr") or params["call_jaxpr"], inputs, terms)
    if name in RULES and RULES[name][1] in params:
        return RULES[name][0](_evaluate, equation, inputs, terms)
    if name == "min" and _chooses_odeint_step(equation):
        return bind(*map(value_of, inputs))
    if name in _LINEAR:
        return _each_term(bind, [_promoted(x, terms) for x in inputs], terms)
    if (name in _BILINEAR and sum(varying) == 1) or varying == _LINEAR_IN.get(name):
        return _each_term(bind, inputs, terms)
    real = not any(jnp.iscomplexobj(value_of(x)) for x in inputs)
    if name in _RULES and not (name == "pow" and varying[1]) and (real or name not in _REAL_ONLY):
        value = bind(*map(value_of, inputs))[0]
        found = _RULES[name](value, *(terms_of(x, terms) for x in inputs), **params)
        return [Varying([t if t is None else jnp.broadcast_to(t, value.shape) for t in found])]
    return _from_jvp(bind, inputs, terms)


def _chooses_odeint_step(equation: core.JaxprEqn) -> bool:
    """Steps must be held fixed, as diffrax holds its own, or the series is that of their noise.

    `odeint` never differentiates them and so does not say. Each passes through one `minimum`.
    """
    frames = getattr(equation.source_info.traceback, "frames", ())
    inside = [frame.function_name for frame in frames if frame.file_name.endswith("ode.py")]
    return inside[:1] in (["initial_step_size"], ["optimal_step_size"])


def _each_term(bind: Callable[..., list[Any]], inputs: list[Any], terms: int) -> list[Any]:
    def operand(x: Any, k: int) -> Any:
        if not isinstance(x, Varying):
            return x
        return jnp.zeros_like(x.terms[0]) if x.terms[k] is None else x.terms[k]

    orders = [bind(*map(value_of, inputs))]
    for k in range(1, terms):
        zero = all(x.terms[k] is None for x in inputs if isinstance(x, Varying))
        orders.append([None] * len(orders[0]) if zero else bind(*(operand(x, k) for x in inputs)))
    return [Varying(list(output)) for output in zip(*orders, strict=True)]


def _from_jvp(bind: Callable[..., list[Any]], inputs: list[Any], terms: int) -> list[Any]:
    moving = [i for i, x in enumerate(inputs) if isinstance(x, Varying)]

    def of_moving(*values: Array) -> list[Any]:
        replaced = dict(zip(moving, values, strict=True))
        return bind(*(replaced.get(i, x) for i, x in enumerate(inputs)))

    def slopes(*both: Array) -> list[Array | None]:
        try:
            _, tangents = jax.jvp(of_moving, both[: len(moving)], both[len(moving) :])
        except (NotImplementedError, ValueError) as error:
            raise no_derivative(str(error).partition("\n")[0]) from error
        return [t if inexact(t) else None for t in tangents]

    shorter = [Varying(inputs[i].terms[:-1]) for i in moving]
    rates = [Varying(_slope(inputs[i].terms)) for i in moving]
    found = traced_call(_evaluate, slopes, shorter + rates, terms - 1)
    return [
        Varying(series.integral(value, slope.terms)) if isinstance(slope, Varying) else value
        for value, slope in zip(bind(*map(value_of, inputs)), found, strict=True)
    ]


def _slope(x: Series) -> Series:
    first, *later = series.derivative(x)
    return [jnp.zeros_like(x[0]) if first is None else first, *later]


def _promoted(x: Any, terms: int) -> Any:
    return Varying(terms_of(x, terms)) if inexact(value_of(x)) else x


def _integer_power(value: Array, x: Series, y: int) -> Series:
    if y <= 0:
        return series.power(x, y, value)
    if y == 1:
        return x
    root = _integer_power(value, x, y // 2)
    square = series.multiply(root, root)
    return series.multiply(square, x) if y % 2 else square


def _logistic(value: Array, x: Series, steepness: int) -> Series:
    """tanh x has the terms of 2/(1 + e⁻²ˣ). The JVP's 1 − tanh² loses them where it saturates."""
    sign = jnp.where(x[0] < 0, -steepness, steepness).astype(value.dtype)
    first, *later = series.exp([term if term is None else -sign * term for term in x])
    return [value, *series.divide(series.padded([sign], len(x)), [1 + first, *later])[1:]]


def _either(first: Array, x: Series, y: Series) -> Series:
    return [jnp.where(first, *pair) for pair in zip(*map(series.filled, (x, y)), strict=True)]


_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_REAL_ONLY = {"logistic", "tanh"}
_LINEAR_IN = {"div": [True, False], "triangular_solve": [False, True]}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "split", "pad"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "reduce_sum", "cumsum", "stack"),
}
_RULES: dict[str, Callable[..., Series]] = {
    "mul": lambda _, x, y, **__: series.multiply(x, y),
    "div": lambda _, x, y: series.divide(x, y),
    "square": lambda _, x: series.multiply(x, x),
    "integer_pow": _integer_power,
    "pow": lambda value, x, y: series.power(x, y[0], value),
    "sqrt": lambda value, x, **_: series.power(x, 0.5, value),
    "exp": lambda _, x, **__: series.exp(x),
    # The JVP forms expm1(x) + 1, which loses eˣ where that is small.
    "expm1": lambda value, x, **_: [value, *series.exp(x)[1:]],
    "logistic": lambda value, x, **_: _logistic(value, x, 1),
    "tanh": lambda value, x, **_: _logistic(value, x, 2),
    "max": lambda _, x, y: _either(x[0] >= y[0], x, y),
    "min": lambda _, x, y: _either(x[0] <= y[0], x, y),
}


def _packed(values: Sequence[Any], varying: Sequence[bool], terms: int) -> list[Any]:
    """As pytrees of a fixed structure, which can cross the border of a loop or a branch."""
    pairs = zip(values, varying, strict=True)
    return [series.filled(terms_of(x, terms)) if varies else x for x, varies in pairs]


def _unpacked(values: Sequence[Any]) -> list[Any]:
    return [Varying(x) if isinstance(x, list) else x for x in values]


def _varying(values: Sequence[Any]) -> list[bool]:
    return [isinstance(x, Varying) for x in values]


def _varying_outputs(evaluate: Evaluate, program: Any, inputs: Sequence[Any]) -> list[bool]:
    """Which outputs vary, from a trial with two terms. `inputs` holds whether each input does."""
    found: list[bool] = []

    def trial(*values: Array) -> None:
        given = [Varying([x, x]) if varies else x for x, varies in zip(values, inputs, strict=True)]
        found.extend(_varying(evaluate(program, given, 2)))

    jax.make_jaxpr(trial)(*program.in_avals)
    return found


def _varying_carry(
    evaluate: Evaluate, body: Any, before: list[bool], carry: list[bool], after: list[bool]
) -> list[bool]:
    """Which outputs of a loop's body ever vary. A solver insists that its step size does not."""
    while True:
        found = _varying_outputs(evaluate, body, before + carry + after)
        grown = [old or new for old, new in zip(carry, found, strict=False)]
        if grown == carry:
            return carry + found[len(carry) :]
        carry = grown


def _scan(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    params = equation.params
    fixed, carried = params["num_consts"], params["num_carry"]
    constants, first, xs = inputs[:fixed], inputs[fixed:][:carried], inputs[fixed:][carried:]
    varying = _varying_carry(evaluate, params["jaxpr"], *map(_varying, (constants, first, xs)))

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = evaluate(params["jaxpr"], [*constants, *_unpacked(carry + row)], terms)
        results = _packed(results, varying, terms)
        return results[:carried], results[carried:]

    start = _packed(first, varying[:carried], terms)
    rows = [x.terms if isinstance(x, Varying) else x for x in xs]
    last, ys = lax.scan(step, start, rows, params["length"], params["reverse"])
    return _unpacked(last + ys)


def _while(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The series of the steps that the value takes. It does not ask for more of its own."""
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["body_nconsts"]
    limits, constants, first = inputs[:tested], inputs[tested:][:fixed], inputs[tested:][fixed:]
    varying = _varying_carry(
        evaluate, params["body_jaxpr"], _varying(constants), _varying(first), []
    )
    if not any(varying):
        raise no_derivative("a loop depends on its input only through comparisons")

    def unfinished(carry: list[Any]) -> Array:
        values = map(value_of, limits + _unpacked(carry))
        return core.jaxpr_as_fun(params["cond_jaxpr"])(*values)[0]

    def step(carry: list[Any]) -> list[Any]:
        results = evaluate(params["body_jaxpr"], constants + _unpacked(carry), terms)
        results, going = _packed(results, varying, terms), unfinished(carry)
        if not going.ndim:
            return results
        # Under `vmap` each item of the batch, on the leading axes, stops in its own time.
        return jax.tree.map(
            lambda new, old: lax.select(
                lax.broadcast_in_dim(going, jnp.shape(new), tuple(range(going.ndim))), new, old
            ),
            results,
            carry,
        )

    start = _packed(first, varying, terms)
    return _unpacked(lax.while_loop(lambda carry: unfinished(carry).any(), step, start))


def _cond(evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    (index, *operands), branches = inputs, equation.params["branches"]
    each = [_varying_outputs(evaluate, branch, _varying(operands)) for branch in branches]
    varying = list(map(any, zip(*each, strict=True)))

    def run(branch: Any) -> list[Any]:
        return _packed(evaluate(branch, operands, terms), varying, terms)

    return _unpacked(lax.switch(index, [functools.partial(run, branch) for branch in branches]))


def _linear_solve(
    evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int
) -> list[Any]:
    """A x = b order by order, A_0 x_k = b_k − Σ_(j<k) A_(k−j) x_j, with the one factorisation."""
    lengths, product = equation.params["const_lengths"], equation.params["jaxprs"].matvec
    operator, b = inputs[: lengths.matvec], inputs[sum(lengths) :]
    fixed = list(map(value_of, inputs[: sum(lengths)]))
    values = bind_again(equation, *fixed, *map(value_of, b))
    x = [[value] for value in values[: len(b)]]
    for k in range(1, terms):
        shorter = [Varying(a.terms[: k + 1]) if isinstance(a, Varying) else a for a in operator]
        known = evaluate(product, [*shorter, *(Varying([*part, None]) for part in x)], k + 1)
        right = [
            series.filled(terms_of(given, terms))[k] - series.filled(terms_of(so_far, k + 1))[k]
            for given, so_far in zip(b, known, strict=True)
        ]
        for part, term in zip(x, bind_again(equation, *fixed, *right), strict=False):
            part.append(term)
    return [*map(Varying, x), *values[len(b) :]]


def _custom_vjp(
    evaluate: Evaluate, equation: core.JaxprEqn, inputs: list[Any], terms: int
) -> list[Any]:
    """The series of its body. A `while` in there has no gradient, so the series needs its own.

    With J(t) the Jacobian along the series, ∂y_k/∂x_j = J_(k−j). So the cotangents of x, reversed,
    are the series of the function's own VJP when it is given the cotangents of y, reversed.
    """
    body = equation.params["call_jaxpr"]
    if all(step.primitive.name != "while" for step in equations(body.jaxpr)):
        return evaluate(body, inputs, terms)
    varying = _varying(inputs)

    def forward(*packed: Any) -> list[Any]:
        found = evaluate(body, _unpacked(packed), terms)
        return _packed(found, _varying(found), terms)

    def remember(*primals: Any) -> tuple[list[Any], Any]:
        packed = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
        moved = [any(leaf.perturbed for leaf in jax.tree.leaves(x)) for x in primals]
        return forward(*packed), (packed, dict.fromkeys(np.flatnonzero(moved).tolist()))

    def backward(residuals: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        packed, moved = residuals
        seeds = {i: _reversed(c, terms) for i, c in enumerate(cotangents) if not _is_zero(c)}

        def pulled_back(*both: Array) -> dict[int, Array]:
            def seeded(chosen: dict[int, Array]) -> list[Array]:
                results = bind_again(
                    equation, *(chosen.get(i, both[i]) for i in range(len(packed)))
                )
                return [results[i] for i in seeds]

            return jax.vjp(seeded, {i: both[i] for i in moved})[1]([*both[len(packed) :]])[0]

        found = traced_call(evaluate, pulled_back, [*_unpacked(packed), *seeds.values()], terms)
        orders = {i: series.filled(terms_of(x, terms))[::-1] for i, x in found.items()}
        return tuple(
            None if i not in orders else orders[i] if varies else orders[i][0]
            for i, varies in enumerate(varying)
        )

    differentiable = jax.custom_vjp(forward)
    differentiable.defvjp(remember, backward, symbolic_zeros=True)
    return _unpacked(differentiable(*_packed(inputs, varying, terms)))


def _is_zero(cotangent: Any) -> bool:
    return all(isinstance(term, SymbolicZero) for term in jax.tree.leaves(cotangent))


def _reversed(cotangent: Any, terms: int) -> Varying:
    orders = [
        jnp.zeros(term.shape, term.dtype) if _is_zero(term) else term
        for term in jax.tree.leaves(cotangent)
    ]
    return Varying(series.filled(series.padded(orders, terms))[::-1])


# Each with a parameter that its rule needs. Where a version of JAX lacks it, the JVP serves.
RULES = {
    "scan": (_scan, "num_carry"),
    "while": (_while, "body_nconsts"),
    "cond": (_cond, "branches"),
    "custom_linear_solve": (_linear_solve, "const_lengths"),
    "custom_vjp_call": (_custom_vjp, "call_jaxpr"),
}
