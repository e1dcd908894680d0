"""Checks on the arguments that only `tune` has."""

from collections.abc import Callable, Iterable

import numpy as np
import optax
from numpy.typing import NDArray

from jboost._core.tuning.search import DEFAULT_OPTIMISER, rehearse
from jboost._core.tuning.space import Space
from jboost._core.tuning.weights import Floats
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.table import Table
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method

DEFAULT_ELLS = (1, 2, 3, 4)


def multipoles(ells: int | Iterable[int], lmax: int) -> tuple[int, ...]:
    if ells is DEFAULT_ELLS:
        return DEFAULT_ELLS[:lmax] or (0,)
    given = checks.real_numbers(ells, "ells").ravel().tolist() if hasattr(ells, "shape") else ells
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed:
        raise JboostError(Argument("ells"), " is empty: name the multipoles to tune for")
    return tuple(sorted({checks.whole_number(ell, "a value in ells", 0, lmax) for ell in listed}))


def optimiser(
    given: optax.GradientTransformation | None, space: Space
) -> optax.GradientTransformation:
    if given is None:
        return DEFAULT_OPTIMISER
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise JboostError(f"optimiser is {given!r}: give one from optax, such as optax.adam(0.1)")
    try:
        rehearse(given, space)
    except Exception as error:  # an optimiser is the user's code, and may raise anything
        cause = str(error).strip().partition("\n")[0][:100]
        raise JboostError(
            f"tune cannot drive this optimiser ({type(error).__name__}: {cause}): give one that "
            "needs only a vector, its loss and its gradient, such as optax.adam(0.1)"
        ) from error
    return given


def references(given: object) -> list[Callable[..., Numbers]]:
    spectra: list = list(given) if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, Table) for each in spectra):
        raise JboostError(
            "a Table cannot be the reference, since its true multipoles are unknown: give a "
            "function that resembles it, such as spectra.Gaussian, and table.nu as the grid"
        )
    if not spectra or not all(map(callable, spectra)):
        raise JboostError("the reference is no spectrum: give a JAX function, or a list of them")
    return spectra


def rows_in(band: Numbers | None, grid: Floats) -> Floats:
    """The grid's frequencies inside the band."""
    if band is None:
        return grid
    edges = np.asarray(checks.as_float64(checks.in_unit(band, "Hz", "band"), "band"))
    if edges.shape != (2,):
        raise JboostError(Argument("band"), f" has shape {edges.shape}: give its two ends, in Hz")
    inside = grid[(grid >= edges.min()) & (grid <= edges.max())]
    if not inside.size:
        raise JboostError(
            f"the band from {edges.min():.6g} to {edges.max():.6g} Hz holds no row of the grid: "
            f"choose one between {grid.min():.6g} and {grid.max():.6g} Hz"
        )
    return inside


def require_valid_rows(valid: NDArray[np.bool_], method: Method) -> None:
    if not valid.any():
        raise JboostError(
            f"the whole band is too near an end or a gap of the grid for this "
            f"{type(method).__name__}: start from less smoothing, or move the band"
        )
