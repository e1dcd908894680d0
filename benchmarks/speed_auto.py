"""What users of `Auto` wait for: compiling, and batches of fits."""

from functools import partial

import numpy as np
from cases import history, redshifts
from scipy.interpolate import make_smoothing_spline
from timing import NU, compare, row, seconds, tables

import jboost


def fit(t_ant, nu=NU):
    return lambda: jboost.boost(jboost.Table(nu, t_ant))


def scipy_fit(t_ant):
    return lambda: make_smoothing_spline(np.log(NU), t_ant)


def compiling():
    """Needs a process in which nothing has been fitted."""
    others = [fit(tables(1, nu)[0], nu) for nu in map(redshifts, (25, 84, 200))]
    one, batch = tables(1)[0], tables(64)
    spline, first = min(seconds(scipy_fit(one)) for _ in range(5)), seconds(fit(one))
    row("the first fit, against `make_smoothing_spline`", first, first / spline)
    for label, options in [
        ("another `lmax`", {"lmax": 2}),
        ("another `quantity`", {"quantity": "antenna"}),
        ("five frequencies", {"nu": NU[300:305]}),
    ]:
        later = seconds(partial(jboost.boost, jboost.Table(NU, one), **options))
        row(f"{label} after it, against the first fit", later, later / first)
    rest = sum(map(seconds, others))
    row("tables of 25, 84 and 200 rows after it, against the first fit", rest, rest / first)
    extra = max(seconds(fit(batch)) - seconds(fit(batch)), 0)
    row("a first batch of 64 beyond a second, against the first fit", extra, extra / first)


def fitting():
    batch, knots = tables(64), np.geomspace(NU[0], NU[-1], 90)
    interpolated = np.interp(NU, knots, history(knots))
    for label, t_ant in (("white noise", batch[0]), ("artefacts", interpolated)):
        label = f"one fit with {label}, against `make_smoothing_spline`"
        compare(label, fit(t_ant), scipy_fit(t_ant), slower=True)
    compare(
        "64 fits, against `make_smoothing_spline` on each",
        fit(batch),
        lambda: [scipy_fit(t_ant)() for t_ant in batch],
        rounds=2,
        slower=True,
    )


def main():
    compiling()
    fitting()
