"""What the text of a unit means, and from there to Hz and antenna temperature."""

import functools
import itertools
import math
import re
import unicodedata
import warnings
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.axis import SI_UNITS, Axis
from jboost._physics.constants import JANSKY, KELVIN_PER_HZ, NU21, C, H
from jboost._physics.quantities import blackbody_antenna, to_antenna
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled
from jboost._support.errors import JboostError, Option, warn

_ELECTRONVOLT = 1.602176634e-19
_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}

# The kinds of unit that astropy reads as they stand, with the unit that `Unit.scale` leads to.
_PLAIN = SI_UNITS | {"antenna temperature": "K"}
# Forms of an intensity: their unit, their kind, and the factor to I_ν times a power of ν, in SI.
_INTENSITIES = (
    ("W/(m2 sr Hz)", "I_nu", 1.0),
    ("W/(m2 sr)", "nu I_nu", 1.0),
    ("W/(m3 sr)", "I_lambda", C),  # I_ν = c I_λ/ν²
    ("W/(m sr)", "I_nu", 1 / C),  # per wavenumber
    ("1/(m2 s sr J)", "photon intensity", H**2),  # I_ν = h²ν dN/dE
    ("1/(m2 s sr Hz)", "photon intensity", H),
    ("1/(m3 s sr)", "nu I_nu", H * C),  # νI_ν = hc dN/dλ
    ("1/(m2 s sr)", "I_nu", H),  # I_ν = h E dN/dE, and so also keV/(cm² s sr keV)
)


@dataclass(frozen=True)
class Unit:
    """A number n in this unit is `scale` × n of its kind, or `scale` × `base`ⁿ if it has one."""

    kind: str
    scale: float = 1.0
    base: float = 0.0
    text: str = field(default="", compare=False)
    remark: str = field(default="", compare=False)  # a liberty taken, which the user must hear of
    ambiguity: str = field(default="", compare=False)  # a valid unit that is probably a slip

    @property
    def is_axis(self) -> bool:
        return self.kind in SI_UNITS or self.is_redshift

    @property
    def is_redshift(self) -> bool:
        return "redshift" in self.kind

    @property
    def is_kelvin(self) -> bool:
        """Whether it is a temperature that does not say which kind."""
        return self.kind == "antenna temperature" and "_" not in self.text

    def agrees_with(self, other: "Unit") -> bool:
        same_scale = math.isclose(self.scale, other.scale, rel_tol=1e-9)
        return same_scale and (self.kind, self.base) == (other.kind, other.base)

    def logarithmic(self, base: float) -> "Unit":
        if self.base or not base:
            return self
        return replace(self, base=base, text=f"{'log10' if base == 10 else 'ln'}({self.text})")

    def __str__(self) -> str:
        bare = self.kind in ("redshift", "1 + redshift", "occupation number")
        plain = bare and self.scale == 1 and not self.base
        return self.kind if plain else f"{self.kind} in {self.text}"


def _family(kind: str, names: str, prefixes: str = "", scale: float = 1.0) -> dict[str, Unit]:
    return {
        prefix + name: Unit(kind, scale * _PREFIXES.get(prefix, 1.0))
        for name in names.split("|")
        for prefix in ("", *prefixes)
    }


_COMMON = {
    **_family("redshift", "z|redshift"),
    **_family("1 + redshift", "1+z|z+1"),
    **_family("frequency", "Hz", "kMGT"),
    **_family("wavelength", "m", "numc"),
    **_family("wavelength", "micron", scale=1e-6),
    **_family("wavelength", "Angstrom|AA|Å", scale=1e-10),
    **_family("wavenumber", "cm-1|1/cm|/cm", scale=100.0),
    **_family("energy", "eV", "umkMG", _ELECTRONVOLT),
    **_family("antenna temperature", "K|K_RJ|K_ant|K_b|Kelvin|kelvin", "num"),
    **_family("thermodynamic temperature", "K_th|K_thermo|K_thermodynamic", "num"),
    **_family("linearised temperature", "K_CMB|KCMB", "num"),
    **_family("occupation number", "eta|η|occupation"),
    **_family("I_nu", "Jy/sr|Jy sr-1", "mkM"),
    **_family("I_nu", "W/m2/Hz/sr|W/m2/sr/Hz|W m-2 Hz-1 sr-1|W m-2 sr-1 Hz-1", "", 1 / JANSKY),
    **_family("nu I_nu", "W/m2/sr|W m-2 sr-1", "n", 1 / JANSKY),
}
# Real units that are far more often a slip for the unit beside them.
_AMBIGUOUS = {
    "MK": (Unit("antenna temperature", 1e6), "megakelvin", "mK"),
    "mHz": (Unit("frequency", 1e-3), "millihertz", "MHz"),
    "Mm": (Unit("wavelength", 1e6), "megametres", "mm"),
}

_LOOK_ALIKES = str.maketrans("−·Μ", "- μ")
_SPELLINGS = {
    r"(?i:\b(?:ang|[aå]ngstr(?:[oö]|oe)ms?)\b)|(?<=/)A\b|\bA(?=\^?-1)": "Angstrom",
    r"(?i)\b(?:microns|micromet(?:er|re)s?)\b": "micron",
    r"(?i)\bnanomet(?:er|re)s?\b": "nm",
    r"(?i)\bmet(?:er|re)s?\b": "m",
    r"(?i)\bphot(?:ons?)?\b": "ph",
    r"\bergs\b": "erg",
    r"\bsec\b": "s",
    r"\bster(?:ad)?\b": "sr",
    r"\bmilli(?=[Kk])": "m",
    r"(?<=K) ?\(T_?[abAB]\*?\)": "",  # as GILDAS writes K (Ta*)
}
_LOGARITHM = re.compile(r"(?:log_?10|log|lg|dex|ln)\s*(?:\((.+)\)|[ :_](.+))", re.IGNORECASE)
_FACTOR = re.compile(
    r"[x×]?\s*(?:10(?:\^|\*\*|(?=[-+]))\(?([-+]?\d{1,3})\)?|((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))"
    r"\s*[*x×]?\s*(?=[^\W\d]|1/)(.+)"
)


@functools.lru_cache(maxsize=1024)
def parse_unit(text: str, common_only: bool = False) -> Unit | None:
    """A unit with an optional factor and logarithm, as `log10(1e-18 W/m2/Hz/sr)`, or None."""
    rest = _tidy(text)
    logarithm = _LOGARITHM.fullmatch(rest)
    if logarithm:
        rest = (logarithm[1] or logarithm[2]).strip()
    factor = 1.0
    if scaled := _FACTOR.fullmatch(rest):
        factor, rest = float(scaled[2] or f"1e{scaled[1]}"), scaled[3]
    unit = _common(rest) or (None if common_only else _by_astropy(rest))
    if unit is None or not 0 < factor * unit.scale < math.inf:
        return None
    shown = _tidy(text).replace(rest, unit.text or rest)
    base = base_of(shown) if logarithm else 0.0
    return replace(unit, scale=factor * unit.scale, base=base, text=shown)


def base_of(logarithm: str) -> float:
    return math.e if logarithm.lower().startswith("ln") else 10.0


def given_unit(text: object, keyword: str) -> Unit | None:
    """The unit that the user gave as `x`, which is an axis, or as another keyword."""
    if text is None:
        return None
    unit = parse_unit(str(text))
    if unit is not None and unit.is_axis == (keyword == "x"):
        if unit.remark or unit.ambiguity:
            warn(unit.remark or f"{unit.ambiguity}; it is read as written")
        return unit
    if len(readings := _other_cases(_tidy(str(text)))) > 1:
        raise JboostError(f"unit {str(text)!r} could be {' or '.join(readings)}: mind the case")
    if keyword == "x":
        remedy = "give z or a unit of frequency, wavelength, wavenumber or energy (um, cm-1, eV)"
        raise JboostError(f"unknown axis unit {str(text)!r}: {remedy}, as in ", Option("x", "MHz"))
    raise JboostError(
        f"unknown unit {str(text)!r} for a spectrum: give a temperature (K_th, uK_CMB), a density "
        "(erg/cm3, 1/cm3/eV), an intensity per steradian (Jy/sr, ph/cm2/s/sr/keV) or eta, as in ",
        Option(keyword, "mK"),
    )


def axis_of(unit: Unit, rest_frequency: float) -> Axis:
    """The axis to show for a column in `unit`: z for 1 + z, and keV for log10(keV)."""
    if unit.is_redshift:
        return Axis.redshift(rest_frequency)
    logarithm = _LOGARITHM.fullmatch(unit.text)
    symbol = (logarithm[1] or logarithm[2]).strip() if logarithm else unit.text
    return Axis(unit.kind, symbol, unit.scale)


def parse_axis(text: object, rest_frequency: float | None = None) -> Axis:
    """The axis that a user names, as `x="keV"`. A redshift is by default the 21-cm line's."""
    unit = given_unit(str(text), "x")
    assert unit is not None
    return axis_of(unit, rest_frequency or NU21)


def _tidy(text: str) -> str:
    text = re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", r"^\g<0>", text)  # or 10³ would become 103
    text = unicodedata.normalize("NFKC", text).translate(_LOOK_ALIKES)
    text = re.sub(r"\\(?:mathrm|rm|text)\b|[${}]", "", text)
    text = re.sub(r"(?:μ|\\mu|\bmu|\bmicro(?!n))\s?(?=[mKJeWk])", "u", text)
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(spelling, symbol, text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)(?:\((-?\d)\)|(-?\d))", r"\1\2", text)
    text = re.sub(r"K[ _]+(?=CMB|RJ|th|ant)", "K_", text)
    return re.sub(r" ?([/+]) ?", r"\1", " ".join(text.split()))


def _common(text: str) -> Unit | None:
    if text in _COMMON:
        return _COMMON[text]
    if text in _AMBIGUOUS:
        unit, meaning, likely = _AMBIGUOUS[text]
        return replace(unit, ambiguity=f"{text} is {meaning}, not {likely}")
    readings = _other_cases(text)
    if len(readings) != 1:
        return None
    unit = _COMMON[readings[0]]
    # Z and Redshift are words, whose case means nothing.
    remark = f"read the unit {text!r} as {readings[0]}" if not unit.is_redshift else ""
    return replace(unit, text=readings[0], remark=remark)


def _other_cases(text: str) -> list[str]:
    """The sensible units that differ from `text` in letter case alone."""
    readings = {unit: name for name, unit in _COMMON.items() if name.lower() == text.lower()}
    names = list(readings.values())
    if text.startswith("M") and len(names) == 1 and names[0].startswith("mK"):
        names.append("M" + names[0][1:])  # the radio sky does reach megakelvins
    return names


def _by_astropy(text: str) -> Unit | None:
    if not 0 < len(text) < 100:
        return None
    from astropy import units

    with warnings.catch_warnings(action="ignore"):  # about style, such as a second slash
        try:
            unit = units.Unit(re.sub("^1(?=/.*/)", "ph", text))  # it cannot parse 1/m3/eV
        except (ValueError, TypeError, ArithmeticError):
            return None
    if not isinstance(unit, units.UnitBase):
        return None
    for kind, si in _PLAIN.items():
        if unit.is_equivalent(si):
            return Unit(kind, float(unit.to(si)))
    # An isotropic density u is an intensity c u/4π. But Pa is a pressure, and Jy a flux.
    is_density = text[-2:] != "Pa" and not unit.is_equivalent("Jy")
    densities = [unit * units.Unit(f"{C / (4 * math.pi)} m/(s sr)")] * is_density
    for form, (si, kind, factor) in itertools.product([unit, *densities], _INTENSITIES):
        form = form / units.ph if units.ph in unit.decompose().bases else form
        if form.is_equivalent(si):
            is_count = factor == H and kind == "I_nu" and not re.search("eV|erg|[JW]", text)
            remark = f"{text} is read as photons per unit of ln E, that is E dN/dE" * is_count
            return Unit(kind, float(form.to(si)) * factor / JANSKY, remark=remark)
    return None


def linear(numbers: Floats, unit: Unit) -> Floats:
    """The numbers with their logarithm and scale undone."""
    with np.errstate(all="ignore"):
        return unit.scale * (unit.base**numbers if unit.base else numbers)


def to_hertz(numbers: Floats, unit: Unit, rest_frequency: float) -> Floats:
    axis = linear(numbers, unit)
    with np.errstate(all="ignore"):
        if unit.is_redshift:
            return rest_frequency / (axis + (unit.kind == "redshift"))
        if unit.kind == "wavelength":
            return C / axis
        return axis / H if unit.kind == "energy" else axis * (C if unit.kind == "wavenumber" else 1)


def above_the_cmb(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """The antenna temperature above the CMB, of values that include one at `cmb` K, or none."""
    if kind == "antenna temperature" and cmb is None:
        return values  # the usual case, which is spared a compilation
    checks.require_float64()
    t_ant, blackbody = map(np.asarray, _convert(values, nu, cmb or t0, kind, bool(cmb)))
    # Temperatures on the CMB's own scale are compared as they stand.
    total, alone = (values, t0) if kind.startswith(("thermo", "linear")) else (t_ant, blackbody)
    if cmb is None and np.mean(abs(total - alone) < 0.02 * alone) > 0.5:
        cause = "the values are within 2% of the CMB's own, yet are read as an addition to it"
        warn(f"{cause}: if they include it, say so with ", Option("includes_cmb", t0))
    return t_ant


def antenna_slope(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """How fast `above_the_cmb` changes with the values, which carries their errors over."""
    if kind == "antenna temperature":
        return np.ones_like(values)
    checks.require_float64()
    return np.abs(_slope(values, nu, float(cmb or t0), kind, bool(cmb)))


@compiled
def _convert(values: Array, nu: Array, t: Array, kind: str, total: bool) -> tuple[Array, Array]:
    blackbody, quantity = blackbody_antenna(nu, t), kind.split()[0]
    if quantity in ("thermodynamic", "linearised"):
        t_ant = to_antenna(values - t * total, quantity, nu, t)
        above_zero = (values - t * total > -t) | (quantity == "linearised")
        return jax.numpy.where(above_zero, t_ant, np.nan), blackbody
    if kind == "occupation number":
        values = values * KELVIN_PER_HZ * nu
    elif quantity != "antenna":
        power = {"I_nu": 0, "nu I_nu": -1, "I_lambda": -2, "photon intensity": 1}[kind]
        values = to_antenna(values * nu**power, "intensity", nu, t)
    return values - blackbody * total, blackbody


@compiled
def _slope(values: Array, nu: Array, t: Array, kind: str, total: bool) -> Array:
    return jax.grad(lambda v: _convert(v, nu, t, kind, total)[0].sum())(values)
