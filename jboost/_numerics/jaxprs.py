"""All that reads the structure of a jaxpr, JAX's trace of a function.

That structure changes between versions of JAX. What is not recognised here must cost time, or fail
the check behind `valid`, and never give a wrong result.
"""

import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.extend.linear_util import WrappedFun

from jboost._support.errors import JboostError

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
_CALLS = {"jit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"}
# The derivative of these is zero or does not exist, though their values follow their inputs.
_OPAQUE = {"stop_gradient", "round", "floor", "ceil", "pure_callback", "io_callback", "ffi_call"}


class Untraceable(JboostError):
    """JAX cannot trace or differentiate a function, so only its values can be had."""


class Precision(NamedTuple):
    """How well a function knows its own values.

    Attributes:
        rounding: the machine epsilon of the coarsest type that its argument passes through.
        iterates: whether it loops until some tolerance is met, as a solver does. Its values then
            jump by about that tolerance wherever the number of steps changes.
    """

    rounding: float
    iterates: bool

    @property
    def full(self) -> bool:
        return self.rounding <= sys.float_info.epsilon and not self.iterates


class Elementwise:
    """A function of one number, applied to each entry of an array."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        jaxpr = jax.make_jaxpr(lambda x: function(x))(np.float64(1))
        outputs = [(e.primitive.name, v.aval) for e in _equations(jaxpr, [True]) for v in e.outvars]
        typed = [(name, getattr(aval, "dtype", bool)) for name, aval in outputs]
        found = [(name, kind) for name, kind in typed if jnp.issubdtype(kind, jnp.floating)]
        names = {name for name, _ in found}
        rounding = max((float(jnp.finfo(kind).eps) for _, kind in found), default=0.0)
        self.precision = Precision(rounding, "while" in names)
        # jaxlib's batched LAPACK calls wait on XLA's own threads, and two can wait for ever.
        self._one_at_a_time = not names.isdisjoint(_LAPACK)

    def __call__(self, x: Array) -> Array:
        if self._one_at_a_time and x.ndim:
            return lax.map(lambda one: self._function(one), x.ravel()).reshape(x.shape)
        mapped = self._function
        for _ in x.shape:
            mapped = jax.vmap(mapped)
        return mapped(x)


def inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)


def without_constants(traced: ClosedJaxpr) -> Jaxpr:
    """For `eval_jaxpr` with other constants. In newer JAX, a closed jaxpr is its own `.jaxpr`."""
    return traced.replace(consts=None) if traced.jaxpr is traced else traced.jaxpr


def interpret(
    closed: Any, arguments: Sequence[Any], apply: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """Evaluate a jaxpr, with `apply(equation, inputs)` for each equation that its outputs use."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    # With its dead code, a series that falls back on JVPs would cost exponential time.
    live, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            needed.append(equation)
    for equation in reversed(needed):
        results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    """What the equation gives for other inputs."""
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    results = equation.primitive.bind(*functions, *inputs, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def parse(equation: JaxprEqn) -> tuple[str, tuple[Any, ...]] | None:
    """The kind and the parts of a call, loop, branch or solve, or None if it has another layout."""
    kind = "call" if equation.primitive.name in _CALLS else equation.primitive.name
    if type(equation.params.get("_prim")).__name__ == "CustomRoot":  # a custom_jvp in older JAX
        kind = "custom_jvp_call"
    if kind == "custom_vjp_call" and iterates(equation) and not _odeint_is_recognised():
        return None
    try:
        return kind, _PARTS[kind](equation.params)
    except (KeyError, AttributeError, TypeError, ValueError):
        return None


def _scan_parts(params: dict[str, Any]) -> tuple[Any, ...]:
    if "ft_in" in params:
        constants, carried, _ = map(len, params["ft_in"].unpack())
    else:
        constants, carried = params["num_consts"], params["num_carry"]
    return params["jaxpr"], constants, carried, params["length"], params["reverse"]


_PARTS: dict[str, Callable[[dict[str, Any]], tuple[Any, ...]]] = {
    "call": lambda p: (p.get("jaxpr") or p["call_jaxpr"],),
    "scan": _scan_parts,
    "while": lambda p: (p["cond_jaxpr"], p["body_jaxpr"], p["cond_nconsts"], p["body_nconsts"]),
    "cond": lambda p: (p["branches"],),
    "custom_jvp_call": lambda p: (),
    "custom_vjp_call": lambda p: (p["call_jaxpr"],),
    "custom_linear_solve": lambda p: (
        p["jaxprs"].matvec,
        p["const_lengths"].matvec,
        sum(p["const_lengths"]),
    ),
}


def iterates(equation: JaxprEqn) -> bool:
    """Whether it is or holds a `while`, as a solver does."""
    inside = (e for inner in _inner(equation) for e in _equations(inner))
    return any(e.primitive.name == "while" for e in (equation, *inside))


def chooses_odeint_step(equation: JaxprEqn) -> bool:
    """Each size of step passes through one `minimum`, which only its traceback tells apart."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    inside = [frame.function_name for frame in frames if frame.file_name.endswith("ode.py")]
    choosers = ["initial_step_size"], ["optimal_step_size"]
    return equation.primitive.name == "min" and inside[:1] in choosers


@functools.cache
def _odeint_is_recognised() -> bool:
    """Whether this JAX's `odeint` still shows both its first step and its later ones."""
    try:
        from jax.experimental.ode import odeint
    except ImportError:
        return False
    solve = jax.vmap(lambda start: odeint(lambda y, _: -y, start, np.arange(2.0)))
    return sum(map(chooses_odeint_step, _equations(jax.make_jaxpr(solve)(np.ones(1))))) == 2


def hides_dependence(equation: JaxprEqn, varying: Sequence[bool]) -> bool:
    """Whether a `custom_vjp` or its rule follows the `varying` inputs unseen by derivatives.

    A loop that compares is taken for a bisection. A solver's series is that of its steps.
    """
    if iterates(equation):
        return False
    traces = filter(None, (equation.params["call_jaxpr"], _derivative(equation)))
    for e in (e for trace in traces for e in _equations(trace, varying)):
        looped = (e for body in _inner(e) for e in _equations(body)) if "length" in e.params else ()
        if e.primitive.name in _OPAQUE or any(map(_compares_floats, looped)):
            return True
    return False


def _compares_floats(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("lt", "le", "gt", "ge", "sign") and inexact(
        equation.invars[0].aval
    )


def calls_back_unbatched(jaxpr: Any) -> bool:
    """Whether it has a callback that cannot be mapped, outside any loop, branch or custom rule."""
    return any(
        any(map(calls_back_unbatched, _inner(equation)))
        if equation.primitive.name in _CALLS
        else equation.params.get("vmap_method", "") is None
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def _equations(closed: Any, varying: Sequence[bool] | None = None) -> Iterator[JaxprEqn]:
    """All, at any depth, or those that depend on the `varying` arguments. A loop counts whole."""
    jaxpr = getattr(closed, "jaxpr", closed)
    reached = {id(v) for v, varies in zip(jaxpr.invars, varying or (), strict=False) if varies}
    for equation in jaxpr.eqns:
        inputs = [id(atom) in reached for atom in equation.invars]
        if varying is None or any(inputs):
            reached.update(map(id, equation.outvars))
            yield equation
            calls = varying is not None and equation.primitive.name in {*_CALLS, "custom_vjp_call"}
            for inner in _inner(equation):
                yield from _equations(inner, inputs if calls else None)


def _inner(value: object) -> Iterator[Any]:
    """The jaxprs among an equation's parameters. Newer JAX nests some in a primitive's object."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(params := getattr(value, "params", None), dict):
        yield from _inner(tuple(params.values()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _inner(part)


def _derivative(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jaxpr of a custom rule, which JAX itself traces only when it needs it."""

    def differentiate(*inputs: Array) -> object:
        constants = equation.params["num_consts"]
        free = {i: x for i, x in enumerate(inputs) if i >= constants and inexact(x)}

        def call(free: dict[int, Array]) -> list[Array]:
            results = bind(equation, *(free.get(i, x) for i, x in enumerate(inputs)))
            return [y for y in results if inexact(y)]

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (free,), (free,))
        results, pull_back = jax.vjp(call, free)
        return pull_back(jax.tree.map(jnp.ones_like, results))

    try:
        return jax.make_jaxpr(differentiate)(*(atom.aval for atom in equation.invars))
    except Exception:  # the user's code: if a gradient needs it, it raises there
        return None


def fingerprint(traced: ClosedJaxpr) -> tuple[bytes, tuple[object, ...]]:
    """A digest of the equations and their built-in numbers, and what cannot be read, as callbacks.

    Both are equal only for jaxprs that do the same with the same arguments and constants. The
    printed jaxpr would not do: it leaves out custom rules, and an inner `jit`'s arrays.
    """
    digest, opaque = hashlib.sha256(), []

    def add(value: Any, rules: bool = False) -> None:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            add(getattr(value, "consts", ()))
            add_equations(getattr(value, "jaxpr", value), rules)
        elif isinstance(value, tuple | list):
            add(len(value))
            for part in value:
                add(part, rules)
        elif isinstance(value, jax.core.Tracer):
            opaque.append(object())
        elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            add(jax.random.key_data(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            digest.update(np.asarray(value).tobytes())
        elif value is None or isinstance(value, int | float | complex | str | np.dtype):
            digest.update(f"{value!r},".encode())
        elif parts := _wrapped(value):
            add(parts)
        elif not isinstance(value, WrappedFun):  # a rule: new at every trace, so read by its jaxpr
            opaque.append(value)

    def add_equations(jaxpr: Jaxpr, rules: bool) -> None:
        numbers: dict[int, int] = {}

        def name(atom: Any) -> object:
            if isinstance(atom, Literal):
                return str(atom.aval), atom.val
            return f"{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"

        add([name(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)])
        for e in jaxpr.eqns:
            params = [item for item in e.params.items() if item[0] != "out_trees"]
            custom = e.primitive.name in ("custom_jvp_call", "custom_vjp_call")
            # A `jit` keeps the rules that it was traced with, and may hold a solver's many.
            add(params, rules and not custom and e.primitive.name != "jit")
            add([e.primitive.name, *map(name, (*e.invars, *e.outvars))])
            add(_derivative(e) if rules and custom else None)
        add([name(atom) for atom in jaxpr.outvars])

    add_equations(traced.jaxpr, rules=True)
    return digest.digest(), tuple(opaque)


def _wrapped(value: Any) -> list[Any]:
    """The parts of the primitives and closures that newer JAX makes anew at each trace."""
    if isinstance(value, FunctionType) and value.__module__ == "jax._src.stages":
        return [value.__code__, *(cell.cell_contents for cell in value.__closure__ or ())]
    if type(value).__module__.startswith("jax.") and isinstance(getattr(value, "params", 0), dict):
        return [type(value), *value.params.items()]
    return []
