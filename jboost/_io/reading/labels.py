"""What a column's heading says of its unit and its part in the table."""

import functools
import math
import re
from dataclasses import dataclass, replace

from jboost._io.reading.units import Unit, parse_unit

_BRACKETS = re.compile(r"(.*?)\s*(?:\[([^\[\]]+)\]|\(((?:[^()]|\([^()]*\))+)\))")
_LOGARITHM = re.compile(r"(?:log_?10|log|lg)(?:\s*\((.+)\)|[ _](.+))", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r" in | ?/ ?|[_ ,]+")

_REDSHIFT = re.compile(r"(?:red_?shifts?|zs?)(?: \(?z\)?| \(?redshift\)?)?", re.IGNORECASE)
_AXIS = re.compile(r"(?:freq|wavel|waven|lambda|energy|(?:nu|ν|λ)$)", re.IGNORECASE)
_ERROR = re.compile(
    r"(?:^|[\W_\d])(?:sigma|σ|std(?:dev)?|unc(?:ertaint(?:y|ies))?)(?:$|[\W_])"
    r"|err(?:ors?)?(?:$|[\W_])|^e_",
    re.IGNORECASE,
)
# What is left of an error's name without these is what it is the error of.
_OF_ERRORS = re.compile(
    r"^e_|1[ _-]?(?:sigma|σ)|err(?:ors?)?(?![a-z])|(?<![a-z])(?:sigma|σ|std(?:dev)?|dev|standard"
    r"|unc(?:ertaint(?:y|ies))?|stat|total|rms|bar|of|on|in)(?![a-z])",
    re.IGNORECASE,
)
_WEIGHT = re.compile(r"(?:weights?|wg?ts?)", re.IGNORECASE)
_VALUE = re.compile(
    r"(?:d|delta|δ|Δ)?[ _]?(?:t[ _]?(?:b|a|ant|21|sky|rj)?$"
    r"|i[ _]?(?:nu|ν)$|temp|intens|signal|bright|spectr)",
    re.IGNORECASE,
)
# The temperatures that 21-cm codes write beside the signal.
_OF_THE_GAS = re.compile(r"t[ _]?(?:k|kin|gas|igm|s|spin)", re.IGNORECASE)
_THERMODYNAMIC = re.compile(r"thermodynamic|(?:^|[\W_])d?t_?th(?:ermo?)?(?:$|[\W_])", re.IGNORECASE)
_OF_CMB = re.compile(r"(?:^|[\W_])d?t?_?cmb$|lineari[sz]ed", re.IGNORECASE)


@dataclass(frozen=True)
class Label:
    """A heading taken apart. `written` is what stood where a unit goes, known or not."""

    name: str
    unit: Unit | None = None
    written: str = ""
    log10: bool = False

    @property
    def is_axis(self) -> bool:
        if self.is_error:
            return False
        return self.unit.is_axis if self.unit else bool(_AXIS.match(self.name))

    @property
    def is_error(self) -> bool:
        return bool(_ERROR.search(self.name))

    @property
    def subject(self) -> str:
        """The name with no marks and no words for an error: "tb" for both T_b and e_Tb."""
        return re.sub(r"[\W_]", "", _OF_ERRORS.sub("", self.name)).casefold()

    @property
    def stem(self) -> str:
        """The name's first letters, which the columns of a family share: SD_tot and SD[y]."""
        return re.split(r"[\W\d_]", self.name)[0]

    @property
    def is_weight(self) -> bool:
        return bool(_WEIGHT.fullmatch(self.name))

    @property
    def is_of_the_gas(self) -> bool:
        return bool(_OF_THE_GAS.fullmatch(self.name))

    @property
    def is_value(self) -> bool:
        if self.is_error:
            return False
        return not self.unit.is_axis if self.unit else bool(_VALUE.match(self.name))


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]".strip() if unit.strip("- ") else name


@functools.lru_cache(maxsize=1024)
def parse_label(heading: str) -> Label:
    """Reads `T [mK]`, `T (mK)`, `T/mK`, `T_mK`, `T in mK`, `mK`, `z` and `log10(nu/GHz)`."""
    text = " ".join(heading[-400:].split()).replace("（", "(").replace("）", ")")
    if logarithm := _LOGARITHM.fullmatch(text):
        inner = parse_label(logarithm[1] or logarithm[2])
        if inner.unit or not text.endswith(")") or text.count("(") == 1:
            return replace(inner, log10=True, unit=inner.unit and _logarithmic(inner.unit))
    name, written, unit = _split(text)
    if _REDSHIFT.fullmatch(text) or (unit is None and _REDSHIFT.fullmatch(name)):
        return Label(name, parse_unit("z"))
    if unit and unit.kind == "redshift" and name:
        return Label(text)  # T(z) and T_z are functions of redshift
    log10 = bool(_LOGARITHM.fullmatch(name))
    if unit and unit.kind == "antenna temperature" and "_" not in unit.text:
        if _THERMODYNAMIC.search(name):
            unit = replace(unit, kind="thermodynamic temperature")
        elif _OF_CMB.search(name):
            unit = replace(unit, ambiguity="a CMB temperature may be thermodynamic or linearised")
    return Label(name, _logarithmic(unit) if unit and log10 else unit, written, log10)


def parse_upper_case_label(heading: str) -> Label:
    """A heading of a header wholly in capitals, where MK cannot be told from mK."""
    label = parse_label(re.sub(r"(?<![A-Z])MK", "mK", heading))
    if label.unit is None or "mK" not in label.written:
        return parse_label(heading)
    remark = f"the header is wholly in capitals, so its MK is read as {label.unit.text}"
    return replace(label, unit=replace(label.unit, remark=remark))


def _logarithmic(unit: Unit) -> Unit:
    return unit if unit.log10 else replace(unit, log10=True, text=f"log10({unit.text})")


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
