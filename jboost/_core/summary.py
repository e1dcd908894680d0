"""A result in words, for `Result.summary` and for the command line."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jboost._inputs.axis import Axis
from jboost._support.arrays import Flags, Floats, Integers
from jboost._support.errors import Option, Part
from jboost._support.showing import frequency_unit, unit_symbol
from jboost.methods._auto import Auto
from jboost.methods._base import Method

# A multipole is supported if σ is typically under this fraction of its size.
_LARGEST_SUPPORTED_ERROR = 0.5
# A line names at most this many ranges of frequency, and counts the rest.
_MOST_RANGES = 4
# A line names at most this many breaks or tables, and counts the rest.
_MOST_NAMED = 20

# Turns an option into text: `r_err=` in Python, and `--r-err` on the command line.
Spelling = Callable[[Part], str]


class Summarised(Protocol):
    """What a summary reads of a `Result`, whose module imports this one."""

    nu: Array
    delta_a: Array
    sigma: Array | None
    valid: Array
    method: Method
    quantity: str
    _missed: Array | None

    @property
    def unit(self) -> str: ...

    def _axis(self) -> Axis | None: ...


class Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def summary(result: Summarised) -> Text:
    """Everything that the command line says of a result, its warnings included."""
    batch = result.valid.shape[:-1]
    if not batch:
        lines = describe_table(result)
        if lost := lost_signal(result):
            lines.append(lost)
        if result._missed is not None and result._missed:
            lines.append("the frozen fit misses this table by more than its noise: fit it afresh")
        return Text("\n".join(lines))

    indices = [", ".join(map(str, index)) for index in np.ndindex(batch)]
    tally = Tally()
    tally.add(result, [f"[{index}]" for index in indices])
    heading = f"{math.prod(batch)} table(s) of {_grid(result)}; {_settings(result)}"
    return Text("\n".join([heading, *tally.lines()]))


def describe_table(
    result: Summarised, notes: Sequence[str] = (), spell: Spelling = str
) -> list[str]:
    """The summary of one table, line by line. `notes` say what the reader did to its rows."""
    signal = _Signal.of(result)
    axis = result._axis()
    method = result.method

    rows = ", ".join([_grid(result), *notes, f"{signal.valid.sum()} valid"])
    lines = [f"{rows}; {_settings(result)}"]
    if not signal.valid.all():
        lines.append(f"not valid: {_ranges(signal.nu, ~signal.valid, axis)}")
    if (breaks := breaks_of(method)).size:
        lines.append(f"breaks: {_break_list(breaks, axis)}")
    # A fit from a file of version 1 says nothing of the errors that it found.
    if isinstance(method, Auto) and method.white is not None:
        lines.append(f"errors: {_errors(method, axis)}")
        if np.any(method.doubt):
            lines.append(f"ambiguous: {_ambiguity(method, axis)}; {_how_to_settle(spell)}")
    if signal.relative_errors is not None:
        lines += _significance(signal, signal.relative_errors)
    return lines


def lost_signal(result: Summarised) -> str | None:
    """The warning that is due if one table's strongest signal is not valid."""
    signal = _Signal.of(result)
    if not signal.loses_its_peak():
        return None
    peak = signal.nu[np.argmax(signal.strength)]
    return (
        f"the strongest signal, around {_span(peak, peak, result._axis())}, is on rows that are "
        "not valid: give a table that is finer or wider there"
    )


def breaks_of(method: Method) -> Floats:
    """The breaks of a method, over all the tables that it was fitted to, in Hz and ascending."""
    breaks = getattr(method, "breaks", None)
    places = np.asarray([] if breaks is None else breaks, np.float64)
    return np.unique(places[np.isfinite(places)])


class Tally:
    """The summary of many tables, which may come a few at a time."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        # How many tables support each number of multipoles.
        self._supported: Counter[int] = Counter()
        self._missed: list[str] = []
        self._breaks: Floats = np.empty(0)
        self._axis: Axis | None = None

    def add(self, result: Summarised, names: Sequence[str]) -> None:
        """Count one table or a batch. `names` has an entry for each table."""
        signal = _Signal.of(result)
        method = result.method
        counts = self._counts
        self._axis = self._axis or result._axis()

        counts["tables"] += len(names)
        counts["rows"] += signal.valid.size
        counts["valid"] += int(signal.valid.sum())
        counts["lost"] += int(signal.loses_its_peak().sum())
        if signal.relative_errors is not None:
            self._supported.update(signal.supported().ravel().tolist())
        if result._missed is not None:
            self._missed += compress(names, np.asarray(result._missed).ravel())
        self._add_breaks(method, len(names))

        if not isinstance(method, Auto):
            return
        if not method._batch_shape():
            # A file from before version 4 does not say which tables its shared fit missed.
            counts["frozen"] += 0 if result._missed is None else len(names)
        elif method.white is not None:
            counts["fits"] += math.prod(method._batch_shape())
            counts["with artefacts"] += int(np.asarray(method.artefacts).any(-1).sum())
            counts["ambiguous"] += int(np.asarray(method.doubt).any(-1).sum())

    def _add_breaks(self, method: Method, tables: int) -> None:
        breaks = breaks_of(method)
        if not breaks.size:
            return
        self._breaks = np.union1d(self._breaks, breaks)
        has_breaks = np.isfinite(np.asarray(getattr(method, "breaks", None))).any(-1)
        tables_to_a_fit = tables // has_breaks.size
        self._counts["with breaks"] += tables_to_a_fit * int(has_breaks.sum())

    def lines(self, spell: Spelling = str) -> list[str]:
        counts = self._counts
        if not counts["rows"]:
            return []
        lines = [f"{counts['valid'] / counts['rows']:.0%} of the rows are valid"]
        if counts["lost"]:
            lines.append(f"the strongest signal is not valid in {counts['lost']} table(s)")
        if self._breaks.size:
            lines.append(f"breaks in {counts['with breaks']} table(s): {self._where_breaks_lie()}")
        if counts["frozen"] or self._missed:
            lines.append(self._misses())
        if counts["fits"]:
            with_artefacts = f"{counts['with artefacts']} of {counts['fits']} tables"
            lines.append(f"errors: artefacts in {with_artefacts}")
        if counts["ambiguous"]:
            wiggles = f"wiggles in {counts['ambiguous']} may be real or not"
            lines.append(f"ambiguous: {wiggles}; {_how_to_settle(spell)}")
        if self._supported:
            best_first = sorted(self._supported.items(), reverse=True)
            each = [f"{_highest_ell(known)} in {tables}" for known, tables in best_first]
            lines.append(f"highest ℓ that the tables support: {', '.join(each)}")
        return lines

    def _where_breaks_lie(self) -> str:
        if self._breaks.size <= _MOST_RANGES:
            return _break_list(self._breaks, self._axis)
        return f"from {_span(self._breaks[0], self._breaks[-1], self._axis)}"

    def _misses(self) -> str:
        line = f"the method does not suit {len(self._missed)} of {self._counts['tables']} tables"
        if not self._missed:
            return line
        remedy = "they are not valid where it misses them: fit them afresh, or pool more"
        return f"{line}: {_listing(self._missed)}; {remedy}"


class _Signal(NamedTuple):
    """A result by rising frequency. Every array but `nu` has the batch's axes, if there are any.

    Attributes:
        nu: the frequencies in Hz.
        valid: the result's.
        strength: the size of the monopole, without its outliers.
        relative_errors: σ divided by the size of Δa_ℓ0, if the method gives σ.
    """

    nu: Floats
    valid: Flags
    strength: Floats
    relative_errors: Floats | None

    @classmethod
    def of(cls, result: Summarised) -> "_Signal":
        nu = np.asarray(result.nu)
        rising = np.argsort(nu)
        size: Floats = np.abs(np.asarray(result.delta_a))
        relative_errors = None
        if result.sigma is not None:
            sigma = np.asarray(result.sigma)
            with np.errstate(all="ignore"):
                ratio = np.where(sigma == 0, 0, sigma / size)
            # A result from `jit` may hold NaN on rows that are not valid.
            relative_errors = np.where(np.isnan(ratio), np.inf, ratio)[..., rising]
        monopole = np.nan_to_num(size[..., 0, rising], nan=0, posinf=0)
        return cls(
            nu=nu[rising],
            valid=np.asarray(result.valid)[..., rising],
            strength=_running_median_of_5(monopole),
            relative_errors=relative_errors,
        )

    def loses_its_peak(self) -> Flags:
        """Whether each table's strongest signal is on rows that are not valid.

        That is so if the peak is invalid between valid rows. Every power law peaks at an end,
        which is never valid, so a peak there counts only if over half of the signal is lost.
        """
        rows = np.arange(len(self.nu))
        peak = self.strength.argmax(-1)[..., None]
        valid_below = (self.valid & (rows < peak)).any(-1)
        valid_at = (self.valid & (rows == peak)).any(-1)
        valid_above = (self.valid & (rows > peak)).any(-1)
        peak_is_in_a_hole = valid_below & valid_above & ~valid_at

        lost = self.strength.sum(-1, where=~self.valid)
        most_is_lost = (lost > self.strength.sum(-1) / 2) & self.valid.any(-1)
        return np.asarray(peak_is_in_a_hole | most_is_lost)

    def weights(self) -> Floats:
        """The weight of each row in the median of the relative errors.

        It is the monopole's size on the valid rows, so that the tails, which have no signal, do
        not decide the median. The size of the multipole itself would hand the median to the spikes
        that a table's small kinks leave at high ℓ.
        """
        counted = self.valid | ~self.valid.any(-1, keepdims=True)
        return np.where(counted, self.strength + np.finfo(float).tiny, 0)

    def supported(self) -> Integers:
        """How many multipoles each table supports, from ℓ = 0 up to the first that it does not."""
        assert self.relative_errors is not None
        weights = self.weights()
        is_precise = self.relative_errors < _LARGEST_SUPPORTED_ERROR
        precise_weight = np.einsum("...ln,...n->...l", is_precise, weights)
        is_supported = precise_weight >= weights.sum(-1, keepdims=True) / 2
        return np.asarray(np.logical_and.accumulate(is_supported, axis=-1).sum(-1))


def _running_median_of_5(values: Floats) -> Floats:
    """By comparisons alone, which is many times quicker than sorting each window.

    The median of five values is the centre's, clipped to lie between the middle two of the others.
    """
    rows = np.arange(values.shape[-1])
    a, b, c, d = (values.take(rows + shift, axis=-1, mode="clip") for shift in (-2, -1, 1, 2))
    one_middle = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other_middle = np.minimum(np.maximum(a, b), np.maximum(c, d))
    low = np.minimum(one_middle, other_middle)
    high = np.maximum(one_middle, other_middle)
    return np.clip(values, low, high)


def _grid(result: Summarised) -> str:
    nu = np.asarray(result.nu)
    span = _span(nu.min(), nu.max(), result._axis())
    return f"1 row at {span}" if len(nu) == 1 else f"{len(nu)} rows from {span}"


def _settings(result: Summarised) -> str:
    return f"{type(result.method).__name__}; {result.quantity} [{result.unit}]"


def _errors(fit: Auto, axis: Axis | None) -> str:
    """What a fit took the table's errors to be."""

    def size(error: float) -> str:
        if fit.logarithmic:
            return f"{error:.2g} of the value"
        return f"{error:.2g} K ({error / float(fit.scale):.2g} of the peak)"

    typical = size(float(np.median(np.asarray(fit.noise))))
    if fit.r_err or fit.a_err:
        return f"as stated, and typically {typical} in the fit"

    has_artefacts = np.asarray(fit.artefacts) > 0
    if has_artefacts.any() and fit.residual is not None:
        rms = np.sqrt(np.mean(np.asarray(fit.residual)[has_artefacts] ** 2))
        where = _ranges(np.asarray(fit.nu), has_artefacts, axis)
        return f"not white; artefacts of {size(rms)} rms at {where}"
    return f"{'white' if fit.white else 'not white'}, typically {typical}"


def _ambiguity(fit: Auto, axis: Axis | None) -> str:
    doubt = np.asarray(fit.doubt)
    where = _ranges(np.asarray(fit.nu), doubt != 0, axis)
    if doubt.min() < 0:
        return f"wiggles at {where} were kept as real, but may be errors"
    return f"wiggles at {where} were taken for errors, but may be real"


def _how_to_settle(spell: Spelling) -> str:
    return f"σ allows for both, and {spell(Option('r_err'))} settles it"


def _significance(signal: _Signal, relative_errors: Floats) -> list[str]:
    """The typical relative error of each multipole, and the highest ℓ that is known."""
    weights = signal.weights()
    typical = np.quantile(relative_errors, 0.5, axis=1, weights=weights, method="inverted_cdf")
    known = int(signal.supported())
    if known == 0:
        remark = "(even the monopole is within its errors)"
    elif known == len(typical):
        remark = "(all that were asked for)"
    else:
        remark = f"(ℓ ≥ {known} is not known)"
    if known and signal.loses_its_peak():
        remark += ", but not where its signal is strongest"
    return [
        "ℓ       " + "".join(f"{ell:>9}" for ell in range(len(typical))),
        "σ/signal" + "".join(f"{ratio:>9.2g}" for ratio in typical),
        f"highest ℓ that the table supports: {_highest_ell(known)} {remark}",
    ]


def _highest_ell(known: int) -> str:
    return str(known - 1) if known else "none"


def _listing(names: Sequence[str]) -> str:
    named = ", ".join(names[:_MOST_NAMED])
    rest = len(names) - _MOST_NAMED
    return f"{named} and {rest} more" if rest > 0 else named


def _break_list(breaks: Floats, axis: Axis | None) -> str:
    """With enough digits to be given back as `breaks`."""
    in_order = breaks[::-1] if _falls(axis) else breaks
    return _listing([_span(nu, nu, axis, digits=6) for nu in in_order])


def _ranges(nu: Floats, flags: Flags, axis: Axis | None) -> str:
    """The longest runs of flagged rows, in order along the axis. `nu` must be ascending."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    runs = [range(start, stop) for start, stop in edges.reshape(-1, 2)]
    longest = sorted(runs, key=len, reverse=True)[:_MOST_RANGES]
    longest.sort(key=min, reverse=_falls(axis))

    named = ", ".join(_span(nu[run[0]], nu[run[-1]], axis) for run in longest)
    rest = len(runs) - len(longest)
    return f"{named} and {rest} shorter range(s)" if rest else named


def _falls(axis: Axis | None) -> bool:
    """Whether the coordinate that a summary names first falls as the frequency rises."""
    return axis is not None and axis.kind == "wavelength"


def _span(low: float, high: float, axis: Axis | None, digits: int = 4) -> str:
    """A range of frequencies in the table's own unit. A redshift follows its frequency."""
    if axis is None or axis.unit == "Hz":
        return _span_in_hertz(low, high, digits)
    first, last = axis.from_hertz([low, high])
    if axis.kind == "redshift":
        # Rounded, or z = 0 would show what rounding left of it.
        redshifts = _between(round(first, 12) + 0.0, round(last, 12) + 0.0, digits)
        return f"{_span_in_hertz(low, high, digits)} (z = {redshifts})"
    return f"{_between(min(first, last), max(first, last), digits)} {unit_symbol(axis.unit)}"


def _span_in_hertz(low: float, high: float, digits: int) -> str:
    """Each end in the multiple of Hz that suits it."""
    low_unit, low_size = frequency_unit(low)
    high_unit, high_size = frequency_unit(high)
    if low_unit == high_unit:
        return f"{_between(low / low_size, high / high_size, digits)} {high_unit}"
    return f"{low / low_size:.{digits}g} {low_unit} to {high / high_size:.{digits}g} {high_unit}"


def _between(first: float, last: float, digits: int) -> str:
    """Two numbers, with more than `digits` digits if it takes that to tell them apart."""
    for precision in range(digits, 16):
        if f"{first:.{precision}g}" != f"{last:.{precision}g}":
            return f"{first:.{precision}g} to {last:.{precision}g}"
    return f"{first:.{digits}g}"
