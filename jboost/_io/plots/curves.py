"""Which curves a figure shows: each table of a few, or the median and percentiles of many."""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jboost._core.result import Result, own_fits
from jboost._core.summary import breaks_of
from jboost._inputs.axis import Axis
from jboost._physics.harmonics import norms
from jboost._support.arrays import Flags, Floats
from jboost.methods import Auto

# More tables than this are drawn as their median and percentiles.
_MOST_CURVES = 20
# This many of those tables are drawn too, to show what one of them looks like.
MEMBERS = 5
# The lower and upper percentile of each band around a median.
_BANDS = ((2.5, 97.5), (16, 84))


class Curve(NamedTuple):
    """One table's result by rising frequency, or the median of many.

    Attributes:
        label: its name in the legend.
        nu: the frequencies in Hz, `(n,)`.
        values: a row for each panel, which is each Δa_ℓ0 and then ΔR, `(lmax + 2, n)`.
        valid: `(n,)`.
        breaks: the method's breaks, in Hz.
        sigma: the errors of Δa_ℓ0, `(lmax + 1, n)`, if the method gives them.
        fit: the fit, if it holds the residuals of this table.
        percentiles: for a median, the lower and upper edge of each band, `(2, lmax + 2, n)`.
        members: for a median, a few of its tables.
    """

    label: str
    nu: Floats
    values: Floats
    valid: Flags
    breaks: Floats
    sigma: Floats | None = None
    fit: Auto | None = None
    percentiles: Sequence[Floats] = ()
    members: Sequence["Curve"] = ()

    def errors(self, panel: int) -> Floats | None:
        """The σ of one panel's values. ΔR has none."""
        if self.sigma is None or panel >= len(self.sigma):
            return None
        return self.sigma[panel]

    def bands(self, panel: int, centre: Floats) -> list[Floats]:
        """The lower and upper edge, `(2, n)`, of each band around the line drawn at `centre`."""
        errors = self.errors(panel)
        if errors is None:
            return [edges[:, panel] for edges in self.percentiles]
        return [np.stack([centre - errors, centre + errors])]


class Sample:
    """The tables to draw. Past `most_values`, it keeps a uniform random sample of them.

    Attributes:
        amplitude: whether the curves are amplitudes instead of Δa_ℓ0.
        kept: the curves of the tables in the sample.
        methods: the names of the tables' methods.
        axes: the axes along which the tables were given.
        last: the result that was added last.
    """

    def __init__(self, amplitude: bool, name: str = "", most_values: float = math.inf) -> None:
        self.amplitude = amplitude
        self.kept: list[Curve] = []
        self.methods: set[str] = set()
        self.axes: set[Axis] = set()
        self._name = name
        self._most_values = most_values
        self._tables = 0
        self._random = random.Random(0)

    def add(self, result: Result, labels: Sequence[str]) -> None:
        """Add one table or a batch, with a label for each table."""
        self.last = result
        self.methods.add(type(result.method).__name__)
        if (axis := result._axis()) is not None:
            self.axes.add(axis)

        arrays = result._host_arrays("plot")
        rising = np.argsort(arrays["nu"])
        nu = arrays["nu"][rising]
        factor = norms(result.lmax)[:, None] if self.amplitude else 1.0
        values_in_a_curve = (result.lmax + 2) * len(nu)
        capacity = max(self._most_values / values_in_a_curve, 2 * _MOST_CURVES)
        shared_breaks = np.empty(0) if own_fits(result.method) else breaks_of(result.method)

        for label, index in zip(labels, np.ndindex(result.valid.shape[:-1]), strict=True):
            self._tables += 1
            place = self._place(capacity)
            if place is None:
                continue
            values = np.vstack([factor * arrays["delta_a"][index], arrays["delta_r"][index]])
            valid = arrays["valid"][index]
            curve = Curve(label, nu, values[:, rising], valid[rising], shared_breaks)
            # Only a table that may be drawn by itself needs its errors and its fit.
            if self._tables <= _MOST_CURVES and "sigma" in arrays:
                sigma = factor * arrays["sigma"][index][:, rising]
                curve = _with_fit(curve._replace(sigma=sigma), result, index)
            self.kept[place : place + 1] = [curve]

    def _place(self, capacity: float) -> int | None:
        """Where in `kept` the newest table goes, or None if it is left out.

        This is reservoir sampling. Once the sample is full, table number n replaces a random one
        with a probability of capacity/n, so that every table so far is equally likely to be kept.
        """
        if len(self.kept) < capacity:
            return len(self.kept)
        place = self._random.randrange(self._tables)
        return place if place < capacity else None

    def curves(self, log: bool) -> list[Curve]:
        """Each table, or else their median, which is that of their sizes if the scale is `log`."""
        return self.kept if self._tables <= _MOST_CURVES else [self._median(log)]

    def _median(self, log: bool) -> Curve:
        nu = max((curve.nu for curve in self.kept), key=len)
        values = np.array([_values_at(nu, curve) for curve in self.kept])
        valid = np.array([_valid_at(nu, curve) for curve in self.kept])

        # Where most tables are valid, the others are left out. Elsewhere the median is not valid.
        mostly_valid = valid.mean(axis=0) >= 0.5
        np.copyto(values, np.nan, where=(mostly_valid & ~valid)[:, None])
        sign = np.nanmedian(values, axis=0)
        drawn = abs(values) if log else values
        median, *edges = np.nanpercentile(drawn, [50, *np.ravel(_BANDS)], axis=0)

        places = np.linspace(0, len(self.kept) - 1, MEMBERS).astype(int)
        return Curve(
            label=f"{self._name} median of {self._tables}".strip(),
            nu=nu,
            values=np.copysign(median, sign),
            valid=mostly_valid,
            breaks=self.kept[-1].breaks if own_fits(self.last.method) is None else np.empty(0),
            percentiles=np.split(np.array(edges), len(_BANDS)),
            members=[self.kept[place]._replace(sigma=None) for place in places],
        )


def _with_fit(curve: Curve, result: Result, index: tuple[int, ...]) -> Curve:
    """The curve of the table at `index`, with the fit and the breaks that are that table's own."""
    if index and not own_fits(result.method):
        return curve
    method = result[index].method if index else result.method
    curve = curve._replace(breaks=breaks_of(method))
    if isinstance(method, Auto) and method.residual is not None:
        return curve._replace(fit=method)
    return curve


def _values_at(nu: Floats, curve: Curve) -> Floats:
    if np.array_equal(nu, curve.nu):
        return curve.values
    return np.array([np.interp(nu, curve.nu, row) for row in curve.values])


def _valid_at(nu: Floats, curve: Curve) -> Flags:
    """True at a valid row of the curve, and between two."""
    return np.interp(nu, curve.nu, curve.valid, left=0, right=0) == 1
