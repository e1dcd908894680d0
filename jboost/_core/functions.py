"""`boost` for a spectrum that is a function."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._core import arguments, review
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs import checks
from jboost._inputs.function import NOT_CONCRETE, OnMesh, UserFunction, pointwise
from jboost._inputs.sampled import Patch, Patches, patches
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.doppler import SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.compiling import compiled, concrete, standard_promotion, tracing
from jboost._support.errors import Argument, MethodName, Option, Part, warn
from jboost.methods._base import FunctionMethod, Method
from jboost.methods._functions import Exact, FromValues

_FEW_FREQUENCIES = 128

_UNCONVERGED: tuple[Part, ...] = (
    "for a narrow feature use ",
    MethodName("Exact"),
    " with ",
    Option("refine", 8),
    " or more; a corner has no such remedy",
)
_NOISY: tuple[Part, ...] = (
    "the spectrum is not a JAX function, and its values are too rough for the highest multipole; "
    "lower ",
    Argument("lmax"),
    ", or tabulate it and pass jboost.Table(nu, values)",
)


def boost_function(spectrum: UserFunction, nu: Array, given: Method, observer: Observer) -> Result:
    method = arguments.checked_method(given, FunctionMethod, observer.lmax)
    arguments.require_room(1, observer.lmax, len(nu))
    small, remedy = len(nu) <= _FEW_FREQUENCIES, _UNCONVERGED
    function: SpectralFunction | None = None
    try:
        function = pointwise(spectrum, "spectrum")
        values, finite = _of_function(function, nu, method, observer, small=small)
    except Untraceable as problem:
        if function is not None and isinstance(method, Exact) and tracing((function, nu, observer)):
            plain = FromValues(method.refine)
            values, finite = _of_function(function, nu, plain, observer, small=small)
        else:
            sampled, remedy = _sampled(spectrum, function, nu, observer.beta, problem), _NOISY
            values, finite = _of_patches(sampled, nu, method, observer, small=small)
            function = sampled.best
    result = assemble(values, nu, method, observer)
    if concrete(finite) is not None:
        if not finite:
            _refuse(function, nu, observer)
        _warn_if_unconverged(result.valid, nu, remedy)
    return result


def _values(
    spectrum: SpectralFunction, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    found = method._multipoles(lambda x: observer.excess(spectrum(x), x), nu, observer)
    return observed(found, observer.base(nu), observer.scale(nu))


_compiled = compiled(_values)


def _of_function(
    spectrum: SpectralFunction, nu: Array, method: FunctionMethod, observer: Observer, small: bool
) -> tuple[Values, Array]:
    if not isinstance(spectrum, OnMesh):
        return _compiled(spectrum, nu, method, observer, small=small)

    # The arrays that it closes over keep their sharding in their types, so the others must too.
    @compiled
    def on_its_mesh() -> tuple[Values, Array]:
        with jax.sharding.use_abstract_mesh(spectrum.mesh):
            return _values(spectrum, nu, method, observer)

    return on_its_mesh()


def _sampled(
    spectrum: UserFunction,
    traced: SpectralFunction | None,
    nu: Array,
    beta: Array,
    problem: Untraceable,
) -> Patches:
    """Sampling needs numbers. While JAX traces any of them, the first complaint stands."""
    if tracing((traced, nu, beta)):
        raise problem
    if traced is not None:
        with jax.core.eval_context():
            return patches(compiled(Elementwise(traced).__call__), np.asarray(nu), float(beta))
    try:
        with jax.ensure_compile_time_eval():
            return patches(spectrum, np.asarray(nu), float(beta))
    except NOT_CONCRETE:
        raise problem from None


@compiled
def _of_patches(
    sampled: Patches, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    # The dipole from values alone would take a patch's noise for a corner; derivatives do not.
    panels = dataclasses.replace(observer.panels, creeping=True)
    observer = dataclasses.replace(observer, panels=panels)

    def at(patch: Patch, frequency: Array) -> tuple[Values, Array]:
        values, finite = _values(patch, frequency[None], method, observer)
        return jax.tree.map(lambda x: x[..., 0], values), finite

    both = jax.tree.map(lambda *pair: jnp.stack(pair), sampled.best, sampled.noisier)
    found, finite = jax.vmap(jax.vmap(at, out_axes=-1), (0, None))(both, nu)
    values, (best, noisier) = jax.tree.map(lambda x: x[0], found), found["delta_a"]
    # A multipole that is a millionth of its natural size, βˡ times the monopole, counts as zero.
    natural = abs(observer.beta) ** np.arange(len(best))[:, None] * abs(best[0])
    peak = abs(jnp.where(sampled.smooth, best, 0)).max(1, keepdims=True)
    steady = jnp.all(abs(noisier - best) <= 1e-2 * peak + 1e-6 * natural, 0)
    return values | {"valid": values["valid"] & sampled.smooth & steady}, finite[0].all()


def _warn_if_unconverged(valid: Array, nu: Array, remedy: tuple[Part, ...]) -> None:
    failed = ~np.asarray(valid)
    if failed.any():
        warn(
            f"the quadrature has not converged at {failed.sum()} of {len(nu)} frequencies, first "
            f"at {np.asarray(nu)[failed][0]:.6g} Hz, so valid is false there: ",
            *remedy,
        )


def _refuse(spectrum: SpectralFunction, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the result is not finite, at the Doppler-shifted frequencies too."""
    shift = np.exp(np.arctanh(observer.beta) * np.array([[0], [-1], [1]]))
    seen = jnp.asarray(np.asarray(nu) * shift)
    with standard_promotion():
        if isinstance(spectrum, Patch):
            t_ant = jax.vmap(lambda patch, x: patch(x), (0, 1), 1)(spectrum, seen).ravel()
        else:
            t_ant = Elementwise(spectrum)(seen.ravel())
    checks.require_finite_spectrum(t_ant, seen)
    review.refuse_not_finite(t_ant, seen.ravel(), observer)
