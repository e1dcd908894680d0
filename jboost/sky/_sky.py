"""A signal on the sky, as a sum of patterns that are each symmetric about a velocity."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jboost._core import validation
from jboost._core.boost import SkyOptions, boost
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import DEFAULT_QUANTITY, QUANTITY_UNITS
from jboost._support.compiling import compiled, concrete, standard_promotion
from jboost._support.errors import Argument, JboostError, MethodName, warn
from jboost._support.limits import MAX_OUTPUT_VALUES, require_within
from jboost._support.showing import brief, fields_repr
from jboost.sky import _coordinates, _harmonics
from jboost.sky._coordinates import Directions, solar_velocity, unit_vectors

# An observer at rest has no direction, so this velocity stands in. It gives the same gradient.
_ALMOST_AT_REST = (0.0, 0.0, 1e-30)
# A sum of multipoles is cut short if its last term is above this fraction of its largest.
_TRUNCATION = 1e-4


class Pattern(eqx.Module):
    """The a_ℓ0 of one background, for a motion at `speed` along the unit vectors `axis`."""

    a: Float[Array, "... ells n"]
    axis: Float[Array, "... 3"]
    speed: Float[Array, "..."]


class Sky(eqx.Module):
    """What `observe` and `orient` return.

    Skies add and subtract, also where their velocities differ, and scale by a number.

    Every output has the frequency on the axis before the sky's own, so one row is what healpy
    takes. Leading axes are those of the velocities, then those of the tables.

    Attributes:
        nu: observed frequencies in Hz, `(n,)`.
        valid: `(..., n)`, false where a value is not valid in any of the backgrounds.
        t0: the blackbody's temperature in K.
        quantity: "thermodynamic", "antenna", "linearised" or "intensity".
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: whether the signal includes the CMB's blackbody.

    Examples:
        >>> seen = observe(lambda nu: 1.0, [1e9], velocity=[0, 0, 1e-3], quantity="antenna")
        >>> print((2 * seen - seen.only(0)).at([0, 0, 1]).round(5))
        [1.002]
        >>> seen.healpix(2).shape, seen.alm().shape, seen.alm("s2fft").shape, seen.cl().shape
        ((1, 48), (1, 28), (1, 7, 13), (1, 7))
    """

    # Makes NumPy leave `array + sky` to us, and not build an array of skies.
    __array_ufunc__ = None

    nu: Array
    valid: Array
    t0: Array
    _patterns: tuple[Pattern, ...]
    quantity: str = eqx.field(static=True)
    frame: str = eqx.field(static=True)
    blackbody: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        return fields_repr(
            self,
            nu=brief(self.nu, "Hz"),
            lmax=brief(self.lmax),
            valid=brief(self.valid),
            quantity=brief(self.quantity),
            frame=brief(self.frame),
            blackbody=brief(self.blackbody),
        )

    @property
    def lmax(self) -> int:
        """The highest multipole."""
        return self._patterns[0].a.shape[-2] - 1

    @property
    def unit(self) -> str:
        """The quantity's unit: "K", "K_CMB" or "Jy/sr"."""
        return QUANTITY_UNITS[self.quantity]

    @standard_promotion()
    def at(self, directions: Directions) -> Array:
        r"""The signal $\sum a_{\ell m} Y_{\ell m}$ in some directions.

        Args:
            directions: vectors `(*shape, 3)` of any length in the sky's frame, or a SkyCoord.

        Returns:
            The signal in `unit`, `(..., n, *shape)`.
        """
        towards = unit_vectors(directions, "directions", self.frame)
        self._require_room(towards.size // 3)
        signal = _evaluate(self._patterns, towards.reshape(-1, 3))
        return signal.reshape(*signal.shape[:-1], *towards.shape[:-1])

    def healpix(self, nside: int, *, nest: bool = False) -> Array:
        """The signal at the centres of HEALPix pixels. Needs healpy.

        Args:
            nside: HEALPix's resolution.
            nest: give the pixels in the nested order, and not in the ring order.

        Returns:
            Maps in `unit`, `(..., n, 12 nside²)`.
        """
        pixels = _harmonics.pixel_count(nside, nest)
        self._require_room(pixels)
        return self.at(_harmonics.centres(nside, np.arange(pixels), nest))

    @standard_promotion()
    def alm(self, layout: str = "healpy") -> Array:
        r"""Complex $a_{\ell m} = \sqrt{4\pi/(2\ell + 1)}\,a_{\ell 0} Y^*_{\ell m}(\hat\beta)$.

        The harmonics have the Condon–Shortley phase.

        Args:
            layout: "healpy", or "s2fft", which croissant takes.

        Returns:
            The coefficients in `unit`. For healpy they are `(..., n, coefficients)`, with m ≥ 0 in
            healpy's order. For s2fft they are `(..., n, lmax + 1, 2 lmax + 1)`, indexed by
            `[ℓ, lmax + m]`.
        """
        checks.one_of(layout, "layout", ("healpy", "s2fft"))
        lmax = self.lmax
        alm = _rotate(self._patterns, lmax)
        if layout == "healpy":
            return alm
        ell, m = _harmonics.healpy_order(lmax)
        square = jnp.zeros((*alm.shape[:-1], lmax + 1, 2 * lmax + 1), alm.dtype)
        mirrored = (-1) ** m * alm.conj()  # a_ℓ,−m of a real sky
        return square.at[..., ell, lmax - m].set(mirrored).at[..., ell, lmax + m].set(alm)

    def cl(self) -> Array:
        r"""The angular power spectrum, $C_\ell = \sum_m |a_{\ell m}|^2/(2\ell + 1)$.

        Returns:
            $C_\ell$ in the square of `unit`, `(..., n, lmax + 1)`.
        """
        ell, m = _harmonics.healpy_order(self.lmax)
        # Each m above 0 stands for −m too.
        multiplicity = np.where(m == 0, 1, 2)
        weights = np.eye(self.lmax + 1)[ell] * (multiplicity / (2 * ell + 1))[:, None]
        alm = self.alm()
        return (alm.real**2 + alm.imag**2) @ weights

    @standard_promotion()
    def only(self, *ells: int) -> "Sky":
        """The same sky with every other multipole set to zero.

        Returns:
            A `Sky` with the same frequencies and `lmax`.

        Examples:
            >>> seen = observe(jnp.zeros_like, [100e9], blackbody=True)
            >>> (seen.only(1, 2).cl()[0, :4] > 0).tolist()
            [False, True, True, False]
        """
        kept = np.zeros((self.lmax + 1, 1), dtype=bool)
        kept[self._multipoles(ells)] = True
        return self._transformed(lambda a: jnp.where(kept, a, 0.0))

    def without(self, *ells: int) -> "Sky":
        """The same sky with these multipoles set to zero: `without(0)` drops the monopole.

        Returns:
            A `Sky` with the same frequencies and `lmax`.
        """
        dropped = self._multipoles(ells)
        return self.only(*(ell for ell in range(self.lmax + 1) if ell not in dropped))

    def __add__(self, other: "Sky") -> "Sky":
        if _is_zero(other):
            return self
        if self.blackbody and other.blackbody:
            raise JboostError("both skies hold the blackbody: pass blackbody=True for only one")
        return _joined(self, other)

    def __sub__(self, other: "Sky") -> "Sky":
        return self if _is_zero(other) else _joined(self, -other)

    def __rsub__(self, other: "Sky") -> "Sky":
        return -self + other

    def __neg__(self) -> "Sky":
        return self * -1.0

    def __mul__(self, factor: Number) -> "Sky":
        number = checks.finite(factor, "a sky's factor")
        return self._transformed(lambda a: number * a)

    def __truediv__(self, divisor: Number) -> "Sky":
        rule = "divide by a finite number other than zero"
        return self * (1 / checks.scalar(divisor, lambda v: v != 0, "a sky's divisor", rule))

    __radd__ = __add__
    __rmul__ = __mul__

    def _transformed(self, change: Callable[[Array], Array]) -> "Sky":
        """The sky with a linear `change` made to the a_ℓ0 of each of its backgrounds."""
        patterns = tuple(dataclasses.replace(each, a=change(each.a)) for each in self._patterns)
        return dataclasses.replace(self, _patterns=patterns)

    def _multipoles(self, ells: tuple[int, ...]) -> list[int]:
        return [checks.whole_number(ell, "ℓ", 0, self.lmax) for ell in ells]

    def _require_room(self, directions: int) -> None:
        subject = f"a set of {self.valid.size} maps of {directions} directions"
        remedy = "ask for fewer frequencies or directions at a time"
        require_within(MAX_OUTPUT_VALUES, subject, directions * self.valid.size, "values", remedy)


def require_same(ours: Array, theirs: Array, message: str) -> None:
    """Refuse arrays that differ in shape or, where they are not traced, beyond rounding."""
    if ours.shape != theirs.shape:
        raise JboostError(message)
    left = concrete(ours)
    right = concrete(theirs)
    if left is not None and right is not None and not np.allclose(left, right, rtol=1e-12, atol=0):
        raise JboostError(message)


@standard_promotion()
def _joined(one: Sky, other: Sky) -> Sky:
    """The sum of the signals. It holds the blackbody if just one of them does."""
    for name in ("quantity", "frame", "lmax"):
        ours = getattr(one, name)
        theirs = getattr(other, name)
        if ours != theirs:
            raise JboostError(f"the skies differ in {name}, {ours} and {theirs}: give both one")
    require_same(one.nu, other.nu, "the skies differ in frequencies: give both the same nu")
    require_same(one.t0, other.t0, "the skies differ in t0: give both the same")
    try:
        valid = one.valid & other.valid
    except (TypeError, ValueError):
        raise JboostError(
            f"the skies have batch shapes {one.valid.shape[:-1]} and {other.valid.shape[:-1]}: "
            "give shapes that broadcast"
        ) from None
    patterns = one._patterns + other._patterns
    blackbody = one.blackbody != other.blackbody
    return dataclasses.replace(one, valid=valid, _patterns=patterns, blackbody=blackbody)


def _is_zero(other: object) -> bool:
    """Whether it is the 0 at which `sum` starts. Anything else but a sky is refused."""
    if isinstance(other, Sky):
        return False
    if isinstance(other, numbers.Real) and other == 0:
        return True
    raise JboostError(
        f"a Sky does not add to {type(other).__name__}: take its values first, with .at, "
        ".healpix or .alm"
    )


@compiled
def _evaluate(
    patterns: tuple[Pattern, ...], towards: Float[Array, "pixels 3"]
) -> Float[Array, "... n pixels"]:
    def signal(pattern: Pattern) -> Array:
        harmonics = _harmonics.zonal(pattern.axis @ towards.T, pattern.a.shape[-2] - 1)
        return jnp.einsum("...ln,...pl->...np", pattern.a, harmonics)

    return sum((signal(pattern) for pattern in patterns), jnp.zeros(()))


@compiled
def _rotate(patterns: tuple[Pattern, ...], lmax: int) -> Complex[Array, "... n lm"]:
    ell, _ = _harmonics.healpy_order(lmax)

    def alm(pattern: Pattern) -> Array:
        rotation = _harmonics.rotation(pattern.axis, lmax)
        return pattern.a.mT[..., ell] * rotation[..., None, :]

    return sum((alm(pattern) for pattern in patterns), jnp.zeros(()))


@standard_promotion()
def observe(
    spectrum: Table | UserFunction,
    nu: Numbers | None = None,
    *,
    velocity: Numbers | None = None,
    frame: str = "galactic",
    blackbody: bool = False,
    **options: Unpack[SkyOptions],
) -> Sky:
    r"""The sky of an observer who moves through a background. Differentiable in `velocity`.

    It is $\sum a_{\ell 0} Y_{\ell 0}(n \cdot \hat\beta)$ towards $n$, with `boost`'s multipoles.
    Unless `lmax` is given, a warning says if they have not died away where the sum ends.

    Args:
        spectrum: a function or a `Table`, as for `boost`.
        nu: observed frequencies in Hz, as for `boost`.
        velocity: the observer's velocity over c in `frame`, `(..., 3)`, or an astropy Quantity
            of speed. The default is `solar_velocity(frame)`, without the Earth's orbit.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: give the whole signal, `Result.a`, instead of what the spectrum adds.
        **options: `method`, `lmax`, `quantity`, `t0` and `reference`, as for `boost`.

    Returns:
        A `Sky` in the quantity's unit. Its leading axes are those of `velocity`, and then those of
        a batch of tables.

    Examples:
        >>> cmb = observe(jnp.zeros_like, [100e9], blackbody=True, lmax=1)
        >>> round(float(cmb.only(1).at(solar_velocity())[0]), 6)  # K
        0.003362
    """
    if "beta" in options:
        raise JboostError("observe takes no beta: pass velocity=beta * sky.direction(lon, lat)")
    velocity = checks.as_float64(_coordinates.over_c(velocity, frame), "velocity")
    _coordinates.require_velocities(velocity)
    at_rest = jnp.all(abs(velocity) < 1e-100, axis=-1, keepdims=True)
    velocity += jnp.where(at_rest, jnp.array(_ALMOST_AT_REST), 0)

    def seen_at(vector: Array) -> Sky:
        result = boost(spectrum, nu, beta=jnp.linalg.norm(vector), **options)
        return orient(result, vector, frame=frame, blackbody=blackbody)

    sky = seen_at(velocity) if velocity.ndim == 1 else _at_each(seen_at, velocity)
    if "lmax" not in options:
        warn_if_truncated(sky._patterns[0].a, sky.valid)
    if velocity.ndim > 1:
        quantity = options.get("quantity", DEFAULT_QUANTITY)
        validation.warn_of_starlight(quantity, sky.nu, sky._patterns[0].a)
    return sky


def _at_each(seen_at: Callable[[Array], Sky], velocity: Float[Array, "... 3"]) -> Sky:
    """The skies of a batch of velocities, as one sky."""
    axes = velocity.ndim - 1
    count = velocity.size // 3
    sky = map_leading_axes(seen_at, velocity, axes, velocity.size)
    finite = concrete(jnp.isfinite(sky._patterns[0].a).reshape(count, -1).all(axis=1))
    if finite is not None and not finite.all():
        # Under vmap `boost` cannot raise its error, so it is called again on the first failure.
        seen_at(velocity.reshape(count, 3)[finite.argmin()])
    first = (0,) * axes
    return dataclasses.replace(sky, nu=sky.nu[first], t0=sky.t0[first])


def warn_if_truncated(a: Float[Array, "... ells n"], valid: Array, passed: Number = 1) -> None:
    """Warn if the last multipole still matters, after a beam has `passed` some fraction of it."""
    if any(concrete(each) is None for each in (a, valid, passed)):
        return
    size = np.where(np.asarray(valid)[..., None, :], np.abs(a), 0)
    last = (np.asarray(passed) * size[..., -1, :]).max(axis=-1)
    largest_anisotropy = size[..., 1:, :].max(axis=(-2, -1))
    if np.any(last > _TRUNCATION * largest_anisotropy):
        warn(
            f"the multipoles have not died away by l = {a.shape[-2] - 1}, where their sum ends: "
            "raise ",
            Argument("lmax"),
            " or, if the method stops there, give a function and use ",
            MethodName("Exact"),
        )


def orient(
    result: Result,
    towards: Directions | None = None,
    *,
    frame: str = "galactic",
    blackbody: bool = False,
) -> Sky:
    """Point a result's velocity in a direction. Its speed stays `result.beta`.

    Args:
        result: what `boost`, `load_result` or `Channels.average` returned.
        towards: vectors `(..., 3)` of any length in `frame`, or a SkyCoord. The default is the
            solar dipole.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: use the whole signal, `result.a`, instead of `result.delta_a`.

    Returns:
        A `Sky` in the result's unit. The axes of `towards` come before those of the result.

    Examples:
        >>> result = boost(lambda nu: 1.0, [1e9], beta=1e-3, lmax=1, quantity="antenna")
        >>> print(orient(result, [1, 0, 0]).at([[1, 0, 0], [-1, 0, 0]]).round(5))
        [[1.001 0.999]]
    """
    if not isinstance(result, Result):
        raise JboostError(
            f"orient takes a Result, not {type(result).__name__}: use sky.observe for a spectrum"
        )
    axis = unit_vectors(solar_velocity(frame) if towards is None else towards, "towards", frame)
    a = result.a if blackbody else result.delta_a
    batch = axis.shape[:-1]
    # The axes of the directions come before those of a batch of tables.
    for_each_table = (1,) * (a.ndim - 2)
    pattern = Pattern(a, axis.reshape(*batch, *for_each_table, 3), jnp.abs(result.beta))
    return Sky(
        nu=result.nu,
        valid=jnp.broadcast_to(result.valid, (*batch, *result.valid.shape)),
        t0=result.t0,
        _patterns=(pattern,),
        quantity=result.quantity,
        frame=_coordinates.frame_name(frame),
        blackbody=bool(blackbody),
    )
