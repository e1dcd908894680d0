"""The main entry point, and its path for a spectrum that is a function."""

import dataclasses
from typing import NoReturn, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost import methods
from jboost._core import validation
from jboost._core.result import Result, Values, assemble, observed
from jboost._core.tables import boost_table
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import OnMesh, Patch, Patches, UserFunction, pointwise, sample
from jboost._inputs.table import Table
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, T0
from jboost._physics.harmonics import SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.compiling import compiled, concrete, standard_promotion, tracing
from jboost._support.errors import Argument, MethodName, Option, Part, warn
from jboost.methods._base import FunctionMethod, Method
from jboost.methods._functions import Exact, FromValues

_EXACT = methods.Exact()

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


class _SignalOptions(TypedDict, total=False):
    quantity: str
    t0: Number
    reference: Table | UserFunction | None


class SkyOptions(_SignalOptions, total=False):
    """The keywords that `sky.observe` and `sky.scan` pass on to `boost`."""

    method: Method | None
    lmax: int


class TuneOptions(_SignalOptions, total=False):
    """The keywords that `tune` passes on to `boost`."""

    beta: Number


def boost(
    spectrum: Table | UserFunction,
    nu: Numbers | None = None,
    *,
    method: Method | None = None,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = DEFAULT_QUANTITY,
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
) -> Result:
    r"""The multipole spectra that an observer moving at `beta` sees in an isotropic background.

    Motion leaves the occupation number $\eta$ unchanged and shifts the frequency. At the cosine $w$
    from the velocity, the observer sees at $\nu$ the background's $\eta$ at
    $\nu' = \gamma\nu(1 - \beta w)$. With $T(\nu, w)$ the `quantity` that this $\eta$ stands for,

    $$
    a_{\ell 0}(\nu) = 2\pi \int_{-1}^{1} T(\nu, w)\,Y_{\ell 0}(w)\,dw.
    $$

    Args:
        spectrum: what the background adds to the CMB: a `Table`, or a function from frequency in Hz
            to antenna temperature in K. One that is not written in JAX is sampled.
        nu: the observed frequencies in Hz. A table's default is its own rows.
        method: one of `jboost.methods`; by default `Auto()` for a table, `Exact()` for a function.
        beta: the observer's speed over c; by default the Sun's.
        lmax: the highest multipole.
        quantity: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or "intensity" (Jy/sr).
            Starlight gets a warning unless one is named.
        t0: the blackbody's temperature in K.
        reference: a table or a JAX function that is added to the blackbody on both sides of the
            difference.

    Returns:
        A `Result`. Its `a` is $a_{\ell 0}$, and its `delta_a` is the part that `spectrum` adds.

    Raises:
        JboostError: on bad input. Values that JAX is tracing cannot be checked. A result that is
            not finite then has a false `valid`, but a value that is only unphysical, such as a
            negative width, goes into the formula as it is.

    Examples:
        The dipole of $T \propto \nu^\alpha$ is $\sqrt{4\pi/3}\,\beta (1 - \alpha) T$.

        >>> import math
        >>> out = boost(lambda nu: 1e-3 * (nu / 1e9) ** -2, [1e9], quantity="antenna", lmax=1)
        >>> round(float(out.delta_a[1, 0]) / (1e-3 * 1.2336e-3 * (4 * math.pi / 3) ** 0.5), 4)
        3.0
    """
    checks.require_float64()
    grid = spectrum.nu if isinstance(spectrum, Table) else None
    if grid is None:
        checks.require_function(spectrum, "spectrum")
    nu = validation.observed_frequencies(grid, nu)
    observer = validation.checked_observer(nu, beta, lmax, quantity, t0, reference, grid)
    if isinstance(spectrum, Table):
        result = boost_table(spectrum, nu, methods.Auto() if method is None else method, observer)
        result = result._with_axis(spectrum._axis())
    else:
        result = boost_function(spectrum, nu, _EXACT if method is None else method, observer)
    validation.warn_of_starlight(quantity, nu, result.delta_a)
    return result


def boost_function(spectrum: UserFunction, nu: Array, given: Method, observer: Observer) -> Result:
    method = validation.checked_method(given, FunctionMethod, observer.lmax)
    validation.require_room(1, observer.lmax, len(nu))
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
            sampled, remedy = sample(spectrum, function, nu, observer.beta, problem), _NOISY
            values, finite = _of_patches(sampled, nu, method, observer, small=small)
            function = sampled.best
    result = assemble(values, nu, method, observer)
    if concrete(finite) is not None:
        if not finite:
            _refuse(function, nu, observer)
        if (failed := np.asarray(nu)[~np.asarray(result.valid)]).size:
            warn(
                f"the quadrature has not converged at {failed.size} of {len(nu)} frequencies, "
                f"first at {failed[0]:.6g} Hz, so valid is false there: ",
                *remedy,
            )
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
    validation.refuse_not_finite(t_ant, seen.ravel(), observer)
