"""All the code that reads the structure of a jaxpr, which is JAX's trace of a function.

That structure changes between versions of JAX. Whatever is not recognised here may cost time, or
fail the check behind `valid`, but must never give a wrong result.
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
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.extend.linear_util import WrappedFun

from jboost._support.errors import JboostError

# Primitives that call LAPACK on a CPU.
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# Primitives that only call an inner jaxpr on their own inputs.
_CALLS = {"jit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"}
# Primitives whose values follow their inputs, though their derivative is zero or does not exist.
_OPAQUE = {"stop_gradient", "round", "floor", "ceil", "pure_callback", "io_callback", "ffi_call"}
_COMPARISONS = {"lt", "le", "gt", "ge", "sign"}
# How the names of the primitives begin that combine the entries of an array.
_COMBINING = ("reduce", "cum", "argm", "sort", "top_k", "dot_general")


class Untraceable(JboostError):
    """JAX cannot trace or differentiate a function, so only its values can be had."""


def no_derivative(reason: str) -> Untraceable:
    return Untraceable(
        f"JAX cannot differentiate the function ({reason}): tabulate it and pass "
        "jboost.Table(nu, values)"
    )


def inexact(x: Any) -> bool:
    """Whether a value, or an abstract value, is of a floating or a complex type."""
    dtype = x.dtype if hasattr(x, "dtype") else type(x)
    return jnp.issubdtype(dtype, jnp.inexact)


# What a function of one number does with its argument


class Precision(NamedTuple):
    """How well a function knows its own values.

    Attributes:
        rounding: the machine epsilon of the coarsest type that its argument passes through.
        iterates: whether it loops until some tolerance is met, as a solver does. Its values may
            then jump by about that tolerance wherever the number of steps changes.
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
        # JAX would reuse an old trace of `function` itself, whose state may have changed since.
        jaxpr = jax.make_jaxpr(lambda x: function(x))(np.float64(1))
        names = set()
        rounding = 0.0
        for equation in _equations(jaxpr, varying=[True]):
            for output in equation.outvars:
                dtype = getattr(output.aval, "dtype", bool)
                if jnp.issubdtype(dtype, jnp.floating):
                    names.add(equation.primitive.name)
                    rounding = max(rounding, float(jnp.finfo(dtype).eps))
        self.precision = Precision(rounding, iterates="while" in names)
        # jaxlib's batched LAPACK calls wait on XLA's own threads, and two can wait for ever.
        self._one_at_a_time = not names.isdisjoint(_LAPACK)

    def __call__(self, x: Array) -> Array:
        if self._one_at_a_time and x.ndim:
            return lax.map(lambda one: self._function(one), x.ravel()).reshape(x.shape)
        mapped = self._function
        for _ in x.shape:
            mapped = jax.vmap(mapped)
        return mapped(x)


def combines_one_value(jaxpr: Any) -> bool:
    """Whether it sums, sorts or takes the peak of a lone value that follows its last argument.

    That does nothing, so its author must have had a whole vector in mind.
    """
    for equation in _equations(jaxpr, _only_last_argument(jaxpr)):
        if equation.primitive.name.startswith(_COMBINING):
            operands: list[Any] = [atom.aval for atom in equation.invars]
            if all(inexact(operand) and operand.size == 1 for operand in operands):
                return True
    return False


def interpolates_linearly(jaxpr: Any) -> bool:
    """Whether it calls `jnp.interp` on something that follows its last argument."""
    equations = _equations(jaxpr, _only_last_argument(jaxpr))
    return any(equation.params.get("name") == "_interp" for equation in equations)


def calls_back_unbatched(jaxpr: Any) -> bool:
    """Whether it has a callback that cannot be mapped, outside any loop, branch or custom rule."""
    for equation in _opened(jaxpr).eqns:
        if equation.primitive.name in _CALLS:
            if any(calls_back_unbatched(inner) for inner in _inner_jaxprs(equation)):
                return True
        elif equation.params.get("vmap_method", "") is None:
            return True
    return False


# Evaluating a jaxpr


def without_constants(traced: ClosedJaxpr) -> Jaxpr:
    """For `eval_jaxpr` with other constants. In newer JAX, a closed jaxpr is its own `.jaxpr`."""
    return traced.replace(consts=None) if traced.jaxpr is traced else traced.jaxpr


def interpret(
    closed: Any, arguments: Sequence[Any], apply: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """Evaluate a jaxpr, with `apply(equation, inputs)` for each equation that its outputs use."""
    jaxpr = _opened(closed)
    _require_only_arrays(jaxpr)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*getattr(closed, "consts", []), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in _live_equations(jaxpr):
        results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _require_only_arrays(jaxpr: Jaxpr) -> None:
    """`interpret` follows data from outputs to inputs, so it would miss a write to a reference."""
    for equation in jaxpr.eqns:
        for atom in (*equation.invars, *equation.outvars):
            if not isinstance(atom.aval, ShapedArray):
                raise no_derivative(f"it holds a {atom.aval}, which is not a plain array")


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Those that the outputs need. With its dead code, a series of JVPs takes exponential time."""
    live_variables = {id(atom) for atom in jaxpr.outvars}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if any(id(output) in live_variables for output in equation.outvars):
            live_variables.update(id(atom) for atom in equation.invars)
            needed.append(equation)
    return needed[::-1]


def bind(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    """What the equation gives for other inputs."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params)
    if isinstance(bound, tuple):  # older JAX passes the inner functions apart
        functions, params = bound
        results = primitive.bind(*functions, *inputs, **params)
    else:
        results = primitive.bind(*inputs, **bound)
    return list(results) if primitive.multiple_results else [results]


# Calls, loops, branches and solves


def parse(equation: JaxprEqn) -> tuple[str, dict[str, Any]] | None:
    """The kind and the named parts of such an equation, or None if it has another layout."""
    kind = equation.primitive.name
    if kind in _CALLS:
        kind = "call"
    if type(equation.params.get("_prim")).__name__ == "CustomRoot":  # a custom_jvp in older JAX
        kind = "custom_jvp_call"
    if kind == "custom_vjp_call" and iterates(equation) and not _odeint_is_recognised():
        return None
    try:
        return kind, _PARTS[kind](equation.params)
    except (KeyError, AttributeError, TypeError, ValueError):
        return None


def _call_parts(params: dict[str, Any]) -> dict[str, Any]:
    return {"body": params.get("jaxpr") or params["call_jaxpr"]}


def _scan_parts(params: dict[str, Any]) -> dict[str, Any]:
    if "ft_in" in params:
        constants, carried, _ = (len(group) for group in params["ft_in"].unpack())
    else:
        constants = params["num_consts"]
        carried = params["num_carry"]
    return {
        "body": params["jaxpr"],
        "constant_count": constants,
        "carry_count": carried,
        "length": params["length"],
        "reverse": params["reverse"],
    }


def _while_parts(params: dict[str, Any]) -> dict[str, Any]:
    return {
        "test": params["cond_jaxpr"],
        "body": params["body_jaxpr"],
        "test_constant_count": params["cond_nconsts"],
        "body_constant_count": params["body_nconsts"],
    }


def _linear_solve_parts(params: dict[str, Any]) -> dict[str, Any]:
    return {
        "matvec": params["jaxprs"].matvec,
        "matvec_constant_count": params["const_lengths"].matvec,
        "constant_count": sum(params["const_lengths"]),
    }


_PARTS: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    "call": _call_parts,
    "scan": _scan_parts,
    "while": _while_parts,
    "cond": lambda params: {"branches": params["branches"]},
    "custom_jvp_call": lambda params: {},
    "custom_vjp_call": lambda params: {"body": params["call_jaxpr"]},
    "custom_linear_solve": _linear_solve_parts,
}


def iterates(equation: JaxprEqn) -> bool:
    """Whether it is or holds a `while`, as a solver does."""
    return any(each.primitive.name == "while" for each in (equation, *_inside(equation)))


def chooses_odeint_step(equation: JaxprEqn) -> bool:
    """Whether it is the `minimum` through which `odeint` passes each size of step.

    Nothing in a jaxpr tells that number from the solution, so it is known by its traceback.
    """
    if equation.primitive.name != "min":
        return False
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.file_name.endswith("ode.py"):
            return frame.function_name in ("initial_step_size", "optimal_step_size")
    return False


@functools.cache
def _odeint_is_recognised() -> bool:
    """Whether this JAX's `odeint` still shows both its first step and its later ones."""
    try:
        from jax.experimental.ode import odeint
    except ImportError:
        return False
    solve = jax.vmap(lambda start: odeint(lambda y, _: -y, start, np.arange(2.0)))
    equations = _equations(jax.make_jaxpr(solve)(np.ones(1)))
    return sum(chooses_odeint_step(equation) for equation in equations) == 2


def hides_dependence(equation: JaxprEqn, varying: Sequence[bool]) -> bool:
    """Whether a `custom_vjp`, or its rule, follows the `varying` inputs unseen by derivatives.

    A scan that compares floats is taken for a bisection. A solver's series is that of its steps.
    """
    if iterates(equation):
        return False
    for trace in (equation.params["call_jaxpr"], _rule_jaxpr(equation)):
        if trace is None:
            continue
        for inner in _equations(trace, varying):
            if inner.primitive.name in _OPAQUE:
                return True
            is_scan = "length" in inner.params
            if is_scan and any(_compares_floats(step) for step in _inside(inner)):
                return True
    return False


def _compares_floats(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _COMPARISONS and inexact(equation.invars[0].aval)


def _rule_jaxpr(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jaxpr of a custom rule, which JAX itself traces only when it needs it."""

    def differentiate(*inputs: Array) -> object:
        constant_count = equation.params["num_consts"]
        free = {i: x for i, x in enumerate(inputs) if i >= constant_count and inexact(x)}

        def call(free: dict[int, Array]) -> list[Array]:
            results = bind(equation, *(free.get(i, x) for i, x in enumerate(inputs)))
            return [y for y in results if inexact(y)]

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (free,), (free,))
        results, pull_back = jax.vjp(call, free)
        return pull_back(jax.tree.map(jnp.ones_like, results))

    try:
        return jax.make_jaxpr(differentiate)(*(atom.aval for atom in equation.invars))
    except Exception:  # It is the user's code. If a gradient needs it, it will raise there.
        return None


# Walking through nested jaxprs


def _opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _only_last_argument(jaxpr: Any) -> list[bool]:
    others = len(_opened(jaxpr).invars) - 1
    return [False] * others + [True]


def _equations(closed: Any, varying: Sequence[bool] | None = None) -> Iterator[JaxprEqn]:
    """The equations at any depth: all of them, or those that depend on the `varying` arguments.

    Dependence is followed into calls. A loop or a branch that depends on them counts whole.
    """
    jaxpr = _opened(closed)
    pairs = zip(jaxpr.invars, varying or (), strict=False)
    reached = {id(variable) for variable, varies in pairs if varies}
    for equation in jaxpr.eqns:
        varying_inputs = [id(atom) in reached for atom in equation.invars]
        if varying is not None and not any(varying_inputs):
            continue
        reached.update(id(output) for output in equation.outvars)
        yield equation
        is_call = equation.primitive.name in _CALLS or equation.primitive.name == "custom_vjp_call"
        follows = is_call and varying is not None
        for inner in _inner_jaxprs(equation):
            yield from _equations(inner, varying_inputs if follows else None)


def _inside(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    for inner in _inner_jaxprs(equation):
        yield from _equations(inner)


def _inner_jaxprs(value: object) -> Iterator[Any]:
    """The jaxprs among an equation's parameters. Newer JAX nests some in a primitive's object."""
    params = getattr(value, "params", None)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(params, dict):
        yield from _inner_jaxprs(tuple(params.values()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _inner_jaxprs(part)


# Telling two traces apart


def fingerprint(traced: ClosedJaxpr) -> tuple[bytes, tuple[object, ...]]:
    """A digest of the equations and their built-in numbers, and the objects that it cannot read.

    Both are equal only for jaxprs that do the same with the same arguments and constants. The
    printed jaxpr would not do: it leaves out custom rules, and the arrays of an inner `jit`.
    """
    reader = _Fingerprint()
    reader.add_equations(traced.jaxpr, with_rules=True)
    return reader.digest.digest(), tuple(reader.opaque)


class _Fingerprint:
    """A running digest. Objects that cannot be read, such as callbacks, are kept to be compared."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.opaque: list[object] = []

    def add(self, value: Any, with_rules: bool = False) -> None:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            self.add(getattr(value, "consts", ()))
            self.add_equations(_opened(value), with_rules)
        elif isinstance(value, tuple | list):
            self.add(len(value))
            for part in value:
                self.add(part, with_rules)
        elif isinstance(value, jax.core.Tracer):
            self.opaque.append(object())  # equal to nothing else
        elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.add(jax.random.key_data(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self.digest.update(np.asarray(value).tobytes())
        elif value is None or isinstance(value, int | float | complex | str | np.dtype):
            self.digest.update(f"{value!r},".encode())
        elif parts := _parts_of_wrapper(value):
            self.add(parts)
        elif not isinstance(value, WrappedFun):  # A rule is new at each trace. Its jaxpr is read.
            self.opaque.append(value)

    def add_equations(self, jaxpr: Jaxpr, with_rules: bool) -> None:
        numbers: dict[int, int] = {}

        def named(atoms: Sequence[Any]) -> list[object]:
            """A literal by its value, and a variable by the order in which it first appears."""
            names: list[object] = []
            for atom in atoms:
                if isinstance(atom, Literal):
                    names.append((str(atom.aval), atom.val))
                else:
                    number = numbers.setdefault(id(atom), len(numbers))
                    names.append(f"{number}:{atom.aval}")
            return names

        self.add(named([*jaxpr.constvars, *jaxpr.invars]))
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            has_rule = name in ("custom_jvp_call", "custom_vjp_call")
            params = [item for item in equation.params.items() if item[0] != "out_trees"]
            # A `jit` keeps the rules that it was traced with, and may hold a solver's many.
            self.add(params, with_rules=with_rules and not has_rule and name != "jit")
            self.add([name, *named([*equation.invars, *equation.outvars])])
            self.add(_rule_jaxpr(equation) if with_rules and has_rule else None)
        self.add(named(jaxpr.outvars))


def _parts_of_wrapper(value: Any) -> list[Any]:
    """The parts of the primitives and closures that newer JAX makes anew at each trace."""
    if isinstance(value, FunctionType) and value.__module__ == "jax._src.stages":
        cells = value.__closure__ or ()
        return [value.__code__, *(cell.cell_contents for cell in cells)]
    params = getattr(value, "params", None)
    if type(value).__module__.startswith("jax.") and isinstance(params, dict):
        return [type(value), *params.items()]
    return []
