"""Push a Taylor series through any JAX function.

`jax.experimental.jet` does this for a fixed list of primitives, which lacks `arctan`, `softplus`
and `polyval`. Here a primitive with no rule of its own falls back on its JVP: the series of y′ is
the JVP's series at one order less, and y is its integral.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jboost._numerics import series
from jboost._numerics.series import Series
from jboost._numerics.taylor import _control
from jboost._numerics.taylor._values import (
    Varying,
    bind_again,
    inexact,
    no_derivative,
    terms_of,
    traced_call,
    value_of,
)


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
    if name in _control.RULES and _control.RULES[name][1] in params:
        return _control.RULES[name][0](_evaluate, equation, inputs, terms)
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
