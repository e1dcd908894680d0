"""The vertical axis of a panel: whether it is logarithmic, and which values set its limits."""

import math

import numpy as np

from jboost._io.plots.curves import Curve
from jboost._io.plots.view import View, is_wide
from jboost._physics.constants import KELVIN_PER_HZ, T0
from jboost._support.arrays import Flags, Floats

# On a linear axis, a value under this fraction of the peak cannot be told from zero.
_VISIBLE = 1 / 30
# A linear axis has this fraction of its range to spare at each end.
_LINEAR_MARGIN = 0.07
# A logarithmic axis has this fraction of its decades to spare at each end, or else a factor of 2.
_LOG_MARGIN = 0.02
# On a logarithmic axis a change of sign is a bottomless dip. This fraction of the rows may be dips.
_DIPS = 0.03
# A dying tail lies under this fraction of the peak.
_DYING_DEPTH = 1e-12
# It has also fallen from the peak faster than this power of the frequency, as no continuum does.
_DYING_SLOPE = 15
# A peak in this last fraction of the rows is no peak: the curve grows to the end of the table.
_END = 0.05
# The CMB's Wien tail starts at this frequency in Hz, where hν = 10 kT₀.
_WIEN_TAIL = 10 * T0 / KELVIN_PER_HZ
# This fraction of the rows may be spikes of ΔR that run off the panel.
_SPIKES = 0.05


def needs_log(curve: Curve, view: View) -> bool:
    """Whether a linear axis would hide a quarter of the monopole, other than a feature's tails."""
    rows = _counted_rows(curve, view) & (abs(curve.values[0]) > 0)
    nu = curve.nu[rows]
    monopole = curve.values[0, rows]
    if len(nu) < 2:
        return False
    size = abs(monopole)
    peak = size.max()

    # Any two of these signs make it a feature, such as a line, and not a continuum.
    has_tails = max(size[0], size[-1]) < peak / 2
    has_trough = monopole.min() < -peak / 10
    is_narrow = not is_wide(nu)
    if [has_tails, has_trough, is_narrow].count(True) >= 2:
        return False

    widths = np.gradient(nu if is_narrow else np.log(nu))
    hidden = widths[size < _VISIBLE * peak].sum()
    return bool(hidden > widths.sum() / 4)


def limits(curves: list[Curve], panel: int, view: View, log: bool) -> tuple[float, float] | None:
    """The bottom and top of a panel, or None if it has nothing to show but zeros."""
    low, high = math.inf, -math.inf
    for curve in curves:
        values = _values_to_show(curve, panel, view, log)
        # Values at the ends of float64's range would break matplotlib's ticks.
        values = values[(abs(values) > 1e-250) & (abs(values) < 1e250)]
        if values.size:
            bottom, top = _log_limits(abs(values)) if log else _linear_limits(values)
            low = min(low, bottom)
            high = max(high, top)
    return (low, high) if low < high else None


def _counted_rows(curve: Curve, view: View) -> Flags:
    """The valid rows in view, or all of those in view if none is valid."""
    in_view = view.holds(curve.nu)
    valid = curve.valid & in_view
    return valid if valid.any() else in_view


def _values_to_show(curve: Curve, panel: int, view: View, log: bool) -> Floats:
    """The values that must lie inside a panel: the curve's, and the edges of its bands."""
    values = curve.values[panel]
    rows = _counted_rows(curve, view) & np.isfinite(values) & (values != 0)
    if not rows.any():
        return np.empty(0)
    is_ratio = panel == len(curve.values) - 1
    if is_ratio:
        rows[rows] = ~_wien_spikes(curve.nu[rows], abs(values[rows]), log)
    elif log:
        rows[rows] = ~_dying_tails(curve.nu[rows], abs(values[rows]))

    lines = [values, *(edges[:, panel] for edges in curve.percentiles)]
    errors = curve.errors(panel)
    if errors is not None and not log:
        # A few rows with huge errors must not flatten the curve.
        capped = np.minimum(errors, 2 * np.median(errors[rows]))
        lines += [values - capped, values + capped]
    return np.vstack(lines)[:, rows].ravel()


def _wien_spikes(nu: Floats, size: Floats, log: bool) -> Flags:
    """The rows of ΔR that may run off its panel.

    ΔR is divided by the whole monopole, which in the Wien tail is tiny and may cross zero. A linear
    panel has no room for that tail, unless the tail is most of the table. Otherwise only the
    tail's largest values are left out.
    """
    in_tail = nu > _WIEN_TAIL
    if not log and in_tail.mean() < 2 / 3:
        return in_tail
    return in_tail & (size > np.quantile(size, 1 - _SPIKES, method="higher"))


def _dying_tails(nu: Floats, size: Floats) -> Flags:
    """The rows of a cut-off, or of a line's wings, that lie too deep to matter."""
    peak = np.argmax(size)
    if peak >= (1 - _END) * (len(size) - 1):
        # A linearised temperature explodes in the Wien tail. What lies before that is no tail.
        return np.zeros(len(size), bool)
    depth = np.log(size[peak]) - np.log(size)
    distance = abs(np.log(nu / nu[peak]))
    return (depth > -np.log(_DYING_DEPTH)) & (depth > _DYING_SLOPE * distance)


def _log_limits(size: Floats) -> tuple[float, float]:
    """The bottom is extrapolated from the values above the dips, and at least a decade under."""
    above_the_dips, higher = np.quantile(size, [_DIPS, 2 * _DIPS], method="lower")
    step_down = max(10, higher / above_the_dips)
    low = max(size.min(), above_the_dips / step_down)
    high = size.max()
    low = max(low, high * 1e-100)  # matplotlib's ticks overflow on a far longer axis
    margin = max(2, high**_LOG_MARGIN / low**_LOG_MARGIN)
    return low / margin, high * margin


def _linear_limits(values: Floats) -> tuple[float, float]:
    """They include zero."""
    low = min(values.min(), 0)
    high = max(values.max(), 0)
    margin = _LINEAR_MARGIN * (high - low)
    return low - margin, high + margin
