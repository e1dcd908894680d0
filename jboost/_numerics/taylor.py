"""Taylor-mode automatic differentiation: push a truncated series through any JAX function.

The function is traced, and its equations are evaluated one by one on series in place of numbers.
`jax.experimental.jet` does this for a fixed list of primitives, which lacks `arctan`, `softplus`
and `polyval`. Here a primitive with no rule of its own falls back on its JVP: the series of y′ is
the JVP's series at one order less, and y is its integral. That would serve for most loops too, but
it doubles their size at each order, so they have rules.

An equation that cannot be followed raises `jaxprs.no_derivative`, and the caller then uses the
function's values. A series can also be wrong with no error: if a bisection's bracket follows the
argument, its series is the bracket's. So `_physics/projection.py` checks each against the values.

A series is a list of the coefficients f⁽ᵏ⁾/k!, with None for one that is known to be zero.
Throughout, the argument `terms` is the length of every series. A value takes one of two forms:

- Between equations it is a `_Varying` if it depends on the expansion variable, or else an array.
- To cross into a loop, a branch or a custom rule it is *packed* as a pytree of fixed structure: a
  varying value becomes a list of `terms` arrays, and any other stays an array.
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
from jboost._numerics.jaxprs import inexact, no_derivative
from jboost._numerics.series import Series
from jboost._support.errors import warn


@dataclass(frozen=True)
class _Varying:
    """A value that depends on the expansion variable."""

    coefficients: Series


def propagate(function: Callable[..., Array], *arguments: Series) -> list[Array]:
    """The series of `function` along the series of its arguments."""
    terms = len(arguments[0])
    result = _call(function, [_Varying(argument) for argument in arguments], terms)
    return _filled(result, terms)


def _call(function: Callable[..., Any], arguments: Sequence[Any], terms: int) -> Any:
    jaxpr, shape = jax.make_jaxpr(function, return_shape=True)(*_values(arguments))
    outputs = _evaluate(jaxpr, arguments, terms)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def _evaluate(jaxpr: Any, arguments: Sequence[Any], terms: int) -> list[Any]:
    return jaxprs.interpret(jaxpr, arguments, functools.partial(_apply, terms=terms))


def _apply(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The outputs of one equation, by the first rule that suits it."""
    name = equation.primitive.name
    varying = _which_vary(inputs)
    gives_floats = any(inexact(output.aval) for output in equation.outvars)
    if not any(varying) or not gives_floats:
        return _on_values(equation, inputs)
    if terms == 1:
        return [_Varying([y]) if inexact(y) else y for y in _on_values(equation, inputs)]

    if parsed := jaxprs.parse(equation):
        kind, parts = parsed
        return _CONTROL_RULES[kind](equation, inputs, terms, **parts)
    if jaxprs.iterates(equation):
        # The JVP would differentiate the solver's choice of steps too. That series is far from the
        # true solution's, yet it matches the solver's own values, so no later check could tell.
        warn(
            f"jboost has no rule for this solver's `{name}` in JAX {jax.__version__}, so it takes "
            "the function's values alone, and the high multipoles are less precise: upgrade jboost"
        )
        raise no_derivative("it holds a solver that jboost has no rule for")
    if jaxprs.chooses_odeint_step(equation):
        # A solver's steps must be held fixed, or the series is that of their noise. diffrax stops
        # their gradient itself, but `odeint` has no need to.
        return _on_values(equation, inputs)

    if name in _LINEAR:
        # A constant operand enters the leading term alone, so it needs a series of its own.
        operands = [_Varying(_series(x, terms)) if inexact(_value(x)) else x for x in inputs]
        return _term_by_term(equation, operands, terms)
    one_factor_varies = name in _BILINEAR and sum(varying) == 1
    if one_factor_varies or varying == _LINEAR_IN.get(name):
        return _term_by_term(equation, inputs, terms)
    if _has_recurrence(name, inputs):
        return _by_recurrence(equation, inputs, terms)
    return _from_jvp(equation, inputs, terms)


# The forms of a value


def _value(x: Any) -> Any:
    """The leading term."""
    return x.coefficients[0] if isinstance(x, _Varying) else x


def _values(xs: Sequence[Any]) -> list[Any]:
    return [_value(x) for x in xs]


def _which_vary(xs: Sequence[Any]) -> list[bool]:
    return [isinstance(x, _Varying) for x in xs]


def _series(x: Any, terms: int) -> Series:
    return x.coefficients if isinstance(x, _Varying) else series.padded([jnp.asarray(x)], terms)


def _filled(x: Any, terms: int) -> list[Array]:
    return series.filled(_series(x, terms))


def _truncated(x: Any, terms: int) -> Any:
    return _Varying(x.coefficients[:terms]) if isinstance(x, _Varying) else x


def _packed(xs: Sequence[Any], varying: Sequence[bool], terms: int) -> list[Any]:
    return [_filled(x, terms) if varies else x for x, varies in zip(xs, varying, strict=True)]


def _packed_with_gaps(xs: Sequence[Any]) -> list[Any]:
    """Packed, but with None kept for each term that is known to be zero."""
    return [x.coefficients if isinstance(x, _Varying) else x for x in xs]


def _unpacked(xs: Sequence[Any]) -> list[Any]:
    return [_Varying(x) if isinstance(x, list) else x for x in xs]


def _on_values(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    return jaxprs.bind(equation, *_values(inputs))


def _as_function(
    equation: JaxprEqn, inputs: Sequence[Any]
) -> Callable[[dict[int, Array]], list[Any]]:
    """The equation as a function of some of its inputs, which are given by their positions."""

    def call(replaced: dict[int, Array]) -> list[Any]:
        return jaxprs.bind(equation, *(replaced.get(i, x) for i, x in enumerate(inputs)))

    return call


# Linear primitives

# Linear in all their floating inputs together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "split", "pad"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "reduce_sum", "cumsum", "stack"),
}
# Linear in either input, while the other is constant.
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
# Linear while just these inputs vary.
_LINEAR_IN = {"div": [True, False], "triangular_solve": [False, True]}


def _term_by_term(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The series of an equation that is linear in its varying inputs."""

    def operand(x: Any, k: int) -> Any:
        if not isinstance(x, _Varying):
            return x
        return jnp.zeros_like(x.coefficients[0]) if x.coefficients[k] is None else x.coefficients[k]

    by_order = [_on_values(equation, inputs)]
    for k in range(1, terms):
        if all(x.coefficients[k] is None for x in inputs if isinstance(x, _Varying)):
            by_order.append([None] * len(equation.outvars))
        else:
            by_order.append(jaxprs.bind(equation, *(operand(x, k) for x in inputs)))
    return [_Varying(list(output)) for output in zip(*by_order, strict=True)]


# Primitives with a recurrence


def _integer_power(value: Array, x: Series, y: int) -> Series:
    """A positive power is taken by squaring, which also works where x is zero."""
    if y <= 0:
        return series.power(x, y, value)
    if y == 1:
        return x
    root = _integer_power(value, x, y // 2)
    square = series.multiply(root, root)
    return series.multiply(square, x) if y % 2 else square


def _logistic(value: Array, x: Series, steepness: int) -> Series:
    """Past its leading term, the series of s/(1 + exp(−sx)): the sigmoid at s = 1, tanh at s = 2.

    Changing the sign of s changes only the leading term, so it is chosen to keep the exponential
    small. The JVP of tanh forms 1 − tanh², which loses the terms where it saturates.
    """
    s = jnp.where(x[0] < 0, -steepness, steepness).astype(value.dtype)
    decay = series.exp([None if term is None else -s * term for term in x])
    quotient = series.divide(series.padded([s], len(x)), [1 + decay[0], *decay[1:]])
    return [value, *quotient[1:]]


def _select(takes_first: Array, x: Series, y: Series) -> Series:
    pairs = zip(series.filled(x), series.filled(y), strict=True)
    return [jnp.where(takes_first, first, second) for first, second in pairs]


# Each takes the output's leading term, the series of each input, and the equation's parameters.
_RECURRENCES: dict[str, Callable[..., Series]] = {
    "mul": lambda _, x, y, **__: series.multiply(x, y),
    "div": lambda _, x, y: series.divide(x, y),
    "square": lambda _, x: series.multiply(x, x),
    "integer_pow": _integer_power,
    "pow": lambda value, x, y: series.power(x, y[0], value),
    "sqrt": lambda value, x, **_: series.power(x, 0.5, value),
    "exp": lambda _, x, **__: series.exp(x),
    # The JVP forms expm1(x) + 1, which loses eˣ where that is small.
    "expm1": lambda value, x, **_: [value, *series.exp(x)[1:]],
    "logistic": lambda value, x, **_: _logistic(value, x, steepness=1),
    "tanh": lambda value, x, **_: _logistic(value, x, steepness=2),
    "max": lambda _, x, y: _select(x[0] >= y[0], x, y),
    "min": lambda _, x, y: _select(x[0] <= y[0], x, y),
}


def _has_recurrence(name: str, inputs: list[Any]) -> bool:
    if name == "pow":
        exponent = inputs[1]
        return not isinstance(exponent, _Varying)
    if name in ("logistic", "tanh"):
        return not jnp.iscomplexobj(_value(inputs[0]))
    return name in _RECURRENCES


def _by_recurrence(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    (value,) = _on_values(equation, inputs)
    recurrence = _RECURRENCES[equation.primitive.name]
    found = recurrence(value, *(_series(x, terms) for x in inputs), **equation.params)
    shaped = [None if term is None else jnp.broadcast_to(term, value.shape) for term in found]
    return [_Varying(shaped)]


# Any other primitive


def _from_jvp(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """Each output is the integral of its slope, which the JVP gives from the inputs' slopes."""
    shorter = [_truncated(x, terms - 1) for x in inputs]
    input_slopes = {i: _slope(x) for i, x in enumerate(inputs) if isinstance(x, _Varying)}
    slopes = _jvp(equation, shorter, input_slopes, terms - 1)
    outputs = []
    for value, slope in zip(_on_values(equation, inputs), slopes, strict=True):
        varies = isinstance(slope, _Varying)
        outputs.append(_Varying(series.integral(value, slope.coefficients)) if varies else value)
    return outputs


def _slope(x: _Varying) -> _Varying:
    first, *later = series.derivative(x.coefficients)
    if first is None:
        first = jnp.zeros_like(x.coefficients[0])
    return _Varying([first, *later])


def _jvp(equation: JaxprEqn, inputs: list[Any], tangents: dict[int, Any], terms: int) -> list[Any]:
    """The series of the outputs' tangents, from those of the inputs at some positions."""

    def push_forward(*arguments: Array) -> list[Array | None]:
        primals = arguments[: len(inputs)]
        given = dict(zip(tangents, arguments[len(inputs) :], strict=True))
        moving = {i: primals[i] for i in given}
        try:
            _, found = jax.jvp(_as_function(equation, primals), [moving], [given])
        except (NotImplementedError, TypeError, ValueError) as error:
            first_line = str(error).partition("\n")[0]
            raise no_derivative(first_line) from error
        return [tangent if inexact(tangent) else None for tangent in found]

    return _call(push_forward, [*inputs, *tangents.values()], terms)


# Loops, branches and solves


def _split(inputs: list[Any], first: int, second: int) -> tuple[list[Any], list[Any], list[Any]]:
    """The `first` inputs, the `second` that follow them, and the rest."""
    return inputs[:first], inputs[first : first + second], inputs[first + second :]


def _varying_outputs(jaxpr: Any, varying_inputs: Sequence[bool]) -> list[bool]:
    """Which outputs vary, from a trial trace with two terms."""
    found: list[bool] = []

    def trial(*values: Array) -> None:
        pairs = zip(values, varying_inputs, strict=True)
        inputs = [_Varying([x, x]) if varies else x for x, varies in pairs]
        found.extend(_which_vary(_evaluate(jaxpr, inputs, terms=2)))

    jax.make_jaxpr(trial)(*jaxpr.in_avals)
    return found


def _varying_in_loop(
    body: Any, constants: list[Any], start: list[Any], rows: list[Any]
) -> list[bool]:
    """Which outputs of a loop's body vary at any step. The carried values come first.

    It would be simpler to let them all vary, but a solver insists that its step size does not.
    """
    carry = _which_vary(start)
    while True:
        outputs = _varying_outputs(body, _which_vary(constants) + carry + _which_vary(rows))
        grown = [before or now for before, now in zip(carry, outputs, strict=False)]
        if grown == carry:
            return carry + outputs[len(carry) :]
        carry = grown


def _inner_call(_: JaxprEqn, inputs: list[Any], terms: int, *, body: Any) -> list[Any]:
    return _evaluate(body, inputs, terms)


def _scan(
    _: JaxprEqn,
    inputs: list[Any],
    terms: int,
    *,
    body: Any,
    constant_count: int,
    carry_count: int,
    length: int,
    reverse: bool,
) -> list[Any]:
    constants, start, rows = _split(inputs, constant_count, carry_count)
    varying = _varying_in_loop(body, constants, start, rows)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _evaluate(body, constants + _unpacked(carry + row), terms)
        packed = _packed(outputs, varying, terms)
        return packed[:carry_count], packed[carry_count:]

    first = _packed(start, varying[:carry_count], terms)
    last, stacked = lax.scan(step, first, _packed_with_gaps(rows), length=length, reverse=reverse)
    return _unpacked(last + stacked)


def _while(
    _: JaxprEqn,
    inputs: list[Any],
    terms: int,
    *,
    test: Any,
    body: Any,
    test_constant_count: int,
    body_constant_count: int,
) -> list[Any]:
    """Run the loop on series, and stop when its test of the leading terms says so.

    The loop thus takes as many steps as it does on plain numbers, whether or not the higher terms
    have converged. If nothing that it carries varies, as in a bisection with a fixed bracket, it
    has no series at all.
    """
    test_constants, constants, start = _split(inputs, test_constant_count, body_constant_count)
    varying = _varying_in_loop(body, constants, start, rows=[])
    if not any(varying):
        raise no_derivative("a loop depends on its input only through comparisons")

    def unfinished(carry: list[Any]) -> Array:
        (flag,) = jaxpr_as_fun(test)(*_values(test_constants + _unpacked(carry)))
        return flag

    def step(carry: list[Any]) -> list[Any]:
        outputs = _evaluate(body, constants + _unpacked(carry), terms)
        advanced = _packed(outputs, varying, terms)
        going = unfinished(carry)
        if not going.ndim:
            return advanced

        # Under `vmap` each item of the batch, on the leading axes, stops in its own time.
        def unless_stopped(new: Array, old: Array) -> Array:
            mask = lax.broadcast_in_dim(going, jnp.shape(new), tuple(range(going.ndim)))
            return lax.select(mask, new, old)

        return jax.tree.map(unless_stopped, advanced, carry)

    first = _packed(start, varying, terms)
    return _unpacked(lax.while_loop(lambda carry: unfinished(carry).any(), step, first))


def _cond(_: JaxprEqn, inputs: list[Any], terms: int, *, branches: Sequence[Any]) -> list[Any]:
    index, *operands = inputs
    by_branch = [_varying_outputs(branch, _which_vary(operands)) for branch in branches]
    varying = [any(in_each_branch) for in_each_branch in zip(*by_branch, strict=True)]

    def run(branch: Any) -> list[Any]:
        return _packed(_evaluate(branch, operands, terms), varying, terms)

    return _unpacked(lax.switch(index, [functools.partial(run, branch) for branch in branches]))


def _linear_solve(
    equation: JaxprEqn,
    inputs: list[Any],
    terms: int,
    *,
    matvec: Any,
    matvec_constant_count: int,
    constant_count: int,
) -> list[Any]:
    """A x = b, order by order: A_0 x_k = b_k − Σ_(j<k) A_(k−j) x_j, with one factorisation.

    The vectors are pytrees, so `b` and `x` are lists with a series for each leaf.
    """
    matrix = inputs[:matvec_constant_count]
    constants = _values(inputs[:constant_count])
    b = inputs[constant_count:]
    leading = jaxprs.bind(equation, *constants, *_values(b))
    x = [[value] for value in leading[: len(b)]]
    auxiliary = leading[len(b) :]

    for k in range(1, terms):
        # With x_k set to zero, term k of A x is the sum over the earlier terms.
        arguments = [_truncated(entry, k + 1) for entry in matrix]
        arguments += [_Varying([*leaf, None]) for leaf in x]
        product = _evaluate(matvec, arguments, k + 1)
        right_side = []
        for given, so_far in zip(b, product, strict=True):
            right_side.append(_filled(given, terms)[k] - _filled(so_far, k + 1)[k])
        solved = jaxprs.bind(equation, *constants, *right_side)
        for leaf, term in zip(x, solved, strict=False):
            leaf.append(term)
    return [*(_Varying(leaf) for leaf in x), *auxiliary]


# The user's own derivative rules


def _custom_jvp(equation: JaxprEqn, inputs: list[Any], terms: int) -> list[Any]:
    """The series by the user's rule, in a `custom_jvp` that applies the same rule to a gradient.

    `forward` builds the series from the user's rule. If JAX then took a gradient through that code,
    it would reach the function's bare body, whose own derivative may be wrong. So `forward` gets a
    rule too: the change in the series is the series of the change, which the user's rule gives.
    """

    @jax.custom_jvp
    def forward(*packed: Any) -> list[Any]:
        outputs = _from_jvp(equation, _unpacked(packed), terms)
        return _packed(outputs, _which_vary(outputs), terms)

    def packed_like(output: Any, tangent: Any) -> Any:
        if isinstance(output, list):
            return _filled(tangent, terms)
        if tangent is None:  # of an integer
            return np.zeros(output.shape, jax.float0)
        return _value(tangent)

    def rule(packed: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moved = {i: _unpacked_tangent(t) for i, t in enumerate(tangents) if not _is_zero(t)}
        outputs = forward(*packed)
        output_tangents = _jvp(equation, _unpacked(packed), moved, terms)
        pairs = zip(outputs, output_tangents, strict=True)
        return outputs, [packed_like(output, tangent) for output, tangent in pairs]

    forward.defjvp(rule, symbolic_zeros=True)
    return _unpacked(forward(*_packed_with_gaps(inputs)))


def _custom_vjp(equation: JaxprEqn, inputs: list[Any], terms: int, *, body: Any) -> list[Any]:
    """The series of the function's body, with a gradient from the series of its rule.

    A VJP cannot be run forwards, so the series must come from the body. That fails if the body
    follows its input through something with no derivative, such as a callback or `stop_gradient`,
    which is what `hides_dependence` looks for.
    """
    varying = _which_vary(inputs)
    if jaxprs.hides_dependence(equation, varying):
        raise no_derivative("a custom_vjp gives only a first derivative")

    @jax.custom_vjp
    def forward(*packed: Any) -> list[Any]:
        outputs = _evaluate(body, _unpacked(packed), terms)
        return _packed(outputs, _which_vary(outputs), terms)

    def forward_for_gradient(*primals: Any) -> tuple[list[Any], Any]:
        packed = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
        # The positions of the inputs that the gradient is for. As a dict's keys they stay static.
        moved = {
            position: None
            for position, primal in enumerate(primals)
            if any(leaf.perturbed for leaf in jax.tree.leaves(primal))
        }

        # Under a gradient JAX runs the forward pass given to `defvjp` in place of the body, and a
        # second derivative differentiates that pass. So the series is now taken from it too.
        def users_forward_pass(*values: Array) -> list[Array]:
            outputs, _ = jax.vjp(_as_function(equation, values), {i: values[i] for i in moved})
            return outputs

        outputs = _call(users_forward_pass, _unpacked(packed), terms)
        # The result must have the structure of `forward`'s.
        is_series = [isinstance(y, list) for y in jax.eval_shape(forward, *packed)]
        outputs = [y if kept else _value(y) for y, kept in zip(outputs, is_series, strict=True)]
        return _packed(outputs, is_series, terms), (packed, moved)

    def backward(residuals: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        packed, moved = residuals
        gradients: list[Any] = [None] * len(inputs)
        for i, gradient in _vjp(equation, packed, list(moved), cotangents, terms).items():
            gradients[i] = gradient if varying[i] else gradient[0]
        return tuple(gradients)

    forward.defvjp(forward_for_gradient, backward, symbolic_zeros=True)
    return _unpacked(forward(*_packed(inputs, varying, terms)))


def _vjp(
    equation: JaxprEqn, packed: Sequence[Any], moved: list[int], cotangents: list[Any], terms: int
) -> dict[int, list[Array]]:
    """The cotangent of each term of the `moved` inputs, from those of the outputs' terms.

    With J(t) the Jacobian along the series, ∂y_k/∂x_j = J_(k−j). So the cotangents of x, reversed,
    are the series of the function's own VJP when it is given the cotangents of y, reversed.
    """
    seeds = {}
    for position, cotangent in enumerate(cotangents):
        if not _is_zero(cotangent):
            seeds[position] = _Varying(_filled(_unpacked_tangent(cotangent), terms)[::-1])

    def pull_back(*arguments: Array) -> dict[int, Array]:
        primals = arguments[: len(packed)]
        seed_values = list(arguments[len(packed) :])

        def seeded_outputs(replaced: dict[int, Array]) -> list[Array]:
            outputs = _as_function(equation, primals)(replaced)
            return [outputs[position] for position in seeds]

        _, users_rule = jax.vjp(seeded_outputs, {i: primals[i] for i in moved})
        (gradients,) = users_rule(seed_values)
        return gradients

    found = _call(pull_back, [*_unpacked(packed), *seeds.values()], terms)
    return {i: _filled(gradient, terms)[::-1] for i, gradient in found.items()}


def _is_zero(tangent: Any) -> bool:
    return all(isinstance(term, SymbolicZero) for term in jax.tree.leaves(tangent))


def _unpacked_tangent(tangent: Any) -> Any:
    """A packed tangent or cotangent, unpacked, with arrays in place of its symbolic zeros."""

    def as_array(term: Any) -> Array:
        return jnp.zeros(term.shape, term.dtype) if _is_zero(term) else term

    (found,) = _unpacked([jax.tree.map(as_array, tangent)])
    return found


# By the kinds that `jaxprs.parse` gives.
_CONTROL_RULES: dict[str, Callable[..., list[Any]]] = {
    "call": _inner_call,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
