"""What a run says of its results."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jboost._core.result import Result, own_fits
from jboost._physics.quantities import frequency_unit
from jboost._support.arrays import Flags, Floats, Integers
from jboost._support.errors import warn
from jboost.methods import Auto

# A multipole counts as supported where the signal typically stands two σ clear.
_LARGEST_SUPPORTED = 0.5
_MOST_RANGES = 4
_SETTLE = "σ allows for both, and --r-err settles it"


class _Tables(NamedTuple):
    """A result by rising frequency. Every array but `nu` has the batch's axes, if there are any."""

    nu: Floats
    valid: Flags
    strength: Floats  # the monopole's size, without its outliers
    ratios: Floats | None  # σ/|Δa_ℓ0|

    @staticmethod
    def of(result: Result) -> "_Tables":
        rising = np.argsort(result.nu)
        size: Floats = np.abs(result.delta_a)
        with np.errstate(all="ignore"):
            ratios = None if result.sigma is None else np.fmax(result.sigma / size, 0)[..., rising]
        valid, strength = np.asarray(result.valid)[..., rising], _median_of_5(size[..., 0, rising])
        return _Tables(np.asarray(result.nu)[rising], valid, strength, ratios)

    def lose_their_peak(self) -> Flags:
        """Every power law peaks at an end, so there it takes half of the signal to count."""
        rows, peak = np.arange(len(self.nu)), self.strength.argmax(-1)[..., None]
        below, at, above = (
            (self.valid & side).any(-1) for side in (rows < peak, rows == peak, rows > peak)
        )
        most = self.strength.sum(-1, where=~self.valid) > self.strength.sum(-1) / 2
        return np.asarray(below & above & ~at | most & self.valid.any(-1))

    def weights(self) -> Floats:
        """For the median of `ratios` over the valid rows.

        The monopole keeps the tails, where there is no signal, from deciding it. The ℓ itself
        would hand it to the spikes that a table's small kinks leave at high ℓ.
        """
        rows = self.valid | ~self.valid.any(-1, keepdims=True)
        return np.where(rows, self.strength + np.finfo(float).tiny, 0)

    def supported(self) -> Integers:
        """How many multipoles are known, from ℓ = 0 on."""
        assert self.ratios is not None
        weights = self.weights()
        good = np.einsum("...ln,...n->...l", self.ratios < _LARGEST_SUPPORTED, weights)
        return np.asarray(np.cumprod(2 * good >= weights.sum(-1, keepdims=True), axis=-1).sum(-1))


def _median_of_5(values: Floats) -> Floats:
    """A running median by comparisons, which is many times quicker than sorting each window."""
    rows = np.arange(values.shape[-1])
    a, b, c, d = (values.take(rows + shift, axis=-1, mode="clip") for shift in (-2, -1, 1, 2))
    inner = (
        np.maximum(np.minimum(a, b), np.minimum(c, d)),
        np.minimum(np.maximum(a, b), np.maximum(c, d)),
    )
    return np.clip(values, np.minimum(*inner), np.maximum(*inner))


def describe(result: Result, notes: list[str]) -> list[str]:
    """What a run says of one table. It warns if the strongest signal is not valid."""
    table, fit = _Tables.of(result), result.method
    if table.lose_their_peak():
        peak = " ".join(_with_unit(table.nu[np.argmax(table.strength)]))
        warn(
            f"the strongest signal, around {peak}, is on rows that are not valid: "
            "give a table that is finer or wider there"
        )
    span = "1 row at" if len(table.nu) == 1 else f"{len(table.nu)} rows from {table.nu[0]:.4g} to"
    rows = [f"{span} {table.nu[-1]:.4g} Hz", *notes]
    how = f"{type(result.method).__name__}; {result.quantity} [{result.unit}]"
    lines = [f"{', '.join(rows)}, {table.valid.sum()} valid; {how}"]
    lines += [] if table.valid.all() else [f"not valid: {_ranges(table.nu, ~table.valid)}"]
    lines += _findings(fit) if isinstance(fit, Auto) and fit.white is not None else []
    return lines + ([] if table.ratios is None else _trust(table, table.ratios))


def _findings(fit: Auto) -> list[str]:
    nu, noise, found = np.asarray(fit.nu), np.asarray(fit.noise), np.asarray(fit.artefacts) > 0

    def size(error: float) -> str:
        if fit.logarithmic:
            return f"{error:.2g} of the value"
        return f"{error:.2g} K ({error / fit.scale:.2g} of the peak)"

    if fit.r_err or fit.a_err:
        lines = [f"errors: as stated, and typically {size(np.median(noise))} in the fit"]
    elif found.any() and fit.residual is not None:
        rms = np.sqrt(np.mean(np.asarray(fit.residual)[found] ** 2))
        lines = [f"errors: not white; artefacts of {size(rms)} rms at {_ranges(nu, found)}"]
    else:
        kind = "white" if fit.white else "not white"
        lines = [f"errors: {kind}, typically {size(np.median(noise))}"]
    ambiguity = np.asarray(fit.doubt)
    if ambiguity.any():
        taken = "kept as real, but may be errors"
        taken = taken if ambiguity.min() < 0 else "taken for errors, but may be real"
        lines.append(f"ambiguous: wiggles at {_ranges(nu, ambiguity != 0)} were {taken}; {_SETTLE}")
    return lines


def _trust(table: _Tables, each_row: Floats) -> list[str]:
    ratios = np.quantile(each_row, 0.5, axis=1, weights=table.weights(), method="inverted_cdf")
    count = int(table.supported())
    rest = "all that were asked for" if count == len(ratios) else f"ℓ ≥ {count} is not known"
    rest = rest if count else "even the monopole is within its errors"
    where = ", but not where its signal is strongest" * bool(count and table.lose_their_peak())
    return [
        "ℓ       " + "".join(f"{ell:>9}" for ell in range(len(ratios))),
        "σ/signal" + "".join(f"{ratio:>9.2g}" for ratio in ratios),
        f"highest ℓ that the table supports: {count - 1 if count else 'none'} ({rest}){where}",
    ]


def _ranges(nu: Floats, flags: Flags) -> str:
    """The longest runs of flagged rows, in order."""
    runs = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()
    longest = sorted(sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_RANGES])
    more = len(runs) - len(longest)
    named = ", ".join(_span(nu[start], nu[stop - 1]) for start, stop in longest)
    return named + f" and {more} shorter range(s)" * (more > 0)


def _span(low: float, high: float) -> str:
    (first, unit), (last, last_unit) = _with_unit(low), _with_unit(high)
    start = f"{first} to " if unit == last_unit else f"{first} {unit} to "
    return f"{start * bool(low < high)}{last} {last_unit}"


def _with_unit(nu: float) -> tuple[str, str]:
    unit, hertz = frequency_unit(nu)
    return f"{nu / hertz:.4g}", unit


class Summary:
    """What a batch says of all its tables together."""

    def __init__(self) -> None:
        self._counts: Any = Counter()
        self._supported: Counter[int] = Counter()
        self.unsuited = 0  # tables that a frozen Auto misses

    def add(self, result: Result) -> None:
        """Count a result on the host: one table's, or a batch's."""
        tables, fit = _Tables.of(result), own_fits(result.method)
        lost = tables.lose_their_peak()
        self._counts.update(rows=tables.valid.size, valid=tables.valid.sum(), lost=lost.sum())
        if isinstance(result.method, Auto) and fit is None:
            self._counts.update(frozen=lost.size)
        if tables.ratios is not None:
            self._supported.update(tables.supported().ravel().tolist())
        if fit is not None and fit.white is not None:
            found, unsure = fit.artefacts.any(-1), fit.doubt.any(-1)
            self._counts.update(fits=lost.size, artefacts=found.sum(), unsure=unsure.sum())

    def lines(self) -> list[str]:
        counts = self._counts
        if not counts["rows"]:
            return []
        lines = [f"{counts['valid'] / counts['rows']:.0%} of the rows are valid"]
        if counts["lost"]:
            lines.append(f"the strongest signal is not valid in {counts['lost']} table(s)")
        if counts["frozen"]:
            remedy = "; they are not valid where it misses them: fit them afresh, or pool more"
            count = f"{self.unsuited} of {counts['frozen']} tables"
            lines.append(f"the method does not suit {count}" + remedy * bool(self.unsuited))
        if counts["fits"]:
            lines.append(f"errors: artefacts in {counts['artefacts']} of {counts['fits']} tables")
        if counts["unsure"]:
            lines.append(f"ambiguous: wiggles in {counts['unsure']} may be real or not; {_SETTLE}")
        if self._supported:
            tally = sorted(self._supported.items(), reverse=True)
            each = ", ".join(f"{n - 1 if n else 'none'} in {tables}" for n, tables in tally)
            lines.append(f"highest ℓ that the tables support: {each}")
        return lines
