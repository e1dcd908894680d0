"""`boost` for a spectrum that is a function."""

from typing import NoReturn

import jax
import numpy as np
from jax import Array

from jboost._core import arguments, review
from jboost._core.result import Result, Values, assemble, observed
from jboost._physics.doppler import SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.compiling import jit_by_size, known
from jboost._support.errors import JboostError, warn
from jboost.methods._base import FunctionMethod, Method

_FEW_FREQUENCIES = 128


def boost_function(
    spectrum: SpectralFunction, nu: Array, given: Method, observer: Observer
) -> Result:
    method = arguments.checked_method(given, FunctionMethod, observer.lmax)
    arguments.require_room(1, observer.lmax, len(nu))
    values, finite = _of_function(spectrum, nu, method, observer, small=len(nu) <= _FEW_FREQUENCIES)
    result = assemble(values, nu, method, observer)
    if known(finite) is not None:
        if not finite:
            _refuse(spectrum, nu, observer)
        _warn_if_unconverged(result.valid, nu)
    return result


@jit_by_size
def _of_function(
    spectrum: SpectralFunction, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Values, Array]:
    found = method._multipoles(lambda x: observer.excess(spectrum(x), x), nu, observer)
    return observed(found, observer.base(nu), observer.scale(nu))


def _warn_if_unconverged(valid: Array, nu: Array) -> None:
    failed = ~np.asarray(valid)
    if failed.any():
        warn(
            f"the quadrature has not converged at {failed.sum()} of {len(nu)} frequencies, first "
            f"at {np.asarray(nu)[failed][0]:.6g} Hz, so valid is false there: for a narrow feature "
            "use Exact(refine=8) or more; a corner has no such cure"
        )


def _refuse(spectrum: SpectralFunction, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the result is not finite, at the Doppler-shifted frequencies too."""
    shift = np.exp(np.arctanh(observer.beta) * np.array([[0], [-1], [1]]))
    seen = (nu * shift).ravel()
    t_ant = jax.vmap(spectrum)(seen)
    finite = np.isfinite(t_ant)
    if not finite.all():
        raise JboostError(
            f"the spectrum is {t_ant[np.argmin(finite)]} at {seen[np.argmin(finite)]:.6g} Hz: "
            "make it finite over the Doppler range of every frequency"
        )
    review.refuse_not_finite(t_ant, seen, observer)
