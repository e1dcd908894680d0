"""What a column's heading says of its unit and its part in the table."""

import functools
import math
import re
from dataclasses import dataclass, replace

from jboost._io.reading.units import Unit, base_of, parse_unit

_BRACKETS = re.compile(r"(.*?)\s*(?:\[([^\[\]]+)\]|\(((?:[^()]|\([^()]*\))+)\))")
_LOGARITHM = re.compile(
    r"(?i)(?:log_?10|log|lg|ln)(?:\s*\((.+)\)|(?:[ _]|(?=[tiez]\b|t[_b2]|nu|lam|wave|f))(.+))"
)
# A footnote's mark: ^a, $^{a,b}$, (a), a raised letter, a star or a dagger. ^2 may be a power.
_FOOTNOTE = re.compile(
    r"(?:\$?\^\{?(?:\\rm )?(?:[a-z](?:,[a-z])*|\*|\\(?:d?dag(?:ger)?|ast|star))\}?\$?"
    r"|\\(?:tablenotemark|tablefootmark|tnote|textsuperscript)\{\w+\}| ?[(\[][a-f][)\]]"
    r"|(?<=\S)[*†‡§ᵃᵇᶜᵈᵉᶠ]+|(?<=[)\]])(?:\$?\^\{?[13-9]\}?\$?|[¹³⁴-⁹])"
    r"|(?:(?<=[a-z]{3}[yeht])|(?<=rror))(?:\$?\^\{?\d\}?\$?|[¹²³]))(?=\s*(?:$|[(\[]))"
)
_WIDE = str.maketrans("（）", "()")
_BEFORE_UNIT = re.compile(r" in | ?/ ?|[_ ,]+")

_REDSHIFT = re.compile(r"(?:red_?shifts?|zs?)(?: \(?z\)?| \(?redshift\)?)?", re.I)
_AXIS = re.compile(r"(?:freq|wavel|waven|lambda|energy(?!.?(?:dens|flux))|(?:nu|ν|λ)$)", re.I)
# Names that only suggest an axis, as node_redshifts and obs_freq do, or that say nothing.
_HINTS = {
    "axis?": r"(?i)\w*(?:red_?shift|freq|wavel)\w*|(?:z|nu|ν|lam|wave|wl)_?(?:s|arr|grid|list)?",
    "x": r"(?i)x|f|v|e|axis|grid|(?:z|nu|ν|lam|wave|wl)(?:_\w*|z|obs|val\w*|array)",
    "blank": r"(?i)(?:arr_|col(?:umn)?[ _]?|[cfv])\d+|(?:z = )?[-+.\de]*\d|",
}
_ERROR = re.compile(
    r"(?i)(?:^|[\W_\d])(?:sigma|σ|std(?:dev)?|unc(?:ertaint(?:y|ies))?)(?:$|[\W_])"
    r"|err(?:ors?)?(?:$|[\W_])|^e_"
)
# What is left of an error's name without these is what it is the error of.
_OF_ERRORS = re.compile(
    r"(?i)^e_|1[ _-]?(?:sigma|σ)|err(?:ors?)?(?![a-z])|(?<![a-z])(?:sigma|σ|std(?:dev)?|dev"
    r"|standard|unc(?:ertaint(?:y|ies))?|stat|total|rms|bar|of|on|in)(?![a-z])"
)
_WEIGHT = re.compile(r"(?:weights?|wg?ts?)", re.I)
_VALUE = re.compile(
    r"(?i)(?:d|delta|δ|Δ)?[ _]?(?:t[ _]?(?:b|a|ant|21|sky|rj)?$"
    r"|i[ _]?(?:nu|ν)$|temp|intens|signal|bright|spectr)"
)
_OF_A_SPECTRUM = re.compile(
    r"(?:^|_)(?:d?t_?(?:b|21\w*)|signals?|brightness|temp(?:erature)?|flux|intensity|spectrum)"
    r"(?:_|$)|^(?:y|t|data|values?|nu_?i_?nu)$"
)
# What codes write beside a spectrum. These patterns see a name as words_in_lower_case.
_OF_THE_GAS = re.compile(r"^t_?(?:k|s|e|kin|vir)(?:_|$)|(?:^|_)t?(?:gas|igm|spin|kinetic)(?:_|$)")
_OTHER_QUANTITY = re.compile(
    r"(?:^|_)(?:x_?(?:e|i|he?_?i*|a|alpha)|q_?hii|f_?(?:star|esc|coll)|j_?(?:21|a|alpha|lw|lya)"
    r"|z_re(?:ion)?|tau\d*|sfrd?|gamma_?12|frac(?:tion)?|(?:re)?ioni[sz][a-z]+|optical_depth|n_[eh]"
    r"|overdensity|velocity|distances?|free_path|spectral_index|param(?:eter)?s?)(?:_|$)"
    r"|(?:^|_)(?:(?<=_)rate|time|age|lst|flags?|mask|snr|bnds|bounds|(?:band)?width|resolution)$"
    r"|^(?:mass|density)$"
)
SIGNAL = re.compile(r"(?i)(?<![a-z])(?:d|delta_?)?t_?(?:b|21)|signal|brightness|^.*(?:=|\d\.\d)")
# Temperatures that are a spectrum only if nothing else is.
SECONDARY = re.compile(r"[Tt]_?(?i:cmb|gamma|γ|r|rad|radio|sys|rcv|noise)$")
_THERMODYNAMIC = re.compile(r"thermodynamic|(?:^|[\W_])d?t_?th(?:ermo?)?(?:$|[\W_])", re.I)
_OF_CMB = re.compile(r"(?:^|[\W_])d?t?_?cmb$|lineari[sz]ed", re.I)


@dataclass(frozen=True)
class Label:
    """A heading taken apart. `written` is what stood where a unit goes, known or not."""

    name: str
    unit: Unit | None = None
    written: str = ""
    base: float = 0.0  # of its logarithm

    @functools.cached_property
    def role(self) -> str:
        """What the name and the unit make of the column. A role with "?" is only a hint."""
        name, unit = self.name, self.unit
        words = re.sub(r"[^\w=.]+|(?<=[a-z]{2})(?=[A-Z])", "_", name).strip("_").lower()
        if _ERROR.search(name):
            return "error"
        if _WEIGHT.fullmatch(name):
            return "weight"
        # cm-3 alone is as likely the gas's density as the photons'.
        has_value_unit = unit and not unit.is_axis and "photons" not in unit.remark
        if not SIGNAL.match(words) and (
            (_OF_THE_GAS.search(words) and (not unit or unit.is_kelvin))
            or (_OTHER_QUANTITY.search(words) and not has_value_unit)
        ):
            return "other"
        if unit.is_axis if unit else _AXIS.match(name):
            return "axis"
        if has_value_unit or (_VALUE.match(name) and name != "t"):  # which is as likely a time
            return "value"
        if _OF_A_SPECTRUM.search(words):
            return "value?"
        return next((role for role in _HINTS if re.fullmatch(_HINTS[role], name)), "unknown")

    @property
    def is_redshift(self) -> bool:
        is_named = bool(re.search("(?i)^z|red_?shift", self.name))
        return self.unit.is_redshift if self.unit else is_named

    @property
    def names_an_axis(self) -> bool:
        """Whether the name does so without the unit, which a rate or a distance has too."""
        return self.is_redshift or Label(self.name).role in ("axis", "axis?", "x", "blank")

    @property
    def subject(self) -> str:
        """The name with no marks and no words for an error: "tb" for both T_b and e_Tb."""
        return re.sub(r"[\W_]", "", _OF_ERRORS.sub("", self.name)).casefold()

    @property
    def stem(self) -> str:
        """The name's first letters, which the columns of a family share: SD_tot and SD[y]."""
        return re.split(r"[\W\d_]", self.name)[0]


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]".strip() if unit.strip("- ") else name


def without_footnotes(heading: str) -> str:
    return _FOOTNOTE.sub("", heading) or heading


@functools.lru_cache(maxsize=1024)
def parse_label(heading: str) -> Label:
    """Reads `T [mK]`, `T (mK)`, `T/mK`, `T_mK`, `T in mK`, `mK`, `z` and `log10(nu/GHz)`."""
    text = without_footnotes(" ".join(heading[-400:].split()).translate(_WIDE))
    if logarithm := _LOGARITHM.fullmatch(text):
        inner = parse_label(logarithm[1] or logarithm[2])
        if inner.unit or not text.endswith(")") or text.count("(") == 1:
            base = base_of(text)
            return replace(inner, base=base, unit=inner.unit and inner.unit.logarithmic(base))
    name, written, unit = _split(text)
    # "dex" is what astropy makes of a journal's [-], the logarithm of a pure number.
    base = base_of(name) if written in ("dex", "dex(1)") or _LOGARITHM.fullmatch(name) else 0.0
    if _REDSHIFT.fullmatch(text) or (unit is None and _REDSHIFT.fullmatch(name)):
        return Label(name, Unit("redshift", text="z").logarithmic(base), base=base)
    if written == "A" and name.lower().startswith(("wave", "awav", "lam", "λ")):
        unit = parse_unit("Angstrom")
    if unit and unit.kind == "redshift" and name:
        return Label(text)  # T(z) and T_z are functions of redshift
    if unit and unit.is_kelvin:
        if _THERMODYNAMIC.search(name):
            unit = replace(unit, kind="thermodynamic temperature")
        elif _OF_CMB.search(name):
            unit = replace(unit, ambiguity="a CMB temperature may be thermodynamic or linearised")
    return Label(name, unit and unit.logarithmic(base), written, (unit and unit.base) or base)


def parse_upper_case_label(heading: str) -> Label:
    """A heading of a header wholly in capitals, where MK cannot be told from mK."""
    label = parse_label(re.sub(r"(?<![A-Z])MK", "mK", heading))
    if label.unit is None or "mK" not in label.written:
        return parse_label(heading)
    remark = f"the header is wholly in capitals, so its MK is read as {label.unit.text}"
    return replace(label, unit=replace(label.unit, remark=remark))


def _split(text: str) -> tuple[str, str, Unit | None]:
    if brackets := _BRACKETS.fullmatch(text):
        written = (brackets[2] or brackets[3]).strip()
        unit = _plain_unit(written, common_only=False)
        if unit or brackets[2]:
            return brackets[1], written, unit
    # One letter alone, such as K or m, is as likely a name.
    if len(text) > 1 and (unit := _plain_unit(text, common_only=True)):
        return "", text, unit
    for gap in _BEFORE_UNIT.finditer(text):
        written = text[gap.end() :]
        unit = _plain_unit(written, common_only="/" not in written and "in" not in gap[0])
        if unit and (len(written) > 1 or written == "K" or gap[0].strip() in ("in", "/")):
            return text[: gap.start()], written, unit
    return text, "", None


def _plain_unit(text: str, common_only: bool) -> Unit | None:
    """A unit whose factor, if any, is a power of ten: the 21 cm of "T (21 cm)" is none."""
    unit = parse_unit(text, common_only)
    if unit and (factor := re.match(r"[1-9][\d.]*(?![\d.^*+/-])", text)):
        digits = factor[0].replace(".", "")
        return unit if math.log10(float(digits)).is_integer() else None
    return unit
