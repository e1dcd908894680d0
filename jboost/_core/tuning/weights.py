"""How much each row of a band counts in the error."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

WIDE_BAND = 10.0
# The running mean falls no faster than this power of ν, so a dying tail is not taken for signal.
STEEPEST = 5.0


def row_scales(nu: Floats, truth: Floats, t_ant: Floats, a_err: float) -> Floats:
    """s such that Σ (s Δ)² is the squared relative error of Δ, for `truth` `(lmax + 1, n)`.

    Within a decade every row counts alike. Across more, every decade does: rows are divided by
    the truth's running rms, and those where the signal is below `a_err` fade out.
    """
    peak = abs(truth).max(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        shape = truth / peak
        scales = np.ones_like(shape)
        if nu.max() > WIDE_BAND * nu.min():
            log_nu = np.log(nu)
            widths = abs(np.gradient(log_nu))
            detected = np.where(t_ant == 0, 0, abs(t_ant) / np.hypot(t_ant, a_err))
            log_power = 2 * np.log(abs(shape)) + np.log(widths)
            running = _log_running_sum(log_power, log_nu) - _log_running_sum(np.log(widths), log_nu)
            scales = np.sqrt(widths) * detected * np.exp(-running / 2)
        return scales / (np.linalg.norm(scales * shape, axis=-1, keepdims=True) * peak)


def _log_running_sum(log_values: Floats, log_nu: Floats) -> Floats:
    """ln Σ_j v_j exp(−2 STEEPEST |ln ν_j − ln ν_i|), in one pass each way."""
    distance = 2 * STEEPEST * abs(log_nu - log_nu[0])
    before = np.logaddexp.accumulate(log_values + distance, axis=-1) - distance
    after = np.logaddexp.accumulate((log_values - distance)[..., ::-1], axis=-1)[..., ::-1]
    return np.logaddexp(before, after + distance)
