"""What a run says of its results."""

from collections import Counter
from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jboost._core.result import Result
from jboost._physics.quantities import frequency_unit
from jboost._support.errors import warn
from jboost.methods import Auto

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# A multipole counts as supported where the signal typically stands two σ clear.
_LARGEST_SUPPORTED = 0.5
_MOST_RANGES = 4
_SETTLE = "σ allows for both, and --r-err settles it"


class _Table(NamedTuple):
    """One table's result by rising frequency. `fit` is None unless `Auto` made it."""

    nu: Floats
    delta_a: Floats
    sigma: Floats | None
    valid: Flags
    fit: Auto | None

    @staticmethod
    def of(result: Result, at: tuple[int, ...] = ()) -> "_Table":
        rising, fit = np.argsort(result.nu), result.method
        if isinstance(fit, Auto) and fit._batch_shape():
            fit = jax.tree.map(lambda leaf: leaf[at], fit)
        return _Table(
            np.asarray(result.nu)[rising],
            np.asarray(result.delta_a)[at][:, rising],
            None if result.sigma is None else np.asarray(result.sigma)[at][:, rising],
            np.asarray(result.valid)[at][rising],
            fit if isinstance(fit, Auto) and fit.white is not None else None,
        )

    def strength(self) -> Floats:
        """The monopole's size at each row, without its wild values."""
        around = sliding_window_view(np.pad(abs(self.delta_a[0]), 2, mode="edge"), 5)
        strength: Floats = np.median(around, axis=1)
        return strength

    def loses_its_peak(self) -> bool:
        """Every power law peaks at an end, so there it takes half of the signal to count."""
        if self.valid.all() or not self.valid.any():
            return False
        strength, (first, last) = self.strength(), np.flatnonzero(self.valid)[[0, -1]]
        peak = np.argmax(strength)
        inside = first < peak < last and not self.valid[peak]
        return bool(inside or strength[~self.valid].sum() > strength.sum() / 2)

    def typical_errors(self) -> list[float]:
        """For each ℓ, the median of σ/|Δa_ℓ0| over the valid rows, weighted by the monopole.

        The weights keep the tails, where there is no signal, from deciding it. Those of the ℓ
        itself would hand it to the spikes that a table's small kinks leave at high ℓ.
        """
        assert self.sigma is not None
        rows = self.valid if self.valid.any() else slice(None)
        with np.errstate(all="ignore"):
            ratios = np.where(self.sigma == 0, 0, self.sigma / abs(self.delta_a))[:, rows]
        weights = self.strength()[rows] + np.finfo(float).tiny
        medians = np.quantile(ratios, 0.5, axis=1, weights=weights, method="inverted_cdf")
        return [float(median) for median in medians]

    def supported(self) -> int:
        """How many multipoles are known, from ℓ = 0 on."""
        return [*(ratio < _LARGEST_SUPPORTED for ratio in self.typical_errors()), False].index(
            False
        )


def describe(result: Result, notes: list[str]) -> list[str]:
    """What a run says of one table. It warns if the strongest signal is not valid."""
    table = _Table.of(result)
    if table.loses_its_peak():
        peak = " ".join(_with_unit(table.nu[np.argmax(table.strength())]))
        warn(
            f"the strongest signal, around {peak}, is on rows that are not valid: "
            "give a table that is finer or wider there"
        )
    rows = [f"{len(table.nu)} rows from {table.nu[0]:.4g} to {table.nu[-1]:.4g} Hz", *notes]
    how = f"{type(result.method).__name__}; {result.quantity} [{result.unit}]"
    lines = [f"{', '.join(rows)}, {table.valid.sum()} valid; {how}"]
    lines += [] if table.valid.all() else [f"not valid: {_ranges(table.nu, ~table.valid)}"]
    lines += [] if table.fit is None else _findings(table.fit)
    return lines + ([] if table.sigma is None else _trust(table))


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
    doubt = np.asarray(fit.doubt)
    if doubt.any():
        taken = "kept as real, but may be artefacts"
        taken = taken if doubt.min() < 0 else "taken for artefacts, but may be real"
        lines.append(f"ambiguous: wiggles at {_ranges(nu, doubt != 0)} were {taken}; {_SETTLE}")
    return lines


def _trust(table: _Table) -> list[str]:
    ratios, count = table.typical_errors(), table.supported()
    rest = "all that were asked for" if count == len(ratios) else f"ℓ ≥ {count} is not known"
    where = ", but not where its signal is strongest" * (count > 0 and table.loses_its_peak())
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
        self._counts: Counter[str] = Counter()
        self._supported: Counter[int] = Counter()

    def add(self, result: Result) -> None:
        """Count a result on the host: one table's, or a batch's."""
        self._counts.update(rows=result.valid.size, valid=int(result.valid.sum()))
        for at in np.ndindex(result.valid.shape[:-1]):
            table = _Table.of(result, at)
            self._counts.update(tables=1, lost=int(table.loses_its_peak()))
            if table.sigma is not None:
                self._supported[table.supported()] += 1
            if table.fit is not None:
                found, doubt = table.fit.artefacts.any(), table.fit.doubt.any()
                self._counts.update(fits=1, artefacts=int(found), doubt=int(doubt))

    def lines(self) -> list[str]:
        counts = self._counts
        if not counts["rows"]:
            return []
        lines = [f"{counts['valid'] / counts['rows']:.0%} of the rows are valid"]
        if counts["lost"]:
            lines.append(f"the strongest signal is not valid in {counts['lost']} table(s)")
        if counts["fits"]:
            lines.append(f"errors: artefacts in {counts['artefacts']} of {counts['fits']} tables")
        if counts["doubt"]:
            lines.append(f"ambiguous: wiggles in {counts['doubt']} may be real or not; {_SETTLE}")
        if self._supported:
            tally = sorted(self._supported.items(), reverse=True)
            each = ", ".join(f"{n - 1 if n else 'none'} in {tables}" for n, tables in tally)
            lines.append(f"highest ℓ that the tables support: {each}")
        return lines
