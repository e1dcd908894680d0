"""What users of `Auto` wait for: compiling, batches of fits, and the command line."""

import tempfile
from pathlib import Path

import numpy as np
from cases import NU21, history, redshifts
from scipy.interpolate import make_smoothing_spline
from timing import NU, compare, python, row, seconds, tables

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


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        sizes = iter(range(300, 500, 23))

        def run_on_a_new_size():
            nu, path = redshifts(next(sizes)), Path(folder, "table.txt")
            np.savetxt(path, np.column_stack([NU21 / nu - 1, tables(1, nu)[0]]))
            python("-m", "jboost", "run", path, "--x", "z", "--unit", "K", XDG_CACHE_HOME=folder)

        label = "`jboost run` on a new size, against `import jax`"
        compare(label, run_on_a_new_size, lambda: python("-c", "import jax"), 5, slower=True)


def main():
    compiling()
    fitting()
    command_line()
