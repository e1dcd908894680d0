"""Taylor-mode automatic differentiation: push a series through any JAX function.

`jax.experimental.jet` does this for a fixed list of primitives, which lacks `arctan`, `softplus`
and `polyval`. Here a primitive with no rule of its own falls back on its JVP: the series of y′ is
the JVP's series at one order less, and y is its integral. That serves for most loops too, but
doubles their size at each order, so they have rules.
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
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jboost._numerics import jaxprs, series
from jboost._numerics.jaxprs import Untraceable, inexact
from jboost._numerics.series import Series
from jboost._support.errors import warn


@dataclass(frozen=True)
class _Varying:
    """A value that depends on the expansion variable. All others stay plain arrays."""

    terms: Series


def propagate(function: Callable[..., Array], *arguments: Series) -> list[Array]:
    """The series of `function` along the series of its arguments."""
    terms = len(arguments[0])
    return _filled(_call(function, list(map(_Varying, arguments)), terms), terms)


def _call(function: Callable[..., Any], arguments: Sequence[Any], terms: int) -> Any:
    jaxpr, shape = jax.make_jaxpr(function, return_shape=True)(*map(_value, arguments))
    return jax.tree.unflatten(jax.tree.structure(shape), _evaluate(jaxpr, arguments, terms))


def _evaluate(jaxpr: Any, arguments: Sequence[Any], terms: int) -> list[Any]:
    return jaxprs.interpret(jaxpr, arguments, functools.partial(_apply, terms=terms))


def _apply(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    name, bind = equation.primitive.name, functools.partial(jaxprs.bind, equation)
    varying = _varying(inputs)
    if not any(varying) or not any(inexact(v.aval) for v in equation.outvars):
        return bind(*map(_value, inputs))
    if terms == 1:
        return [_Varying([y]) if inexact(y) else y for y in bind(*map(_value, inputs))]
    if parsed := jaxprs.parse(equation):
        return _CONTROL[parsed[0]](equation, inputs, terms, *parsed[1])
    # The JVP would differentiate a solver's choice of steps, which its values could not expose.
    if jaxprs.iterates(equation):
        warn(
            f"jboost has no rule for this solver's `{name}` in JAX {jax.__version__}, so it takes "
            "the function's values alone, and the high multipoles are less precise: upgrade jboost"
        )
        raise _no_derivative("it holds a solver that jboost has no rule for")
    # A solver's steps must be held fixed, as diffrax holds its own, or the series is that of their
    # noise. `odeint` never differentiates them, and so does not say.
    if jaxprs.chooses_odeint_step(equation):
        return bind(*map(_value, inputs))
    if name in _LINEAR:
        promoted = [_Varying(_terms(x, terms)) if inexact(_value(x)) else x for x in inputs]
        return _each_term(bind, promoted, terms)
    if (name in _BILINEAR and sum(varying) == 1) or varying == _LINEAR_IN.get(name):
        return _each_term(bind, inputs, terms)
    real = not any(jnp.iscomplexobj(_value(x)) for x in inputs)
    if name in _RULES and not (name == "pow" and varying[1]) and (real or name not in _REAL_ONLY):
        value = bind(*map(_value, inputs))[0]
        found = _RULES[name](value, *(_terms(x, terms) for x in inputs), **equation.params)
        return [_Varying([t if t is None else jnp.broadcast_to(t, value.shape) for t in found])]
    return _from_jvp(equation, inputs, terms)


def _value(x: Any) -> Any:
    return x.terms[0] if isinstance(x, _Varying) else x


def _terms(x: Any, terms: int) -> Series:
    return x.terms if isinstance(x, _Varying) else series.padded([jnp.asarray(x)], terms)


def _filled(x: Any, terms: int) -> list[Array]:
    return series.filled(_terms(x, terms))


def _no_derivative(reason: str) -> Untraceable:
    return Untraceable(
        f"JAX cannot differentiate the function ({reason}): tabulate it and pass "
        "jboost.Table(nu, values)"
    )


def _each_term(bind: Callable[..., list[Any]], inputs: list[Any], terms: int) -> list[Any]:
    def operand(x: Any, k: int) -> Any:
        if not isinstance(x, _Varying):
            return x
        return jnp.zeros_like(x.terms[0]) if x.terms[k] is None else x.terms[k]

    orders = [bind(*map(_value, inputs))]
    for k in range(1, terms):
        zero = all(x.terms[k] is None for x in inputs if isinstance(x, _Varying))
        orders.append([None] * len(orders[0]) if zero else bind(*(operand(x, k) for x in inputs)))
    return [_Varying(list(output)) for output in zip(*orders, strict=True)]


def _of_some(equation: JaxprEqn, inputs: Sequence[Any]) -> Callable[[dict[int, Array]], list[Any]]:
    """The equation as a function of some of its inputs, by their positions."""
    return lambda some: jaxprs.bind(equation, *(some.get(i, x) for i, x in enumerate(inputs)))


def _jvp(equation: JaxprEqn, inputs: list[Any], tangents: dict[int, Any], terms: int) -> list[Any]:
    """The series of the outputs' tangents, from those of some inputs."""

    def pushed_forward(*both: Array) -> list[Array | None]:
        primals, given = both[: len(inputs)], dict(zip(tangents, both[len(inputs) :], strict=True))
        moving = {i: primals[i] for i in given}
        try:
            found = jax.jvp(_of_some(equation, primals), [moving], [given])
        except (NotImplementedError, TypeError, ValueError) as error:
            raise _no_derivative(str(error).partition("\n")[0]) from error
        return [t if inexact(t) else None for t in found[1]]

    return _call(pushed_forward, [*inputs, *tangents.values()], terms)


def _from_jvp(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    moving = {i: x.terms for i, x in enumerate(inputs) if isinstance(x, _Varying)}
    shorter = [_Varying(moving[i][:-1]) if i in moving else x for i, x in enumerate(inputs)]
    found = _jvp(equation, shorter, {i: _Varying(_slope(x)) for i, x in moving.items()}, terms - 1)
    return [
        _Varying(series.integral(value, slope.terms)) if isinstance(slope, _Varying) else value
        for value, slope in zip(jaxprs.bind(equation, *map(_value, inputs)), found, strict=True)
    ]


def _slope(x: Series) -> Series:
    first, *later = series.derivative(x)
    return [jnp.zeros_like(x[0]) if first is None else first, *later]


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
    return [_filled(x, terms) if varies else x for x, varies in pairs]


def _unpacked(values: Sequence[Any]) -> list[Any]:
    return [_Varying(x) if isinstance(x, list) else x for x in values]


def _varying(values: Sequence[Any]) -> list[bool]:
    return [isinstance(x, _Varying) for x in values]


def _varying_outputs(jaxpr: Any, inputs: Sequence[Any]) -> list[bool]:
    """Which outputs vary, from a trial with two terms. `inputs` holds whether each input does."""
    found: list[bool] = []

    def trial(*values: Array) -> None:
        pairs = zip(values, inputs, strict=True)
        given = [_Varying([x, x]) if varies else x for x, varies in pairs]
        found.extend(_varying(_evaluate(jaxpr, given, 2)))

    jax.make_jaxpr(trial)(*jaxpr.in_avals)
    return found


def _varying_carry(
    body: Any, before: list[bool], carry: list[bool], after: list[bool]
) -> list[bool]:
    """Which outputs of a loop's body ever vary. A solver insists that its step size does not."""
    while True:
        found = _varying_outputs(body, before + carry + after)
        grown = [old or new for old, new in zip(carry, found, strict=False)]
        if grown == carry:
            return carry + found[len(carry) :]
        carry = grown


def _scan(
    _: JaxprEqn, inputs: list[Any], terms: int, body: Any, fixed: int, carried: int, *how: Any
) -> list[Any]:
    constants, first, xs = inputs[:fixed], inputs[fixed:][:carried], inputs[fixed:][carried:]
    varying = _varying_carry(body, *map(_varying, (constants, first, xs)))

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _evaluate(body, [*constants, *_unpacked(carry + row)], terms)
        results = _packed(results, varying, terms)
        return results[:carried], results[carried:]

    start = _packed(first, varying[:carried], terms)
    rows = [x.terms if isinstance(x, _Varying) else x for x in xs]
    last, ys = lax.scan(step, start, rows, *how)
    return _unpacked(last + ys)


def _while(
    _: JaxprEqn, inputs: list[Any], terms: int, test: Any, body: Any, tested: int, fixed: int
) -> list[Any]:
    """The series of the steps that the value takes. It does not ask for more of its own."""
    limits, constants, first = inputs[:tested], inputs[tested:][:fixed], inputs[tested:][fixed:]
    varying = _varying_carry(body, _varying(constants), _varying(first), [])
    if not any(varying):
        raise _no_derivative("a loop depends on its input only through comparisons")

    def unfinished(carry: list[Any]) -> Array:
        values = map(_value, limits + _unpacked(carry))
        return jaxpr_as_fun(test)(*values)[0]

    def step(carry: list[Any]) -> list[Any]:
        results = _evaluate(body, constants + _unpacked(carry), terms)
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


def _cond(_: JaxprEqn, inputs: list[Any], terms: int, branches: Sequence[Any]) -> list[Any]:
    index, *operands = inputs
    each = [_varying_outputs(branch, _varying(operands)) for branch in branches]
    varying = list(map(any, zip(*each, strict=True)))

    def run(branch: Any) -> list[Any]:
        return _packed(_evaluate(branch, operands, terms), varying, terms)

    return _unpacked(lax.switch(index, [functools.partial(run, branch) for branch in branches]))


def _linear_solve(
    equation: JaxprEqn, inputs: list[Any], terms: int, product: Any, in_product: int, in_all: int
) -> list[Any]:
    """A x = b order by order, A_0 x_k = b_k − Σ_(j<k) A_(k−j) x_j, with the one factorisation."""
    operator, b = inputs[:in_product], inputs[in_all:]
    fixed = list(map(_value, inputs[:in_all]))
    values = jaxprs.bind(equation, *fixed, *map(_value, b))
    x = [[value] for value in values[: len(b)]]
    for k in range(1, terms):
        shorter = [_Varying(a.terms[: k + 1]) if isinstance(a, _Varying) else a for a in operator]
        applied = _evaluate(product, [*shorter, *(_Varying([*part, None]) for part in x)], k + 1)
        right = [
            _filled(given, terms)[k] - _filled(so_far, k + 1)[k]
            for given, so_far in zip(b, applied, strict=True)
        ]
        for part, term in zip(x, jaxprs.bind(equation, *fixed, *right), strict=False):
            part.append(term)
    return [*map(_Varying, x), *values[len(b) :]]


def _custom_jvp(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The series by its rule. The tangent of that series is the series of the rule's tangent.

    Left to itself, a gradient would differentiate the rule, and not apply it.
    """

    @jax.custom_jvp
    def forward(*packed: Any) -> list[Any]:
        found = _from_jvp(equation, _unpacked(packed), terms)
        return _packed(found, _varying(found), terms)

    def rule(packed: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moved = {i: _series_of(t) for i, t in enumerate(tangents) if not _is_zero(t)}
        outputs, found = forward(*packed), _jvp(equation, _unpacked(packed), moved, terms)
        return outputs, list(map(packed_like, outputs, found))

    def packed_like(output: Any, tangent: Any) -> Any:
        if isinstance(output, list):
            return _filled(tangent, terms)
        return np.zeros(output.shape, jax.float0) if tangent is None else _value(tangent)

    forward.defjvp(rule, symbolic_zeros=True)
    return _unpacked(forward(*(x.terms if isinstance(x, _Varying) else x for x in inputs)))


def _custom_vjp(equation: JaxprEqn, inputs: list[Any], terms: int, body: Any) -> list[Any]:
    """The series of its body, with a gradient from the series of its rule.

    With J(t) the Jacobian along the series, ∂y_k/∂x_j = J_(k−j). So the cotangents of x, reversed,
    are the series of the function's own VJP when it is given the cotangents of y, reversed.
    """
    varying = _varying(inputs)
    if jaxprs.hides_dependence(equation, varying):
        raise _no_derivative("a custom_vjp gives only a first derivative")

    @jax.custom_vjp
    def forward(*packed: Any) -> list[Any]:
        found = _evaluate(body, _unpacked(packed), terms)
        return _packed(found, _varying(found), terms)

    def remember(*primals: Any) -> tuple[list[Any], Any]:
        packed = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
        moved = [any(leaf.perturbed for leaf in jax.tree.leaves(x)) for x in primals]
        moved_at = dict.fromkeys(np.flatnonzero(moved).tolist())

        # By the user's forward pass, which is what a second derivative goes through.
        def outputs(*values: Array) -> list[Array]:
            return jax.vjp(_of_some(equation, values), {i: values[i] for i in moved_at})[0]

        varies = [isinstance(y, list) for y in jax.eval_shape(forward, *packed)]
        found = _call(outputs, _unpacked(packed), terms)
        found = [y if kept else _value(y) for y, kept in zip(found, varies, strict=True)]
        return _packed(found, varies, terms), (packed, moved_at)

    def backward(residuals: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        packed, moved = residuals
        seeds = {
            i: _Varying(_filled(_series_of(c), terms)[::-1])
            for i, c in enumerate(cotangents)
            if not _is_zero(c)
        }

        def pulled_back(*both: Array) -> dict[int, Array]:
            def seeded(some: dict[int, Array]) -> list[Array]:
                results = _of_some(equation, both[: len(packed)])(some)
                return [results[i] for i in seeds]

            return jax.vjp(seeded, {i: both[i] for i in moved})[1]([*both[len(packed) :]])[0]

        found = _call(pulled_back, [*_unpacked(packed), *seeds.values()], terms)
        orders = {i: _filled(x, terms)[::-1] for i, x in found.items()}
        return tuple(
            None if i not in orders else orders[i] if varies else orders[i][0]
            for i, varies in enumerate(varying)
        )

    forward.defvjp(remember, backward, symbolic_zeros=True)
    return _unpacked(forward(*_packed(inputs, varying, terms)))


def _is_zero(tangent: Any) -> bool:
    return all(isinstance(term, SymbolicZero) for term in jax.tree.leaves(tangent))


def _series_of(tangent: Any) -> Any:
    """A packed tangent or cotangent, with arrays for its symbolic zeros."""
    filled = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if _is_zero(t) else t, tangent)
    return _unpacked([filled])[0]


_CONTROL: dict[str, Callable[..., list[Any]]] = {
    "call": lambda _, inputs, terms, body: _evaluate(body, inputs, terms),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
