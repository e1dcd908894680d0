"""What all spectra share: their arithmetic, the checks on their parameters, and mock noise."""

import abc
import numbers
from typing import Any, ClassVar, TypeGuard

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
from jboost._support.showing import brief, brief_repr

# The repr of a sum gives each term a line if it would otherwise be wider than this.
_LINE_WIDTH = 100


class Spectrum(eqx.Module):
    """A background as a function of frequency. It can be added to others, and scaled.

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

    # This makes NumPy leave `numpy_number * spectrum` to `__rmul__`.
    __array_ufunc__ = None

    # The units that the repr shows, by the parameter's name.
    _parameter_units: ClassVar[dict[str, str]] = {}

    def __check_init__(self) -> None:
        require_plain_parameters(self)

    @abc.abstractmethod
    def t_ant(self, nu: Array) -> Array:
        """The bare formula, which checks nothing and converts no units.

        Args:
            nu: frequencies in Hz, as a float64 array of any shape.

        Returns:
            The antenna temperature above the CMB in K, with the shape of `nu`.
        """

    def __call__(self, nu: Numbers) -> Array:
        """Evaluate the spectrum.

        Args:
            nu: frequencies in Hz, or a Quantity, of any shape.

        Returns:
            The antenna temperature above the CMB in K, with the shape of `nu`.
        """
        hertz = checks.as_float64(nu, "nu", "Hz")
        checks.require_all(hertz, lambda v: v > 0, "nu", "give positive frequencies, in Hz")
        if _is_built_in(self):
            checks.warn_if_not_hertz(nu)
        return self.t_ant(hertz)

    def __repr__(self) -> str:
        return brief_repr(self, **self._parameter_units)

    def __add__(self, other: UserFunction | int) -> "Spectrum":
        # Python's `sum` starts by adding to 0.
        if isinstance(other, numbers.Real) and other == 0:
            return self
        return Sum(_terms(self) + _terms(other))

    def __radd__(self, other: UserFunction | int) -> "Spectrum":
        if not callable(other):
            return self + other
        return Sum(_terms(other) + _terms(self))

    def __sub__(self, other: UserFunction) -> "Spectrum":
        # A plain function has no negative until it is inside a `Sum`.
        negated = -Sum(_terms(other))
        return self + negated

    def __rsub__(self, other: UserFunction) -> "Spectrum":
        return (-self).__radd__(other)

    def __neg__(self) -> "Spectrum":
        return self * -1.0

    def __mul__(self, factor: Number) -> "Spectrum":
        return Scaled(checks.finite(factor, "a spectrum's factor"), self)

    def __rmul__(self, factor: Number) -> "Spectrum":
        return self * factor

    def __truediv__(self, divisor: Number) -> "Spectrum":
        remedy = "divide by a finite number other than zero"
        divisor = checks.scalar(divisor, lambda v: v != 0, "a spectrum's divisor", remedy)
        return self * (1 / divisor)


class Sum(Spectrum):
    """What `+` gives. `terms` holds the spectra in the order in which they were written."""

    terms: tuple[UserFunction, ...]

    def t_ant(self, nu: Array) -> Array:
        total = jnp.zeros_like(nu)
        for term in self.terms:
            if _is_built_in(term):
                # Calling the term would check `nu` again, and might warn now that it has no unit.
                total = total + term.t_ant(nu)
            else:
                total = total + in_kelvin(term, nu, "term")
        return total

    def __repr__(self) -> str:
        terms = [_term_repr(term) for term in self.terms]
        one_line = " + ".join(terms)
        return one_line if len(one_line) <= _LINE_WIDTH else "\n+ ".join(terms)


class Scaled(Spectrum):
    """What `*` gives."""

    factor: Array
    spectrum: Spectrum

    def t_ant(self, nu: Array) -> Array:
        return self.factor * self.spectrum.t_ant(nu)

    def __repr__(self) -> str:
        inner = repr(self.spectrum)
        if isinstance(self.spectrum, Sum) and len(self.spectrum.terms) > 1:
            inner = f"({inner})"
        return f"{brief(self.factor)} * {inner}"


def _term_repr(term: UserFunction) -> str:
    """A plain function's name, or the repr of anything else."""
    function = term.func if isinstance(term, jax.tree_util.Partial) else term
    return getattr(function, "__name__", None) or repr(function)


def _is_built_in(spectrum: object) -> TypeGuard[Spectrum]:
    """Whether it is one of jboost's own spectra, and not a user's function or subclass."""
    return type(spectrum).__module__.startswith("jboost.spectra.")


def _terms(spectrum: object) -> tuple[UserFunction, ...]:
    """The terms that one side of a `+` brings to a `Sum`."""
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
    # A plain function would be a leaf of the pytree, which `jit` and `grad` refuse. `Partial` makes
    # it part of the tree's structure instead.
    if jax.tree_util.all_leaves([spectrum]):
        return (jax.tree_util.Partial(spectrum),)
    return (spectrum,)


def frequency(value: Number, name: str) -> Array:
    """One positive frequency in Hz. It warns of a number that is too low to be in Hz."""
    hertz = checks.positive(value, name, "Hz")
    # A pivot of 1 Hz is no mistake: it gives a formula in ν/Hz.
    is_unit_pivot = name == "pivot" and concrete(hertz) == 1
    if not is_unit_pivot:
        checks.warn_if_not_hertz(value, name)
    return hertz


def bandwidth(value: Numbers) -> Any:
    """A width in Hz. A wavelength is refused: it converts to a frequency, but not to a width."""
    unit = checks.unit_of(value)
    if hasattr(unit, "is_equivalent") and not unit.is_equivalent("Hz"):
        raise JboostError(Argument("width"), f" is in {unit}: give it in a unit of frequency")
    return checks.in_unit(value, "Hz", "width")


def add_noise(key: Array, t_ant: Numbers, *, r_err: Number = 0.0, a_err: Number = 0.0) -> Array:
    """Add the paper's relative and absolute errors to a table's values.

    The result is $T (1 + r G_1) + a G_2$, where the unit Gaussians $G_1$ and $G_2$ are drawn afresh
    for each entry.

    Args:
        key: a JAX random key. The same key gives the same noise.
        t_ant: antenna temperatures in K, of any shape.
        r_err: $r$, the relative error.
        a_err: $a$, the absolute error, in K.

    Returns:
        The noisy antenna temperatures in K, with the shape of `t_ant`.

    Examples:
        >>> import jax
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
    """The relative error and the absolute one in K, each checked to be one number of 0 or more."""
    remedy = "give a finite error that is not negative"
    relative = checks.scalar(r_err, lambda v: v >= 0, "r_err", remedy)
    absolute = checks.scalar(a_err, lambda v: v >= 0, "a_err", remedy, unit="K")
    return relative, absolute
