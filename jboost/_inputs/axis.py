"""The axis along which a user gave a table: redshift, or a unit such as keV, µm or GHz."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jboost._physics.constants import C, H
from jboost._support.arrays import Floats

# The kinds of axis that have a unit, and the SI unit of each.
SI_UNITS = {"frequency": "Hz", "wavelength": "m", "wavenumber": "1/m", "energy": "J"}

# Frequency is proportional to these kinds. The values are Hz for each SI unit.
_HERTZ_PER_SI_UNIT = {"frequency": 1.0, "wavenumber": C, "energy": 1 / H}


@dataclass(frozen=True)
class Axis:
    """A coordinate that stands for frequency, in figures and summaries.

    Attributes:
        kind: "redshift", or one of `SI_UNITS`.
        unit: the unit's symbol, such as "keV", or "z" for redshift.
        scale: the size of that unit in SI, or for redshift the rest frequency in Hz.
    """

    kind: str
    unit: str
    scale: float

    @classmethod
    def redshift(cls, rest_frequency: float) -> Self:
        return cls("redshift", "z", rest_frequency)

    @classmethod
    def of_unit(cls, unit: Any) -> Self | None:
        """The axis of an astropy unit, or None for anything else."""
        if not hasattr(unit, "is_equivalent"):
            return None
        for kind, si_unit in SI_UNITS.items():
            if unit.is_equivalent(si_unit):
                return cls(kind, str(unit), float(unit.to(si_unit)))
        return None

    @property
    def rest_frequency(self) -> float | None:
        return self.scale if self.kind == "redshift" else None

    def to_hertz(self, values: ArrayLike) -> Floats:
        """The frequencies at these coordinates. Those that have none give inf, NaN or ≤ 0."""
        values = np.asarray(values, np.float64)
        with np.errstate(all="ignore"):
            if self.kind == "redshift":
                return self.scale / (1 + values)
            in_si = self.scale * values
            if self.kind == "wavelength":
                return C / in_si
            return in_si * _HERTZ_PER_SI_UNIT[self.kind]

    def from_hertz(self, nu: ArrayLike) -> Floats:
        """The coordinates of frequencies in Hz. Redshift and wavelength fall as those rise."""
        nu = np.asarray(nu, np.float64)
        with np.errstate(all="ignore"):
            if self.kind == "redshift":
                return self.scale / nu - 1
            if self.kind == "wavelength":
                return C / nu / self.scale
            return nu / _HERTZ_PER_SI_UNIT[self.kind] / self.scale


class RemembersAxis:
    """Gives a table or a result the axis that its user gave.

    The axis is kept in a slot, which is no part of a pytree. So it changes neither the tree's
    structure nor what JAX compiles, and it does not pass through `jit` or `tree.map`.
    """

    __slots__ = ("_remembered_axis",)

    def _axis(self) -> Axis | None:
        """None if the frequencies came as plain numbers."""
        return getattr(self, "_remembered_axis", None)

    def _with_axis(self, axis: Axis | None) -> Self:
        """Set the axis in place, so only on an object that has just been made."""
        object.__setattr__(self, "_remembered_axis", axis)
        return self

    # By default pickle and copy set a slot with setattr, which a frozen class refuses.
    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_remembered_axis": self._axis()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
