"""What a run says of its result."""

from collections import Counter

import numpy as np

from jboost._core.result import Result

# A multipole counts as supported where the signal typically stands two σ clear.
_LARGEST_SUPPORTED = 0.5


class Summary:
    """What a batch says of all its tables together."""

    def __init__(self) -> None:
        self._verdicts: Counter[str] = Counter()

    def add(self, result: Result) -> None:
        """Count a result on the host: one table's, or a batch's."""
        self._verdicts[type(result.method).__name__] += result.valid[..., 0].size

    def lines(self) -> list[str]:
        return [f"{count} tables by {name}" for name, count in self._verdicts.items()]


def describe(result: Result, notes: list[str]) -> list[str]:
    """What a run says of one table."""
    return [overview(result, notes), *error_table(result), verdict(result)]


def overview(result: Result, notes: list[str]) -> str:
    nu, valid = np.asarray(result.nu), np.asarray(result.valid)
    rows = [
        f"{len(nu)} rows from {nu.min():.4g} to {nu.max():.4g} Hz",
        *notes,
        f"{valid.sum()} valid",
    ]
    return f"{', '.join(rows)}; {type(result.method).__name__}; {result.quantity} [{result.unit}]"


def error_table(result: Result) -> list[str]:
    if result.sigma is None:
        return []
    ratios = _typical_errors(result)
    return [
        "ℓ       " + "".join(f"{ell:>9}" for ell in range(len(ratios))),
        "σ/signal" + "".join(f"{ratio:>9.2g}" for ratio in ratios),
    ]


def verdict(result: Result) -> str:
    if result.sigma is None:
        return ""
    known = [ratio < _LARGEST_SUPPORTED for ratio in _typical_errors(result)]
    if all(known):
        return f"highest ℓ that the table supports: {result.lmax} (all that were asked for)"
    first = known.index(False)
    highest = first - 1 if first else "none"
    return f"highest ℓ that the table supports: {highest} (ℓ ≥ {first} is not known)"


def _typical_errors(result: Result) -> list[float]:
    """For each ℓ, the median of σ/|Δa_ℓ0| over the valid rows, weighted by |Δa_00|.

    The weights keep the tails, where there is no signal, from deciding it. Those of the ℓ itself
    would hand it to the spikes that a table's small kinks leave at high ℓ.
    """
    valid = np.asarray(result.valid)
    rows = valid if valid.any() else slice(None)
    medians, weights = [], np.abs(result.delta_a)[0][rows]
    for signal, sigma in zip(np.abs(result.delta_a), np.asarray(result.sigma), strict=True):
        signal, sigma = signal[rows], sigma[rows]
        with np.errstate(all="ignore"):
            ratios = np.where(sigma == 0, 0, sigma / signal)
        order = np.argsort(ratios)
        share = np.cumsum(weights[order])
        medians.append(float(ratios[order[np.argmax(share >= share[-1] / 2)]]))
    return medians
