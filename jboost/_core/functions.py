"""`boost` for a spectrum that is a function.

There are three paths. A JAX function is boosted as it is. One that has no Taylor series, or is not
written in JAX, is sampled, and polynomials are boosted in its place. Sampling needs concrete
numbers, so while JAX traces such a function `Exact` sums its values directly.
"""

import dataclasses
import functools
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._core import validation
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs import checks, sampling
from jboost._inputs.breaks import in_doppler_range
from jboost._inputs.function import (
    OnMesh,
    UserFunction,
    pointwise,
    require_elementwise,
    wraps_a_table,
)
from jboost._inputs.sampling import Patch, Patches
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.harmonics import SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.compiling import compiled, concrete, standard_promotion, tracing
from jboost._support.errors import Argument, MethodName, Option, Part
from jboost.methods._base import FunctionMethod, Method
from jboost.methods._functions import Exact, FromValues

# Up to this many frequencies, a job runs faster than it compiles.
_FEW_FREQUENCIES = 128

_IF_UNCONVERGED: tuple[Part, ...] = (
    "use ",
    MethodName("Exact"),
    " with ",
    Option("breaks"),
    " at each step or corner, or with ",
    Option("refine", 8),
    " or more for a narrow feature; if the function is a solver, tighten it, or tabulate it",
)
_IF_ROUGH: tuple[Part, ...] = (
    "the spectrum is not a JAX function, and its values are too rough for the highest multipole; "
    "use ",
    MethodName("Exact"),
    " with ",
    Option("breaks"),
    " at each step or corner, lower ",
    Argument("lmax"),
    ", or tabulate it and pass jboost.Table(nu, values)",
)
_WRAPPED_TABLE: tuple[Part, ...] = (
    "the function interpolates linearly, so it has no curvature between its knots, and its "
    "multipoles from l = 2 on are not the model's: pass the table itself, as "
    "jboost.Table(nu, values)",
)


class _Boosted(NamedTuple):
    """What one of the paths found.

    Attributes:
        values: the arrays of a `Result`.
        finite: whether they all are.
        function: what was boosted, which shows why they are not.
        is_polyline: whether the spectrum is a linear interpolant.
        remedy: what to advise where they are not valid.
    """

    values: Values
    finite: Array
    function: SpectralFunction
    is_polyline: bool
    remedy: tuple[Part, ...]


def boost_function(
    spectrum: UserFunction, nu: Array, given: Method, observer: Observer
) -> tuple[Result, list[tuple[Part, ...]]]:
    """The result, and the warnings that go with it."""
    method = validation.checked_method(given, FunctionMethod, observer.lmax)
    validation.require_room(1, observer.lmax, len(nu))
    found = _by_best_path(spectrum, nu, method, observer)
    result = assemble(found.values, nu, method, observer)

    warnings = []
    if found.is_polyline and observer.lmax >= 2:
        warnings.append(_WRAPPED_TABLE)
    finite = concrete(found.finite)
    valid = concrete(result.valid)
    if finite is not None and not finite:
        _refuse(found.function, nu, observer)
    if valid is not None and not valid.all():
        failed = np.flatnonzero(~valid)
        hertz = concrete(nu)
        where = "" if hertz is None else f", first at {hertz[failed[0]]:.6g} Hz"
        cause = (
            f"the quadrature has not converged at {failed.size} of {len(nu)} frequencies{where}, "
            "so valid is false there: "
        )
        warnings.append((cause, *found.remedy))
    return result, warnings


def _by_best_path(
    spectrum: UserFunction, nu: Array, method: FunctionMethod, observer: Observer
) -> _Boosted:
    function = None
    try:
        function = pointwise(spectrum, "spectrum")
        return _of_jax_function(function, nu, method, observer)
    except Untraceable as problem:
        is_traced = tracing((function, nu, method, observer))
        if function is not None and isinstance(method, Exact) and is_traced:
            from_values = FromValues(method.refine, method.breaks)
            return _of_jax_function(function, nu, from_values, observer)
        if tracing((function, nu, method, observer.beta)):
            raise
        return _of_samples(spectrum, function, problem, nu, method, observer)


def _of_jax_function(
    function: SpectralFunction, nu: Array, method: FunctionMethod, observer: Observer
) -> _Boosted:
    verdicts = [require_elementwise(each, nu) for each in (function, observer.reference)]
    if isinstance(function, OnMesh):
        values, finite = _on_its_mesh(function, nu, method, observer)
    else:
        small = len(nu) <= _FEW_FREQUENCIES
        values, finite = _compiled_values(function, nu, method, observer, small=small)
    for is_elementwise in verdicts:
        if is_elementwise is not None:
            values["valid"] &= is_elementwise
    return _Boosted(values, finite, function, wraps_a_table(function), _IF_UNCONVERGED)


def _values(
    spectrum: SpectralFunction, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    def excess(frequency: Array) -> Array:
        return observer.excess(spectrum(frequency), frequency)

    found = method._multipoles(excess, nu, observer)
    if isinstance(method, Exact) and observer.reference is not None:
        # The breaks may be the reference's.
        panels = dataclasses.replace(observer.panels, breaks=method.breaks)
        observer = dataclasses.replace(observer, panels=panels)
    return observed(found, observer.base(nu), observer.scale(nu))


_compiled_values = compiled(_values)


def _on_its_mesh(
    spectrum: OnMesh, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    """The arrays that it closes over keep their sharding in their types, so the others must too."""

    @compiled
    def run() -> tuple[Values, Array]:
        with jax.sharding.use_abstract_mesh(spectrum.mesh):
            return _values(spectrum, nu, method, observer)

    return run()


def _of_samples(
    spectrum: UserFunction,
    traced: SpectralFunction | None,
    problem: Untraceable,
    nu: Array,
    method: FunctionMethod,
    observer: Observer,
) -> _Boosted:
    hertz = np.asarray(nu)
    beta = float(observer.beta)
    sample = functools.partial(sampling.sample, spectrum=spectrum, traced=traced, problem=problem)
    patches = sample(lambda function: sampling.patches(function, hertz, beta))
    values, finite = _of_patches(patches, nu, method, observer, small=len(nu) <= _FEW_FREQUENCIES)

    if isinstance(method, Exact) and method.breaks is not None:
        breaks = np.asarray(method.breaks)
        rows = np.flatnonzero(in_doppler_range(breaks, hertz, beta))
        if rows.size:
            near = hertz[rows]
            pieces, smooth = sample(lambda f: sampling.piecewise(f, near, beta, breaks))
            from_values = FromValues(method.refine, breaks)
            across, _ = _compiled_values(pieces, near, from_values, observer, small=True)
            across["valid"] &= smooth
            values = jax.tree.map(lambda old, new: old.at[..., rows].set(new), values, across)

    is_polyline = bool(patches.straight.mean() > 0.5)
    return _Boosted(values, finite, patches.best, is_polyline, _IF_ROUGH)


@compiled
def _of_patches(
    patches: Patches, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    """Boost each frequency's patch. It is valid if two more terms change no multipole much."""
    # A dipole from values alone would take a patch's noise for a corner, so ask for derivatives.
    panels = dataclasses.replace(observer.panels, creeping=True)
    observer = dataclasses.replace(observer, panels=panels)

    def of_one_patch(patch: Patch, frequency: Array) -> tuple[Values, Array]:
        values, finite = _values(patch, frequency[None], method, observer)
        return jax.tree.map(lambda x: x[..., 0], values), finite

    of_each_frequency = jax.vmap(of_one_patch, out_axes=-1)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), patches.best, patches.noisier)
    found, finite = jax.vmap(of_each_frequency, in_axes=(0, None))(both, nu)
    best, noisier = found["delta_a"]

    # A multipole that is a millionth of its natural size, βˡ times the monopole, counts as zero.
    natural = abs(observer.beta) ** np.arange(len(best))[:, None] * abs(best[0])
    peak = abs(jnp.where(patches.smooth, best, 0)).max(axis=1, keepdims=True)
    steady = jnp.all(abs(noisier - best) <= 1e-2 * peak + 1e-6 * natural, axis=0)

    values = jax.tree.map(lambda pair: pair[0], found)
    values["valid"] &= patches.smooth & steady
    return values, finite[0].all()


def _refuse(spectrum: SpectralFunction, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the result is not finite, at the Doppler-shifted frequencies too."""
    shifts = np.exp(np.arctanh(observer.beta) * np.array([0, -1, 1]))
    seen = jnp.asarray(shifts[:, None] * np.asarray(nu))
    with standard_promotion():
        if isinstance(spectrum, Patch):
            t_ant = jax.vmap(Patch.__call__, in_axes=(0, 1), out_axes=1)(spectrum, seen).ravel()
        else:
            t_ant = Elementwise(spectrum)(seen.ravel())
    checks.require_finite_spectrum(t_ant, seen)
    validation.refuse_not_finite(t_ant, seen.ravel(), observer)
