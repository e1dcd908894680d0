"""What the text of a unit means, and from there to Hz and antenna temperature."""

import functools
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.axis import SI_UNITS, Axis
from jboost._physics.constants import JANSKY, KELVIN_PER_HZ, NU21, C, H
from jboost._physics.quantities import blackbody_antenna, to_antenna
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled
from jboost._support.errors import JboostError, Option, warn


@dataclass(frozen=True)
class Unit:
    """A number n in this unit is `scale` × n of its kind, or `scale` × `base`ⁿ if it has a base.

    Attributes:
        kind: what it measures, such as "wavelength", "antenna temperature" or "I_nu".
        scale: its size in SI for an axis, in K for a temperature, and in Jy/sr for an intensity.
        base: that of the logarithm, or 0 if the numbers are no logarithms.
        text: how it is shown.
        remark: a liberty that was taken in reading it, of which the user must be warned.
        ambiguity: why it is probably a slip, though it is a valid unit.
    """

    kind: str
    scale: float = 1.0
    base: float = 0.0
    text: str = field(default="", compare=False)
    remark: str = field(default="", compare=False)
    ambiguity: str = field(default="", compare=False)

    @property
    def is_axis(self) -> bool:
        return self.kind in SI_UNITS or self.is_redshift

    @property
    def is_redshift(self) -> bool:
        return self.kind in ("redshift", "1 + redshift")

    @property
    def is_temperature(self) -> bool:
        return self.kind.endswith("temperature")

    @property
    def is_kelvin(self) -> bool:
        """Whether it is a temperature that does not say which kind, as K_RJ and K_th do."""
        return self.kind == "antenna temperature" and "_" not in self.text

    def agrees_with(self, other: "Unit") -> bool:
        same_scale = math.isclose(self.scale, other.scale, rel_tol=1e-9)
        return same_scale and self.kind == other.kind and self.base == other.base

    def logarithmic(self, base: float) -> "Unit":
        """The logarithm of this unit, unless it is one already or `base` is 0."""
        if self.base or not base:
            return self
        function = "log10" if base == 10 else "ln"
        return replace(self, base=base, text=f"{function}({self.text})")

    def __str__(self) -> str:
        is_pure_number = self.is_redshift or self.kind == "occupation number"
        if is_pure_number and self.scale == 1 and not self.base:
            return self.kind
        return f"{self.kind} in {self.text}"


# The units that are known without astropy, which takes long to import

_ELECTRONVOLT = 1.602176634e-19
_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


def _family(kind: str, names: str, prefixes: str = "", scale: float = 1.0) -> dict[str, Unit]:
    """Each of the `names`, which bars separate, both bare and with each of the `prefixes`."""
    return {
        prefix + name: Unit(kind, scale * _PREFIXES.get(prefix, 1.0))
        for name in names.split("|")
        for prefix in ("", *prefixes)
    }


_COMMON = {
    **_family("redshift", "z|redshift"),
    **_family("1 + redshift", "1+z|z+1"),
    **_family("frequency", "Hz", prefixes="kMGT"),
    **_family("wavelength", "m", prefixes="numc"),
    **_family("wavelength", "micron", scale=1e-6),
    **_family("wavelength", "Angstrom|AA|Å", scale=1e-10),
    **_family("wavenumber", "cm-1|1/cm|/cm", scale=100.0),
    **_family("energy", "eV", prefixes="umkMG", scale=_ELECTRONVOLT),
    **_family("antenna temperature", "K|K_RJ|K_ant|K_b|Kelvin|kelvin", prefixes="num"),
    **_family("thermodynamic temperature", "K_th|K_thermo|K_thermodynamic", prefixes="num"),
    **_family("linearised temperature", "K_CMB|KCMB", prefixes="num"),
    **_family("occupation number", "eta|η|occupation"),
    **_family("I_nu", "Jy/sr|Jy sr-1", prefixes="mkM"),
    **_family("I_nu", "W/m2/Hz/sr|W/m2/sr/Hz|W m-2 Hz-1 sr-1|W m-2 sr-1 Hz-1", scale=1 / JANSKY),
    **_family("nu I_nu", "W/m2/sr|W m-2 sr-1", prefixes="n", scale=1 / JANSKY),
}

# Real units that are far more often a slip for another.
_AMBIGUOUS = {
    "MK": Unit("antenna temperature", 1e6, ambiguity="MK is megakelvin, not mK"),
    "mHz": Unit("frequency", 1e-3, ambiguity="mHz is millihertz, not MHz"),
    "Mm": Unit("wavelength", 1e6, ambiguity="Mm is megametres, not mm"),
}


# The units that astropy reads

# Each form of an intensity has an SI unit, a kind, and a factor that turns it into that kind. The
# kinds differ from I_ν by the powers of ν in `_POWERS_OF_NU`.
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
_POWERS_OF_NU = {"I_nu": 0, "nu I_nu": -1, "I_lambda": -2, "photon intensity": 1}

# Longer text is no unit, and is kept from astropy's slow parser.
_LONGEST_UNIT = 100

# A word of this length or more is a unit's name, as "Watts", and not a symbol whose case matters.
_SHORTEST_NAME = 5


# How units are written

# A minus sign, a centred dot, and a capital mu.
_LOOK_ALIKES = str.maketrans("−·Μ", "- μ")
_SPELLINGS = {
    r"(?i:\b(?:ang|[aå]ngstr(?:[oö]|oe)ms?)\b)|(?<=/)A\b|\bA(?=\^?-1)": "Angstrom",
    r"(?i)\b(?:microns|micromet(?:er|re)s?)\b": "micron",
    r"(?i)\bnanomet(?:er|re)s?\b": "nm",
    r"(?i)\bmet(?:er|re)s?\b": "m",
    r"(?i)\bphot(?:ons?)?\b": "ph",
    r"(?i)\bryd(?:bergs?)?\b": "Ry",
    r"\bergs\b": "erg",
    r"\bsec\b": "s",
    r"(?i)\b(?:sr|str|ster(?:ad)?)\b": "sr",
    r"\bmilli(?=[Kk])": "m",
    r"(?<=K) ?\(T_?[abAB]\*?\)": "",  # as GILDAS writes K (Ta*)
}
_LOGARITHM = re.compile(r"(?i)(?:log_?10|log|lg|dex|ln)\s*(?:\((.+)\)|[ :_](.+))")
_FACTOR = re.compile(
    r"""[x×]?\s*
    (?: 10(?:\^|\*\*|(?=[-+]))\(?(?P<exponent>[-+]?\d{1,3})\)?  # 10^-3, or a journal's 10-3
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)        # 1e-3
    )\s*[*x×]?\s*(?=[^\W\d]|1/)(?P<unit>.+)""",
    re.VERBOSE,
)
# One symbol, or anything in brackets, to the power 2 or −2, and perhaps under "1/".
_SQUARE = re.compile(
    r"(?P<inverse>1?/)?(?:\((?P<compound>.+)\)|(?P<symbol>[A-Za-z_]+))"
    r"(?:\^|\*\*)?\(?(?P<power>-?2)\)?"
)


@functools.lru_cache(maxsize=1024)
def parse_unit(text: str, common_only: bool = False) -> Unit | None:
    """A unit with an optional factor and logarithm, as `log10(1e-18 W/m2/Hz/sr)`, or None."""
    whole = _tidy(text)
    bare = _without_logarithm(whole)
    base = 0.0 if bare == whole else base_of(whole)
    factor = 1.0
    if scaled := _FACTOR.fullmatch(bare):
        factor = float(scaled["number"] or f"1e{scaled['exponent']}")
        bare = scaled["unit"]

    unit = _common(bare)
    if unit is None and not common_only:
        unit = _by_astropy(bare) or _respelt(bare)
    if unit is None or not 0 < factor * unit.scale < math.inf:
        return None
    shown = whole.replace(bare, unit.text or bare)
    return replace(unit, scale=factor * unit.scale, base=base, text=shown)


@functools.lru_cache(maxsize=1024)
def parse_squared_unit(text: str) -> tuple[Unit, int] | None:
    """For the unit of a variance or its inverse, as "mK^2" or "1/K2", that of σ and 2 or −2."""
    tidy = _tidy(text)
    if "2" not in tidy or parse_unit(text):
        return None
    if square := _SQUARE.fullmatch(tidy):
        power = -int(square["power"]) if square["inverse"] else int(square["power"])
        roots = {power: square["compound"] or square["symbol"]}
    elif (unit := _astropy_unit(tidy)) is not None:
        roots = {power: str(unit ** (1 / power)) for power in (2, -2)}
    else:
        return None
    for power, written in roots.items():
        root = parse_unit(written)
        if root and not root.is_axis:
            return root, power
    return None


def base_of(logarithm: str) -> float:
    return math.e if logarithm.lower().startswith("ln") else 10.0


def given_unit(text: object, keyword: str) -> Unit | None:
    """The unit that the user gave as `x`, which is an axis, or as another keyword."""
    if text is None:
        return None
    written = str(text)
    unit = parse_unit(written)
    if unit is not None and unit.is_axis == (keyword == "x"):
        if unit.remark or unit.ambiguity:
            warn(unit.remark or f"{unit.ambiguity}; it is read as written")
        return unit
    readings = _other_cases(_tidy(written))
    if len(readings) > 1:
        raise JboostError(f"unit {written!r} could be {' or '.join(readings)}: mind the case")
    if keyword == "x":
        remedy = "give z or a unit of frequency, wavelength, wavenumber or energy (um, cm-1, eV)"
        raise JboostError(f"unknown axis unit {written!r}: {remedy}, as in ", Option("x", "MHz"))
    raise JboostError(
        f"unknown unit {written!r} for a spectrum: give a temperature (K_th, uK_CMB), a density "
        "(erg/cm3, 1/cm3/eV), an intensity per steradian (Jy/sr, ph/cm2/s/sr/keV) or eta, as in ",
        Option(keyword, "mK"),
    )


def axis_of(unit: Unit, rest_frequency: float) -> Axis:
    """The axis to show for a column in `unit`: z for 1 + z, and keV for log10(keV)."""
    if unit.is_redshift:
        return Axis.redshift(rest_frequency)
    return Axis(unit.kind, _without_logarithm(unit.text), unit.scale)


def parse_axis(text: object, rest_frequency: float | None = None) -> Axis:
    """The axis that a user names, as `x="keV"`. A redshift is by default the 21-cm line's."""
    unit = given_unit(str(text), "x")
    assert unit is not None
    return axis_of(unit, rest_frequency or NU21)


def _without_logarithm(text: str) -> str:
    logarithm = _LOGARITHM.fullmatch(text)
    return (logarithm[1] or logarithm[2]).strip() if logarithm else text


def _tidy(text: str) -> str:
    """One spelling for the many ways in which a unit is typed or typeset."""
    # Raised digits get a ^ before Unicode's normal form lowers them, or 10³ would become 103.
    text = re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", r"^\g<0>", text)
    text = unicodedata.normalize("NFKC", text).translate(_LOOK_ALIKES)
    text = re.sub(r"\\(?:mathrm|rm|text)\b|[${}]", "", text)  # LaTeX
    text = re.sub(r"(?:μ|\\mu|\bmu|\bmicro(?!n))\s?(?=[mKJeWk])", "u", text)
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(spelling, symbol, text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)(?:\((-?\d)\)|(-?\d))", r"\1\2", text)  # m^2 to m2
    text = re.sub(r"K[ _]+(?=CMB|RJ|th|ant)", "K_", text)
    text = " ".join(text.split())
    return re.sub(r" ?([/+]) ?", r"\1", text)


def _common(text: str) -> Unit | None:
    if text in _COMMON:
        return _COMMON[text]
    if text in _AMBIGUOUS:
        return _AMBIGUOUS[text]
    readings = _other_cases(text)
    if len(readings) != 1:
        return None
    (name,) = readings
    unit = _COMMON[name]
    # Z and Redshift are words, whose case means nothing.
    remark = "" if unit.is_redshift else f"read the unit {text!r} as {name}"
    return replace(unit, text=name, remark=remark)


def _other_cases(text: str) -> list[str]:
    """The sensible units that differ from `text` in letter case alone, each named once."""
    by_unit = {unit: name for name, unit in _COMMON.items() if name.lower() == text.lower()}
    names = list(by_unit.values())
    if text.startswith("M") and len(names) == 1 and names[0].startswith("mK"):
        names.append("M" + names[0][1:])  # the radio sky does reach megakelvins
    return names


def _astropy_unit(text: str) -> Any:
    """astropy's reading of the text, or None."""
    if not 0 < len(text) < _LONGEST_UNIT:
        return None
    from astropy import units

    with warnings.catch_warnings(action="ignore"):  # about style, such as a second slash
        try:
            unit = units.Unit(re.sub("^1(?=/.*/)", "ph", text))  # it cannot parse 1/m3/eV
        except (ValueError, TypeError, ArithmeticError):
            return None
    return unit if isinstance(unit, units.UnitBase) else None


def _by_astropy(text: str) -> Unit | None:
    unit = _astropy_unit(text)
    if unit is None:
        return None
    from astropy import units

    for kind, si_unit in (SI_UNITS | {"antenna temperature": "K"}).items():
        if unit.is_equivalent(si_unit):
            return Unit(kind, float(unit.to(si_unit)))

    readings = [unit]
    # An isotropic density u is an intensity c u/4π. But Pa is a pressure, and Jy a flux.
    if not (text.endswith("Pa") or unit.is_equivalent("Jy")):
        readings.append(unit * units.Unit(f"{C / (4 * math.pi)} m/(s sr)"))
    if units.ph in unit.decompose().bases:
        readings = [reading / units.ph for reading in readings]
    for reading in readings:
        for si_unit, kind, factor in _INTENSITIES:
            if reading.is_equivalent(si_unit):
                scale = float(reading.to(si_unit)) * factor / JANSKY
                has_no_interval = si_unit == "1/(m2 s sr)" and not re.search("eV|erg|[JW]", text)
                remark = f"{text} is read as photons per unit of ln E, that is E dN/dE"
                return Unit(kind, scale, remark=remark if has_no_interval else "")
    return None


def _respelt(text: str) -> Unit | None:
    """Forgive the case and the plural of each word that can mean only one unit, as in "Watts/HZ".

    A short word alone is not forgiven, since the DM of "Tb (DM)" is no decimetre.
    """
    words = re.findall("[A-Za-z]+", text)
    if not words or len(text) >= _LONGEST_UNIT:
        return None
    if len(words) == 1 and len(words[0]) < _SHORTEST_NAME:
        return None
    respelt = re.sub("[A-Za-z]+", lambda word: _symbol_for(word[0]), text)
    unit = None if respelt == text else _by_astropy(respelt)
    if unit is None:
        return None
    return replace(unit, text=respelt, remark=unit.remark or f"read the unit {text!r} as {respelt}")


def _symbol_for(word: str) -> str:
    by_name = _astropy_names()
    spellings = [word.lower()]
    if len(word) >= _SHORTEST_NAME - 1:
        spellings.append(word.lower().removesuffix("s"))
    for spelling in spellings:
        meanings = by_name.get(spelling, {})
        if word in meanings:
            return word
        if len(set(meanings.values())) == 1:
            return next(iter(meanings.values()))
    return word


@functools.cache
def _astropy_names() -> dict[str, dict[str, str]]:
    """By their lower case, the names that astropy knows, each with its symbol."""
    from astropy import units

    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, unit in units.get_current_unit_registry().registry.items():
        found[name.lower()][name] = unit.name
    return found


# Converting numbers

# Values this near the CMB's own, as a fraction of it, probably include it.
_NEAR_THE_CMB = 0.02

# The kinds of temperature on which the CMB is T0 at every frequency.
_ON_THE_CMB_SCALE = ("thermodynamic temperature", "linearised temperature")


def linear(numbers: Floats, unit: Unit) -> Floats:
    """The numbers with their logarithm and scale undone."""
    with np.errstate(all="ignore"):
        return unit.scale * (unit.base**numbers if unit.base else numbers)


def to_hertz(numbers: Floats, unit: Unit, rest_frequency: float) -> Floats:
    """Numbers that give no frequency come out as inf, NaN, zero or less."""
    axis = linear(numbers, unit)
    with np.errstate(all="ignore"):
        match unit.kind:
            case "redshift":
                return rest_frequency / (1 + axis)
            case "1 + redshift":
                return rest_frequency / axis
            case "wavelength":
                return C / axis
            case "wavenumber":
                return C * axis
            case "energy":
                return axis / H
    return axis


def above_the_cmb(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """The antenna temperature above the CMB, of values that include one at `cmb` K, or none."""
    if kind == "antenna temperature" and cmb is None:
        return values  # the usual case, which is spared a compilation
    checks.require_float64()
    t_ant, blackbody = _convert(values, nu, cmb or t0, kind, includes_cmb=cmb is not None)
    if cmb is None and kind in _ON_THE_CMB_SCALE:
        _warn_if_near_the_cmb(values, t0, t0)
    elif cmb is None:
        _warn_if_near_the_cmb(np.asarray(t_ant), np.asarray(blackbody), t0)
    return np.asarray(t_ant)


def _warn_if_near_the_cmb(values: Floats, of_the_cmb: Floats | float, t0: float) -> None:
    is_near = abs(values - of_the_cmb) < _NEAR_THE_CMB * of_the_cmb
    if is_near.mean() > 0.5:
        cause = f"the values are within {_NEAR_THE_CMB:.0%} of the CMB's own"
        warn(
            f"{cause}, yet are read as an addition to it: if they include it, say so with ",
            Option("includes_cmb", t0),
        )


def antenna_slope(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """How fast `above_the_cmb` changes with the values, which carries their errors over."""
    if kind == "antenna temperature":
        return np.ones_like(values)
    checks.require_float64()
    return np.abs(_slope(values, nu, float(cmb or t0), kind, includes_cmb=cmb is not None))


@compiled
def _convert(
    values: Array, nu: Array, t_cmb: Array, kind: str, includes_cmb: bool
) -> tuple[Array, Array]:
    """The antenna temperature above a blackbody at `t_cmb`, and that of the blackbody."""
    blackbody = blackbody_antenna(nu, t_cmb)
    if kind in _ON_THE_CMB_SCALE:
        excess = values - t_cmb if includes_cmb else values
        t_ant = to_antenna(excess, kind.removesuffix(" temperature"), nu, t_cmb)
        if kind == "thermodynamic temperature":  # which cannot be below absolute zero
            t_ant = jnp.where(excess > -t_cmb, t_ant, jnp.nan)
        return t_ant, blackbody

    if kind == "antenna temperature":
        t_ant = values
    elif kind == "occupation number":
        t_ant = values * KELVIN_PER_HZ * nu
    else:
        t_ant = to_antenna(values * nu ** _POWERS_OF_NU[kind], "intensity", nu, t_cmb)
    return (t_ant - blackbody if includes_cmb else t_ant), blackbody


@compiled
def _slope(values: Array, nu: Array, t_cmb: Array, kind: str, includes_cmb: bool) -> Array:
    def total(values: Array) -> Array:
        t_ant, _ = _convert(values, nu, t_cmb, kind, includes_cmb)
        return t_ant.sum()

    # Each row depends on its own value alone, so the sum's gradient holds every slope.
    return jax.grad(total)(values)
