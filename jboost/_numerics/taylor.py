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
from jax import Array, lax
from jax.extend import core

from jboost._numerics import series
from jboost._numerics.series import Series


@dataclass(frozen=True)
class _Varying:
    """A value that depends on the expansion variable. All others stay plain arrays."""

    terms: Series


def propagate(function: Callable[..., Array], *arguments: Series) -> list[Array]:
    """The series of `function` along the series of its arguments."""
    terms = len(arguments[0])
    return series.filled(_terms(_call(function, list(map(_Varying, arguments)), terms), terms))


def _call(function: Callable[..., Any], arguments: Sequence[Any], terms: int) -> Any:
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*map(_value, arguments))
    return jax.tree.unflatten(jax.tree.structure(shape), _evaluate(traced, arguments, terms))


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


def _apply(equation: Any, inputs: list[Any], terms: int) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    bind = functools.partial(_bind, equation)
    varying = [isinstance(x, _Varying) for x in inputs]
    if terms == 1 or not any(varying) or not any(_inexact(v.aval) for v in equation.outvars):
        return bind(*map(_value, inputs))
    if name in _CALLS:
        return _evaluate(params.get("jaxpr") or params["call_jaxpr"], inputs, terms)
    if name == "scan" and "num_carry" in params:
        return _scan(params, inputs, terms)
    if name in _LINEAR:
        return _each_term(bind, [_promoted(x, terms) for x in inputs], terms)
    if (name in _BILINEAR and sum(varying) == 1) or (name == "div" and not varying[1]):
        return _each_term(bind, inputs, terms)
    if name in _RULES and not (name == "pow" and varying[1]):
        value = bind(*map(_value, inputs))[0]
        found = _RULES[name](value, *(_terms(x, terms) for x in inputs), **params)
        return [_Varying([t if t is None else jnp.broadcast_to(t, value.shape) for t in found])]
    return _from_jvp(bind, inputs, terms)


def _bind(equation: Any, *inputs: Any) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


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


def _from_jvp(bind: Callable[..., list[Any]], inputs: list[Any], terms: int) -> list[Any]:
    moving = [i for i, x in enumerate(inputs) if isinstance(x, _Varying)]

    def of_moving(*values: Array) -> list[Any]:
        replaced = dict(zip(moving, values, strict=True))
        return bind(*(replaced.get(i, x) for i, x in enumerate(inputs)))

    def slopes(*both: Array) -> list[Array | None]:
        _, tangents = jax.jvp(of_moving, both[: len(moving)], both[len(moving) :])
        return [t if _inexact(t) else None for t in tangents]

    shorter = [_Varying(inputs[i].terms[:-1]) for i in moving]
    rates = [_Varying(_slope(inputs[i].terms)) for i in moving]
    return [
        value if slope is None else _Varying(series.integral(value, _terms(slope, terms - 1)))
        for value, slope in zip(
            bind(*map(_value, inputs)), _call(slopes, shorter + rates, terms - 1), strict=True
        )
    ]


def _slope(x: Series) -> Series:
    first, *later = series.derivative(x)
    return [jnp.zeros_like(x[0]) if first is None else first, *later]


def _scan(params: dict[str, Any], inputs: list[Any], terms: int) -> list[Any]:
    fixed, carried = params["num_consts"], params["num_carry"]
    constants, first, xs = inputs[:fixed], inputs[fixed:][:carried], inputs[fixed:][carried:]

    def pack(values: Sequence[Any]) -> list[Any]:
        return [series.filled(_terms(x, terms)) if _inexact(_value(x)) else x for x in values]

    def unpack(values: Sequence[Any]) -> list[Any]:
        return [_Varying(x) if isinstance(x, list) else x for x in values]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = pack(_evaluate(params["jaxpr"], [*constants, *unpack(carry + row)], terms))
        return results[:carried], results[carried:]

    rows = [x.terms if isinstance(x, _Varying) else x for x in xs]
    last, ys = lax.scan(step, pack(first), rows, params["length"], params["reverse"])
    return unpack(last + ys)


def _value(x: Any) -> Any:
    return x.terms[0] if isinstance(x, _Varying) else x


def _terms(x: Any, terms: int) -> Series:
    return x.terms if isinstance(x, _Varying) else series.padded([jnp.asarray(x)], terms)


def _promoted(x: Any, terms: int) -> Any:
    return _Varying(_terms(x, terms)) if _inexact(_value(x)) else x


def _inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)


def _integer_power(value: Array, x: Series, y: int) -> Series:
    if y <= 0:
        return series.power(x, y, value)
    if y == 1:
        return x
    root = _integer_power(value, x, y // 2)
    square = series.multiply(root, root)
    return series.multiply(square, x) if y % 2 else square


def _either(first: Array, x: Series, y: Series) -> Series:
    return [jnp.where(first, *pair) for pair in zip(*map(series.filled, (x, y)), strict=True)]


_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2", "custom_vjp_call"}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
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
    "max": lambda _, x, y: _either(x[0] >= y[0], x, y),
    "min": lambda _, x, y: _either(x[0] <= y[0], x, y),
}
