"""A signal on the sky, as a sum of patterns that are each symmetric about a velocity."""

import dataclasses
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._physics.constants import QUANTITY_UNITS
from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_OUTPUT_VALUES
from jboost.sky import _harmonics
from jboost.sky._frames import unit_vectors
from jboost.sky._healpix import centres, pixel_count


class Pattern(eqx.Module):
    """a_ℓ0 `(..., lmax + 1, n)` about the unit vectors `axis` `(..., 3)`."""

    a: Array
    axis: Array


class Sky(eqx.Module):
    """What `observe` and `orient` return. Skies add, also where their velocities differ.

    Every output has the frequency on the axis before the sky's own, so one row is what healpy
    takes. Leading axes are those of the velocities, then those of the tables.

    Attributes:
        nu: observed frequencies in Hz, `(n,)`.
        valid: `(..., n)`, false where a value is spoilt in any of the backgrounds.
        t0: the blackbody's temperature in K.
        quantity: "thermodynamic", "antenna", "linearised" or "intensity".
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: whether the signal includes the CMB's blackbody.
    """

    nu: Array
    valid: Array
    t0: Array
    _patterns: tuple[Pattern, ...]
    quantity: str = eqx.field(static=True)
    frame: str = eqx.field(static=True)
    blackbody: bool = eqx.field(static=True)

    @property
    def lmax(self) -> int:
        return self._patterns[0].a.shape[-2] - 1

    @property
    def unit(self) -> str:
        return QUANTITY_UNITS[self.quantity]

    def at(self, directions: Any) -> Array:
        """The signal towards vectors `(*shape, 3)` in the sky's frame, as `(..., n, *shape)`."""
        towards = unit_vectors(directions, "directions")
        self._require_room(towards.size // 3)
        signal = _evaluate(self._patterns, towards.reshape(-1, 3))
        return signal.reshape(*signal.shape[:-1], *towards.shape[:-1])

    def healpix(self, nside: int, *, nest: bool = False) -> Array:
        """The signal at the centres of HEALPix pixels, `(..., n, 12 nside²)`. Needs healpy."""
        pixels = pixel_count(nside, nest)
        self._require_room(pixels)
        return self.at(centres(nside, np.arange(pixels), nest))

    def alm(self) -> Array:
        """Complex a_ℓm for m ≥ 0, in healpy's order and phase, `(..., n, coefficients)`."""
        return _rotate(self._patterns, self.lmax)

    def cl(self) -> Array:
        """C_ℓ = Σ_m |a_ℓm|²/(2ℓ + 1), `(..., n, lmax + 1)`."""
        ell, m = _harmonics.healpy_order(self.lmax)
        weights = np.eye(self.lmax + 1)[ell] * (np.where(m, 2, 1) / (2 * ell + 1))[:, None]
        alm = self.alm()
        return (alm.real**2 + alm.imag**2) @ weights

    def only(self, *ells: int) -> "Sky":
        """The same sky with every other multipole set to zero."""
        kept = np.zeros((self.lmax + 1, 1), dtype=bool)
        kept[self._multipoles(ells)] = True
        return transformed(self, lambda a: jnp.where(kept, a, 0.0))

    def without(self, *ells: int) -> "Sky":
        """The same sky with these multipoles set to zero: `without(0)` drops the monopole."""
        return self.only(*set(range(self.lmax + 1)).difference(self._multipoles(ells)))

    def __add__(self, other: "Sky") -> "Sky":
        if isinstance(other, numbers.Real) and other == 0:  # where `sum` starts
            return self
        if not isinstance(other, Sky):
            return NotImplemented
        _require_alike(self, other)
        return dataclasses.replace(
            self,
            valid=self.valid & other.valid,
            _patterns=self._patterns + other._patterns,
            blackbody=self.blackbody or other.blackbody,
        )

    __radd__ = __add__

    def _multipoles(self, ells: tuple[int, ...]) -> list[int]:
        return [checks.whole_number(ell, "ℓ", 0, self.lmax) for ell in ells]

    def _require_room(self, directions: int) -> None:
        if directions * self.valid.size > MAX_OUTPUT_VALUES:
            raise JboostError(
                f"{self.valid.size} maps of {directions} directions are past the limit of "
                f"{MAX_OUTPUT_VALUES} values: ask for fewer frequencies or directions at a time"
            )


def transformed(sky: Sky, change: Callable[[Array], Array], **fields: Array) -> Sky:
    """The sky with a linear `change` made to the a_ℓ0 of each of its backgrounds."""
    patterns = tuple(Pattern(change(pattern.a), pattern.axis) for pattern in sky._patterns)
    return dataclasses.replace(sky, _patterns=patterns, **fields)  # type: ignore[arg-type]


def require_same(ours: Any, theirs: Any, message: str) -> None:
    """Refuse arrays that differ in shape or, where they are not traced, beyond rounding."""
    left, right = known(ours), known(theirs)
    traced = left is None or right is None
    if ours.shape != theirs.shape or not (traced or np.allclose(ours, theirs, 1e-12, 0)):
        raise JboostError(message)


def _require_alike(one: Sky, other: Sky) -> None:
    for name in ("quantity", "frame", "lmax"):
        ours, theirs = getattr(one, name), getattr(other, name)
        if ours != theirs:
            raise JboostError(f"the skies differ in {name}, {ours} and {theirs}: give both one")
    if one.blackbody and other.blackbody:
        raise JboostError("both skies hold the blackbody: pass blackbody=True for only one")
    require_same(one.nu, other.nu, "the skies differ in frequencies: give both the same nu")
    require_same(one.t0, other.t0, "the skies differ in t0: give both the same")
    try:
        np.broadcast_shapes(one.valid.shape, other.valid.shape)
    except ValueError:
        raise JboostError(
            f"the skies have batch shapes {one.valid.shape[:-1]} and {other.valid.shape[:-1]}: "
            "give shapes that broadcast"
        ) from None


@jax.jit
def _evaluate(patterns: tuple[Pattern, ...], towards: Array) -> Array:
    def signal(pattern: Pattern) -> Array:
        harmonics = _harmonics.zonal(pattern.axis @ towards.T, pattern.a.shape[-2] - 1)
        return jnp.einsum("...ln,...pl->...np", pattern.a, harmonics)

    return sum(map(signal, patterns), jnp.zeros(()))


@partial(jax.jit, static_argnames="lmax")
def _rotate(patterns: tuple[Pattern, ...], lmax: int) -> Array:
    ell, _ = _harmonics.healpy_order(lmax)

    def coefficients(pattern: Pattern) -> Array:
        return pattern.a.mT[..., ell] * _harmonics.rotation(pattern.axis, lmax)[..., None, :]

    return sum(map(coefficients, patterns), jnp.zeros(()))
