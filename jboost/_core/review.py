"""Validate a result: say why it is not finite, not valid, or not what was meant."""

from typing import NoReturn

import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._physics.constants import DEFAULT_QUANTITY
from jboost._physics.harmonics import ROOT_4PI
from jboost._physics.observer import Observer
from jboost._support.compiling import compiled, concrete, spans_processes
from jboost._support.errors import Argument, JboostError, MethodName, Option, Part, warn
from jboost.methods._base import TableMethod
from jboost.methods._linear import LinearMethod

# No blackbody is left above this frequency, and no cosmic dust is as warm as this.
_OPTICAL_HERTZ, _STARLIGHT_KELVIN = 4e13, 60.0

_base_antenna = compiled(Observer.base_antenna)


def review_validity(valid: Array, grid: Array, method: TableMethod) -> None:
    """Refuse a grid that is too ragged for the method, and warn if nothing is valid."""
    flags, rows, name = concrete(valid), concrete(grid), type(method).__name__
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
        remedy: tuple[Part, ...] = ("a smaller ", Argument("beta"))
        if isinstance(method, LinearMethod):
            causes = "too near an end or a gap of the table, or Doppler-shifted by too many rows"
            remedy = (MethodName("Auto"), " or less smoothing")
        warn(
            f"no frequency is valid: for {name} each is {causes}; give a wider table, or use ",
            *remedy,
        )


def may_be_starlight(quantity: str, nu: Array) -> bool:
    """Whether it reaches the near infrared in a quantity that the caller did not choose."""
    hertz = concrete(nu) if quantity is DEFAULT_QUANTITY else None
    return hertz is not None and hertz.max() > _OPTICAL_HERTZ


def warn_of_starlight(nu: Array, a: Float[Array, "... ells n"]) -> None:
    """For thermodynamic multipoles. Far into a Wien tail, the monopole stays near its source's."""
    host, optical = concrete(a), np.asarray(nu) > _OPTICAL_HERTZ
    if host is not None and (host[..., 0, optical] > _STARLIGHT_KELVIN * ROOT_4PI).any():
        warn(
            "this looks like starlight, whose thermodynamic temperature nobody measures: use ",
            Option("quantity", "intensity"),
            ", or name the thermodynamic quantity if you mean it",
        )


def refuse_not_finite(t_ant: Array | np.ndarray, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the values `t_ant` at `nu` gave a result that is not finite."""
    if spans_processes(t_ant):
        raise JboostError(
            "the result is not finite, and the batch spans several processes: to learn why, boost "
            "each process's own tables"
        )
    checks.require_finite(t_ant, "t_ant")
    t_ant, base = np.asarray(t_ant), np.asarray(_base_antenna(observer, nu))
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
