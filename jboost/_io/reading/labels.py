"""What one column's heading says of its unit and of its role in the table."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from jboost._io.reading.units import Unit, base_of, parse_squared_unit, parse_unit


class Role(Enum):
    """What a column is. The examples are headings."""

    AXIS = auto()  # z, frequency, anything in MHz
    LIKELY_AXIS = auto()  # node_redshifts, z_grid
    COORDINATE = auto()  # x, f, E, z_mean: the axis only if there is no better
    SPECTRUM = auto()  # Tb, intensity, anything in mK
    LIKELY_SPECTRUM = auto()  # y, flux, mean_dTb
    ERROR = auto()  # Tb_err, sigma, variance, ivar
    WEIGHT = auto()
    FLAG = auto()  # flag, mask, is_ul. Only `roles.py` gives this role and the next.
    BIN = auto()  # dE, nu_min: a width or an edge of the axis's bins
    OTHER = auto()  # x_HI, T_k, tau: some other quantity
    BLANK = auto()  # no heading, or one that says nothing, as col2
    UNKNOWN = auto()


NAMED_AXES = (Role.AXIS, Role.LIKELY_AXIS)
POSSIBLE_AXES = (*NAMED_AXES, Role.COORDINATE)


# The form of a heading

# A name, and then what may be its unit, in square or round brackets.
_BRACKETS = re.compile(
    r"(?P<name>.*?)\s*(?:\[(?P<square>[^\[\]]+)\]|\((?P<round>(?:[^()]|\([^()]*\))+)\))"
)
# What parts a name from a unit that has no brackets: T in K, T/K, T_K.
_BEFORE_UNIT = re.compile(r" in | ?/ ?|[_ ,]+")
_LOGARITHM = re.compile(
    r"""(?:log_?10|log|lg|ln)
    (?: \s*\((.+)\)                                     # log10(T/K)
      | (?:[ _]|(?=[tiez]\b|t[_b2]|nu|lam|wave|f))(.+)  # log T or logT, but not "logistic"
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_FOOTNOTE = re.compile(
    r"""(?:
        \$?\^\{?(?:\\rm[ ])?(?:[a-z](?:,[a-z])*|\*|\\(?:d?dag(?:ger)?|ast|star))\}?\$?  # $^{a,b}$
      | \\(?:tablenotemark|tablefootmark|tnote|textsuperscript)\{\w+\}
      | [ ]?[(\[][a-f][)\]]                                         # (a)
      | (?<=\S)[*†‡§ᵃᵇᶜᵈᵉᶠ]+
      | (?<=[)\]])(?:\$?\^\{?[13-9]\}?\$?|[¹³⁴-⁹])                  # after a bracket, 2 is a power
      | (?:(?<=[a-z]{3}[yeht])|(?<=rror))(?:\$?\^\{?\d\}?\$?|[¹²³]) # a digit after a long word
    )(?=\s*(?:$|[(\[]))                                             # at the end of the name
    """,
    re.VERBOSE,
)
_WIDE_BRACKETS = str.maketrans("（）", "()")

# Only the end of a longer heading is read, which bounds the time that the patterns take.
_LONGEST_HEADING = 400


# Names of axes

_REDSHIFT = re.compile(r"(?i)(?:red_?shifts?|zs?)(?: \(?z\)?| \(?redshift\)?)?")
_AXIS = re.compile(r"(?i)freq|wavel|waven|lambda|energy(?!.?(?:dens|flux))|(?:nu|ν|λ)$")
_WEAK_NAMES = {
    Role.LIKELY_AXIS: re.compile(
        r"(?i)\w*(?:red_?shift|freq|wavel)\w*|(?:z|nu|ν|lam|wave|wl)_?(?:s|arr|grid|list)?"
    ),
    Role.COORDINATE: re.compile(
        r"(?i)x|f|v|e|axis|grid|(?:z|nu|ν|lam|wave|wl)(?:_\w*|z|obs|val\w*|array)"
    ),
    Role.BLANK: re.compile(r"(?i)(?:arr_|col(?:umn)?[ _]?|[cfv])\d+|(?:z = )?[-+.\de]*\d|"),
}


# Names of spectra, and of what codes write beside them. A pattern that spells a gap between words
# as "_" alone is matched against `Label.words`.

_SPECTRUM = re.compile(
    r"(?i)(?:d|delta|δ|Δ)?[ _]?(?:t[ _]?(?:b|a|ant|21|sky|rj)?$"
    r"|i[ _]?(?:nu|ν)$|temp|intens|signal|bright|spectr)"
)
_LIKELY_SPECTRUM = re.compile(
    r"(?:^|_)(?:d?t_?(?:b|21\w*)|signals?|brightness|temp(?:erature)?|flux|intensity|spectrum)"
    r"(?:_|$)|^(?:y|t|data|values?|nu_?i_?nu)$"
)
# The 21-cm signal, or a model that is named for its parameters, as "tau=0.05".
_SIGNAL = re.compile(r"(?i)(?<![a-z])(?:d|delta_?)?t_?(?:b|21)|signal|brightness|^.*(?:=|\d\.\d)")
_BACKGROUND_TEMPERATURE = re.compile(r"[Tt]_?(?i:cmb|gamma|γ|r|rad|radio|sys|rcv|noise)$")
_GAS_TEMPERATURE = re.compile(
    r"^t_?(?:k|s|e|kin|vir)(?:_|$)|(?:^|_)t?(?:gas|igm|spin|kinetic)(?:_|$)"
)
_OTHER_QUANTITY = re.compile(
    r"(?:^|_)(?:x_?(?:e|i|he?_?i*|a|alpha)|q_?hii|f_?(?:star|esc|coll)|j_?(?:21|a|alpha|lw|lya)"
    r"|z_re(?:ion)?|tau\d*|sfrd?|gamma_?12|frac(?:tion)?|(?:re)?ioni[sz][a-z]+|optical_depth|n_[eh]"
    r"|overdensity|velocity|distances?|free_path|spectral_index|param(?:eter)?s?)(?:_|$)"
    r"|(?:^|_)(?:(?<=_)rate|time|age|lst|flags?|mask|snr|bnds|bounds|(?:band)?width|resolution)$"
    r"|^(?:mass|density)$"
)
_VAGUE = re.compile(r"mass|density|fraction|width|resolution")
_THERMODYNAMIC = re.compile(r"(?i)thermodynamic|(?:^|[\W_])d?t_?th(?:ermo?)?(?:$|[\W_])")
_OF_THE_CMB = re.compile(r"(?i)(?:^|[\W_])d?t?_?cmb$|lineari[sz]ed")

# The kinds of unit that a name allows, though it states no unit. Spectroscopists give
# "frequencies" in cm⁻¹.
_TEMPERATURES = ("antenna temperature", "thermodynamic temperature", "linearised temperature")
_KINDS_BY_NAME = {
    r"red_?shift|^zs?(?:_|$)": ("redshift", "1 + redshift"),
    r"intens|flux|^(?:d|delta_?|nu_?)?i_?(?:nu|ν|lambda)$": (
        *("I_nu", "nu I_nu", "I_lambda"),
        "photon intensity",
    ),
    r"temp|^(?:d|delta_?)?t_?(?:b|a|ant|21|sky|rj)?$": _TEMPERATURES,
    r"freq|^(?:nu|ν)(?:_|$)": ("frequency", "wavenumber"),
    r"wavel|^(?:lam|lambda|λ|wl)(?:_|$)": ("wavelength",),
    r"waven": ("wavenumber",),
    r"^energy$": ("energy",),
}


# Names of errors, weights and flags

_LOWER = "lower|low|lo|minus|min|neg|down|dn|left"
_UPPER = "upper|up|high|hi|plus|max|pos|right"
# One of a pair. It is a word, a letter after "err", or a sign.
_SIDES = {
    side: re.compile(
        rf"(?i)(?:(?<![a-z])|(?<=err)|(?<=error))(?:{words})(?:(?![a-z])|(?=err))"
        rf"|(?:(?<=err)|(?<=err_)|(?<=sigma_))[{letters}]$|^\{sign}|\{sign}$"
    )
    for side, words, letters, sign in (("lower", _LOWER, "nml", "-"), ("upper", _UPPER, "puh", "+"))
}
_ERROR = re.compile(
    r"(?i)(?:^|[\W_\d])(?:sigma|σ|std(?:dev)?|unc(?:ert(?:aint(?:y|ies))?)?)(?:$|[\W_])"
    rf"|err(?:ors?)?(?:{_LOWER}|{_UPPER}|[nmlpuh])?(?:$|[\W_])|^e_"
)
# MATLAB calls the columns of its tables Var1, Var2...
_VARIANCE = re.compile(
    r"(?:^|_)(?P<inverse>i|inv(?:erse)?_?|1_)?"
    r"(?:(?P<short>var)(?!_?\d)|variances?|(?:sigma|σ)(?:_?sq(?:uared)?|²|\^2))(?:_|$)"
)
_WEIGHT = re.compile(r"(?i)weights?|w[gh]?ts?")
_FLAG = re.compile(
    r"(?:^|_)(?:is)?(?:[a-z]*flag(?:s|ged)?|[a-z]*mask(?:ed)?|qual(?:ity)?|dq|bad|rfi|outlier|reject(?:ed)?"
    r"|excluded?|(?P<good>good|valid|ok|used?|keep|detected))(?:_|$)"
)
_LIMIT = re.compile(r"(?:^|_)(?:is)?(?:ul|(?:up|upper|lo|lower)?lim(?:it)?s?)(?:_flag)?$")
# A name without these words is the name of what the column is about.
_QUALITY_WORDS = re.compile(
    r"""^e_ | 1[ _-]?(?:sigma|σ) | (?:1/)?(?:sigma|σ)(?:_?sq(?:uared)?|²|\^2)
    | err(?:ors?)?(?![a-z])
    | (?<![a-z])(?:
        sigma|σ|std(?:dev)?|dev|standard|unc(?:ert(?:aint(?:y|ies))?)?|stat|total|rms|bar|of|on|in
        | (?:i|inv|inverse)?var(?:iances?)?|inv|inverse|weights?|w[gh]?ts?
        | flags?|mask|(?:is[ _-]?)?(?:ul|(?:up|upper|lo|lower)?[ _-]?lim(?:it)?s?)
    )(?![a-z])""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Label:
    """A heading taken apart.

    Attributes:
        name: the heading without its unit.
        unit: its unit, if it states one that is known. For a variance it is the unit of σ.
        written: what stood in the place of a unit, known or not.
        base: the base of the logarithm that the column holds, or 0 if it holds none.
        unit_power: 2 or −2 if the unit was written as a square, as K² or 1/K², or else 1.
    """

    name: str
    unit: Unit | None = None
    written: str = ""
    base: float = 0.0
    unit_power: int = 1

    @functools.cached_property
    def words(self) -> str:
        """The name as words_in_lower_case, however it was written."""
        parted = re.sub(r"[^\w=.^]+|(?<=[a-z]{2})(?=[A-Z])|\^(?!2$)", "_", self.name)
        return parted.strip("_").lower()

    @functools.cached_property
    def role(self) -> Role:
        """What the name and the unit make of the column, with no regard to the others."""
        if _ERROR.search(self.name) or self._is_variance():
            return Role.ERROR
        if _WEIGHT.fullmatch(self.name):
            return Role.WEIGHT
        if self._is_other_quantity():
            return Role.OTHER
        if self.unit.is_axis if self.unit else _AXIS.match(self.name):
            return Role.AXIS
        # A small t is as likely a time.
        if self._has_spectrum_unit() or (_SPECTRUM.match(self.name) and self.name != "t"):
            return Role.SPECTRUM
        if _LIKELY_SPECTRUM.search(self.words):
            return Role.LIKELY_SPECTRUM
        for role, pattern in _WEAK_NAMES.items():
            if pattern.fullmatch(self.name):
                return role
        return Role.UNKNOWN

    def _has_spectrum_unit(self) -> bool:
        # cm⁻³ alone is as likely the density of the gas as of the photons.
        return bool(self.unit and not self.unit.is_axis and "photons" not in self.unit.remark)

    def _is_other_quantity(self) -> bool:
        if _SIGNAL.match(self.words):
            return False
        if self.names_a_gas_temperature and (not self.unit or self.unit.is_kelvin):
            return True
        return bool(_OTHER_QUANTITY.search(self.words)) and not self._has_spectrum_unit()

    def _is_variance(self) -> bool:
        if self.unit_power != 1:
            return True
        found = _VARIANCE.search(self.words)
        if found is None:
            return False
        # "T_var [mK]" is more likely a variant of the spectrum than a variance in the wrong unit.
        return not (self.unit and found["short"] and not found["inverse"])

    @functools.cached_property
    def power(self) -> int:
        """The power of σ in a column of errors: 2 for a variance, −2 for its inverse, or else 1."""
        found = _VARIANCE.search(self.words)
        if found and found["inverse"]:
            return -2
        if self.unit_power != 1:
            return self.unit_power
        return 2 if found else 1

    @functools.cached_property
    def subject(self) -> str:
        """What the column is about, in bare letters: "tb" for T_b, e_Tb and Tb_flag."""
        return re.sub(r"[\W_]", "", _QUALITY_WORDS.sub("", self.name)).casefold()

    @functools.cached_property
    def half_of(self) -> "tuple[Label, str] | None":
        """For what may be one of a pair, the pair and its side: T_errp gives T_err and "upper"."""
        for side, pattern in _SIDES.items():
            rest, count = pattern.subn("", self.name, count=1)
            if count:
                return Label(rest.strip("_ ")), side
        return None

    @functools.cached_property
    def stem(self) -> str:
        """The name's first letters, which the columns of a family share: SD_tot and SD[y]."""
        return re.split(r"[\W\d_]", self.name)[0]

    @property
    def is_redshift(self) -> bool:
        if self.unit:
            return self.unit.is_redshift
        return bool(re.search("(?i)^z|red_?shift", self.name))

    @property
    def names_an_axis(self) -> bool:
        """Whether the name does so without the unit, which a rate or a distance has too."""
        return self.is_redshift or Label(self.name).role in (*POSSIBLE_AXES, Role.BLANK)

    @property
    def names_the_signal(self) -> bool:
        return bool(_SIGNAL.search(self.name))

    @property
    def names_a_background(self) -> bool:
        """Whether it is a temperature such as T_cmb, which is the spectrum only if no other is."""
        return bool(_BACKGROUND_TEMPERATURE.match(self.name))

    @property
    def names_a_gas_temperature(self) -> bool:
        return bool(_GAS_TEMPERATURE.search(self.words))

    @property
    def is_vague(self) -> bool:
        """Whether it is one everyday word, such as "density", that does not say of what."""
        return bool(_VAGUE.fullmatch(self.words))

    @functools.cached_property
    def names_a_flag(self) -> bool:
        return bool(_FLAG.search(self.words))

    @property
    def names_good_rows(self) -> bool:
        """Whether it is a flag, such as `valid`, that is set where all is well."""
        found = _FLAG.search(self.words)
        return bool(found and found["good"])

    @functools.cached_property
    def names_a_limit(self) -> bool:
        return bool(_LIMIT.search(self.words))

    def allows(self, unit: Unit) -> bool:
        """Whether the name goes with a unit, as "freq" goes with MHz and not with redshift."""
        for pattern, kinds in _KINDS_BY_NAME.items():
            if re.search(pattern, self.words) and Unit(kinds[0]).is_axis == unit.is_axis:
                return unit.kind in kinds
        return True


def with_unit(name: str, unit: str) -> str:
    """A heading. Journals write "---" for no unit."""
    return f"{name} [{unit}]".strip() if unit.strip("- ") else name


def without_footnotes(heading: str) -> str:
    return _FOOTNOTE.sub("", heading) or heading


@functools.lru_cache(maxsize=1024)
def parse_label(heading: str) -> Label:
    """Reads `T [mK]`, `T (mK)`, `T/mK`, `T_mK`, `T in mK`, `mK`, `z` and `log10(nu/GHz)`."""
    text = " ".join(heading[-_LONGEST_HEADING:].split())
    text = without_footnotes(text.translate(_WIDE_BRACKETS))
    return _as_logarithm(text) or _as_variance(text) or _as_quantity(text)


def parse_upper_case_label(heading: str) -> Label:
    """A heading of a header wholly in capitals, where MK cannot be told from mK."""
    label = parse_label(re.sub(r"(?<![A-Z])MK", "mK", heading))
    if label.unit is None or "mK" not in label.written:
        return parse_label(heading)
    remark = f"the header is wholly in capitals, so its MK is read as {label.unit.text}"
    return replace(label, unit=replace(label.unit, remark=remark))


def _as_logarithm(text: str) -> Label | None:
    """A heading that is all within a logarithm, as log10(nu/GHz)."""
    logarithm = _LOGARITHM.fullmatch(text)
    if logarithm is None:
        return None
    inner = parse_label(logarithm[1] or logarithm[2])
    if inner.unit is None and text.endswith(")") and text.count("(") != 1:
        return None  # the last bracket is the unit's, as in log10(T) (mK)
    base = base_of(text)
    return replace(inner, base=base, unit=inner.unit and inner.unit.logarithmic(base))


def _as_variance(text: str) -> Label | None:
    """A variance or a weight in a squared unit, as "var (K^2)" or "weight [1/K2]"."""
    if not re.search(r"(?i)var|sigma|σ|weight|w[gh]?t", text):
        return None
    name, written = _split(text, lambda written, _: parse_squared_unit(written) is not None)
    squared = parse_squared_unit(written)
    if squared is None:
        return None
    unit, power = squared
    is_weight = power == -2 and _WEIGHT.search(name)
    if is_weight or _VARIANCE.search(Label(name).words):
        return Label(name, unit, written, unit_power=power)
    return None


def _as_quantity(text: str) -> Label:
    name, written = _split(text, _is_unit)
    unit = parse_unit(written) if _is_unit(written, common_only=False) else None
    # "dex" is what astropy makes of a journal's [-], the logarithm of a pure number.
    is_logarithm = written in ("dex", "dex(1)") or _LOGARITHM.fullmatch(name)
    base = base_of(name) if is_logarithm else 0.0

    may_be_redshift = unit is None or unit == Unit("redshift")
    if _REDSHIFT.fullmatch(text) or (may_be_redshift and _REDSHIFT.fullmatch(name)):
        return Label(name, Unit("redshift", text="z").logarithmic(base), base=base)
    if written == "A" and name.lower().startswith(("wave", "awav", "lam", "λ")):
        unit = parse_unit("Angstrom")
    if unit is None:
        return Label(name, None, written, base)
    if unit.kind == "redshift" and name:
        return Label(text)  # T(z) and T_z are functions of redshift
    if unit.is_kelvin and _THERMODYNAMIC.search(name):
        unit = replace(unit, kind="thermodynamic temperature")
    elif unit.is_kelvin and _OF_THE_CMB.search(name):
        unit = replace(unit, ambiguity="a CMB temperature may be thermodynamic or linearised")
    return Label(name, unit.logarithmic(base), written, unit.base or base)


def _split(text: str, is_unit: Callable[[str, bool], bool]) -> tuple[str, str]:
    """The name, and the text of the unit or "".

    What stands in square brackets is taken for a unit even if it is unknown. The second argument of
    `is_unit` asks for a common unit only, where the text may as well be a word of the name.
    """
    if brackets := _BRACKETS.fullmatch(text):
        written = (brackets["square"] or brackets["round"]).strip()
        if brackets["square"] or is_unit(written, False):
            return brackets["name"], written
    # One letter alone, such as K or m, is as likely a name.
    if len(text) > 1 and is_unit(text, True):
        return "", text
    for gap in _BEFORE_UNIT.finditer(text):
        written = text[gap.end() :]
        common_only = "/" not in written and "in" not in gap[0]
        is_subscript = len(written) == 1 and written != "K" and gap[0].strip() not in ("in", "/")
        name = text[: gap.start()]
        is_after_its_prefix = gap[0] == " " and re.search(r" [mMuµμ]$", name)  # as in "T m K"
        if not (is_subscript or is_after_its_prefix) and is_unit(written, common_only):
            return name, written
    return text, ""


def _is_unit(text: str, common_only: bool) -> bool:
    """Whether it is a unit whose factor, if any, is a power of ten: "T (21 cm)" has none."""
    if parse_unit(text, common_only) is None:
        return False
    factor = re.match(r"[1-9][\d.]*(?![\d.^*+/-])", text)
    if factor is None:
        return True
    digits = factor[0].replace(".", "")
    return math.log10(float(digits)).is_integer()
