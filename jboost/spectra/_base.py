"""What all spectra share: their arithmetic, the checks on their parameters, and mock noise."""

import abc
import numbers
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, in_kelvin, require_plain_parameters
from jboost._inputs.table import Table
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError


class Spectrum(eqx.Module):
    """A background as a function of frequency, which adds to others and scales.

    It maps frequency in Hz to antenna temperature above the CMB in K. To write your own, subclass
    it, declare the parameters as fields and define `t_ant`.

    Examples:
        >>> class Line(Spectrum):
        ...     height: float
        ...     def t_ant(self, nu):
        ...         return self.height / (1 + ((nu - 80e6) / 2e6) ** 2)
        >>> float((Line(1.0) + 2 * Line(0.5))(82e6))
        1.0
    """

    # Makes `numpy_number * spectrum` come to `__rmul__`.
    __array_ufunc__ = None

    def __check_init__(self) -> None:
        require_plain_parameters(self)

    @abc.abstractmethod
    def t_ant(self, nu: Array) -> Array:
        """The formula: antenna temperature in K at `nu`, a float64 array in Hz."""

    def __call__(self, nu: Numbers) -> Array:
        """Antenna temperature above the CMB in K, at frequencies in Hz of any shape."""
        hertz = checks.as_float64(nu, "nu", "Hz")
        checks.require_all(hertz, lambda v: v > 0, "nu", "give positive frequencies, in Hz")
        if _is_built_in(self):
            checks.warn_if_not_hertz(nu)
        return self.t_ant(hertz)

    def __add__(self, other: UserFunction | int) -> "Spectrum":
        if isinstance(other, numbers.Real) and other == 0:  # where `sum` starts
            return self
        return Sum((*_terms(self), *_terms(other)))

    def __radd__(self, other: UserFunction | int) -> "Spectrum":
        return Sum((*_terms(other), *_terms(self))) if callable(other) else self + other

    def __sub__(self, other: UserFunction) -> "Spectrum":
        return self + -Sum(_terms(other))

    def __rsub__(self, other: UserFunction) -> "Spectrum":
        return (-self).__radd__(other)

    def __neg__(self) -> "Spectrum":
        return self * -1.0

    def __mul__(self, factor: Number) -> "Spectrum":
        return Scaled(checks.finite(factor, "a spectrum's factor"), self)

    def __rmul__(self, factor: Number) -> "Spectrum":
        return self * factor

    def __truediv__(self, divisor: Number) -> "Spectrum":
        rule = "divide by a finite number other than zero"
        return self * (1 / checks.scalar(divisor, lambda v: v != 0, "a spectrum's divisor", rule))


class Sum(Spectrum):
    """What `+` gives. `terms` holds the spectra in the order written."""

    terms: tuple[UserFunction, ...]

    def t_ant(self, nu: Array) -> Array:
        # Calling a built-in term would check `nu` again, now without its unit.
        parts = (t.t_ant(nu) if _is_built_in(t) else in_kelvin(t, nu, "term") for t in self.terms)
        return sum(parts, jnp.zeros_like(nu))


class Scaled(Spectrum):
    """What `*` gives."""

    factor: Array
    spectrum: Spectrum

    def t_ant(self, nu: Array) -> Array:
        return self.factor * self.spectrum.t_ant(nu)


def _is_built_in(spectrum: object) -> TypeGuard[Spectrum]:
    return type(spectrum).__module__.startswith("jboost.spectra.")


def _terms(spectrum: object) -> tuple[UserFunction, ...]:
    if isinstance(spectrum, Sum):
        return spectrum.terms
    if isinstance(spectrum, Table):
        raise JboostError(
            "a spectrum does not add to a Table: use Table(table.nu, table.t_ant + "
            "spectrum(table.nu)), or pass the spectrum to boost as ",
            Argument("reference"),
        )
    if not callable(spectrum):
        raise JboostError(
            f"a spectrum does not add to {type(spectrum).__name__}: "
            "give a spectrum, or a function of frequency"
        )
    # A bare function would be a leaf, which `jit` and `grad` refuse.
    is_leaf = jax.tree_util.all_leaves([spectrum])
    return (jax.tree_util.Partial(spectrum) if is_leaf else spectrum,)


def frequency(value: Number, name: str) -> Array:
    """One frequency in Hz. A pivot of 1 is no slip: it makes a formula in ν/Hz."""
    hertz = checks.positive(value, name, "Hz")
    if name != "pivot" or concrete(hertz) != 1:
        checks.warn_if_not_hertz(value, name)
    return hertz


def bandwidth(value: Numbers) -> Any:
    """A width in Hz. Unlike a frequency, it does not follow from a wavelength."""
    unit = checks.unit_of(value)
    if hasattr(unit, "is_equivalent") and not unit.is_equivalent("Hz"):
        raise JboostError(Argument("width"), f" is in {unit}: give it in a unit of frequency")
    return checks.in_unit(value, "Hz", "width")


def add_noise(key: Array, t_ant: Numbers, *, r_err: Number = 0.0, a_err: Number = 0.0) -> Array:
    """$T (1 + r G_1) + a G_2$, with unit Gaussians $G_1$ and $G_2$ drawn afresh for each entry.

    Args:
        key: a JAX random key. The same key gives the same noise.
        t_ant: antenna temperatures in K, of any shape.
        r_err: $r$, the relative error.
        a_err: $a$, the absolute error, in K.

    Examples:
        >>> import numpy as np
        >>> noisy = add_noise(jax.random.key(0), np.ones(10_000), r_err=0.01)
        >>> round(float(noisy.std()), 3)
        0.01
    """
    if isinstance(t_ant, Table):
        raise JboostError("add_noise takes an array, not a Table: pass table.t_ant")
    values = checks.as_float64(t_ant, "t_ant", "K")
    checks.require_finite(values, "t_ant")
    relative, absolute = noise_levels(r_err, a_err)
    try:
        g1, g2 = jax.random.normal(key, (2, *values.shape), values.dtype)
    except (TypeError, ValueError):
        raise JboostError("key is not one random key: pass jax.random.key(seed) first") from None
    return values * (1 + relative * g1) + absolute * g2


def noise_levels(r_err: Number, a_err: Number) -> tuple[Array, Array]:
    rule = "give a finite error that is not negative"
    relative = checks.scalar(r_err, lambda v: v >= 0, "r_err", rule)
    return relative, checks.scalar(a_err, lambda v: v >= 0, "a_err", rule, unit="K")
