"""Tell the user why a result is not finite or not valid."""

from typing import NoReturn

import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._physics.observer import Observer
from jboost._support.compiling import in_plain_modes, known, spans_processes
from jboost._support.errors import Argument, JboostError, MethodName, Option, Part, warn
from jboost.methods._base import TableMethod
from jboost.methods._linear import LinearMethod


def review_validity(valid: Array, grid: Array, method: TableMethod) -> None:
    """Refuse a grid that is too ragged for the method, and warn if nothing is valid."""
    flags, rows, name = known(valid), known(grid), type(method).__name__
    if flags is None or rows is None or not flags.size:
        return
    jumps = abs(np.diff(np.log(abs(np.diff(rows))))) > np.log(3)
    if isinstance(method, LinearMethod) and flags.mean() < 0.25 and jumps.mean() > 0.1:
        raise JboostError(
            f"the grid is too ragged for {name}, since {jumps.mean():.0%} of its steps differ "
            "threefold from the next: use ",
            MethodName("Auto"),
        )
    if not flags.any():
        causes = "too near an end, a gap or a corner of the table"
        cure: tuple[Part, ...] = ("a smaller ", Argument("beta"))
        if isinstance(method, LinearMethod):
            causes = "too near an end or a gap of the table, or Doppler-shifted by too many rows"
            cure = (MethodName("Auto"), " or less smoothing")
        warn(
            f"no frequency is valid: for {name} each is {causes}; give a wider table, or use ",
            *cure,
        )


def refuse_not_finite(t_ant: Array | np.ndarray, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the values `t_ant` at `nu` gave a result that is not finite."""
    if spans_processes(t_ant):
        raise JboostError(
            "the result is not finite, and the batch spans several processes: to learn why, boost "
            "each process's own tables"
        )
    checks.require_finite(t_ant, "t_ant")
    t_ant, base = np.asarray(t_ant), np.asarray(in_plain_modes(Observer.base_antenna)(observer, nu))
    if not np.isfinite(base).all():
        raise JboostError(
            f"the reference is not finite at {nu[np.argmin(np.isfinite(base))]:.6g} Hz: "
            "give one that covers the spectrum's range"
        )
    empty = ((t_ant < 0) & (base + t_ant <= 0) | (base < 0)).reshape(-1, len(nu)).any(0)
    if observer.thermodynamic and empty.any():
        raise JboostError(
            f"the total occupation number is not positive at {nu[np.argmax(empty)]:.6g} Hz "
            f"({empty.sum()} of {len(nu)} frequencies), so there is no thermodynamic temperature: "
            "use ",
            Option("quantity", "antenna"),
        )
    raise JboostError(
        "the result is not finite, because the spectrum or a derivative of it overflows or, once "
        "smoothed, outweighs the blackbody: check its units, or use ",
        Option("quantity", "antenna"),
    )
