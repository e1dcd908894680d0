"""What the traced program of a function tells about it."""

import hashlib
import sys
from collections.abc import Callable, Iterator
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
        jaxpr = jax.make_jaxpr(lambda x: function(x))(np.float64(1)).jaxpr
        steps = [step for step in _downstream(jaxpr) if _float_types(step)]
        names = {step.primitive.name for step in steps}
        epsilons = [float(jnp.finfo(kind).eps) for step in steps for kind in _float_types(step)]
        self.precision = Precision(max(epsilons, default=0.0), "while" in names)
        # jaxlib's batched LAPACK calls wait on XLA's own threads, and two can wait for ever.
        self._one_at_a_time = not names.isdisjoint(_LAPACK)

    def __call__(self, x: Array) -> Array:
        if self._one_at_a_time and x.ndim:
            return lax.map(lambda one: self._function(one), x.ravel()).reshape(x.shape)
        mapped = self._function
        for _ in x.shape:
            mapped = jax.vmap(mapped)
        return mapped(x)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every step of a program, with those inside its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from equations(inner)


def _inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in _flat(tuple(equation.params.values())):
        if isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value


def _flat(value: object) -> Iterator[object]:
    if isinstance(value, tuple | list):
        for part in value:
            yield from _flat(part)
    else:
        yield value


def _downstream(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The steps that depend on the arguments. A loop or a call counts whole."""
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
            yield equation
            for inner in _inner_programs(equation):
                yield from equations(inner)


def _float_types(equation: JaxprEqn) -> list[Any]:
    kinds = (getattr(variable.aval, "dtype", bool) for variable in equation.outvars)
    return [kind for kind in kinds if jnp.issubdtype(kind, jnp.floating)]


class Fingerprint(NamedTuple):
    """Equal for two programs only if they do the same with the same arguments and constants.

    Attributes:
        digest: of every step, and of every number that is built into one.
        opaque: what cannot be read, such as Python callbacks, which must be the very same.
    """

    digest: bytes
    opaque: tuple[object, ...]


def fingerprint(program: ClosedJaxpr) -> Fingerprint:
    """The printed program would not do: it leaves out the arrays that an inner `jit` holds."""
    digest, opaque = hashlib.sha256(), []

    def add(value: object) -> None:
        if isinstance(value, ClosedJaxpr):
            add(value.consts)
            add_steps(value.jaxpr)
        elif isinstance(value, Jaxpr):
            add_steps(value)
        elif isinstance(value, tuple | list):
            add(len(value))
            for part in value:
                add(part)
        elif isinstance(value, jax.core.Tracer):
            opaque.append(object())
        elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            add(jax.random.key_data(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            digest.update(np.asarray(value).tobytes())
        elif value is None or isinstance(value, int | float | complex | str | np.dtype):
            digest.update(f"{value!r},".encode())
        elif not isinstance(value, WrappedFun):  # a derivative's rule, new at every trace
            opaque.append(value)

    def add_steps(jaxpr: Jaxpr) -> None:
        numbers: dict[int, int] = {}

        def name(atom: Any) -> object:
            if isinstance(atom, Literal):
                return str(atom.aval), atom.val
            return f"{numbers.setdefault(id(atom), len(numbers))}:{atom.aval}"

        add([name(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)])
        for step in jaxpr.eqns:
            params = [item for item in step.params.items() if item[0] != "out_trees"]
            add([step.primitive.name, params, *map(name, (*step.invars, *step.outvars))])
        add([name(atom) for atom in jaxpr.outvars])

    add_steps(program.jaxpr)
    # A custom derivative keeps the arrays that it closed over, whatever constants are passed later.
    if any(_closes_over_arrays(step) for step in equations(program.jaxpr)):
        add(program.consts)
    return Fingerprint(digest.digest(), tuple(opaque))


def _closes_over_arrays(step: JaxprEqn) -> bool:
    return step.primitive.name.startswith("custom_") and bool(step.params.get("num_consts"))
