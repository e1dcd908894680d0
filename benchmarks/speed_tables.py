"""The speed of prepared operators, and how the methods for tables scale."""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from cases import redshifts
from scipy import interpolate, ndimage, special
from timing import NU, compare, python, row, tables

import jboost
from jboost import methods

BETA = 1.2336e-3
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(16)
PROJECTION = special.eval_legendre(np.arange(7)[:, None], COSINES) * WEIGHTS


def scipy_tables(t_ant):
    smooth = ndimage.gaussian_filter1d(t_ant, 2.25, axis=-1)
    spline = interpolate.make_interp_spline(NU, smooth, k=7, axis=-1)
    return PROJECTION @ spline(NU * (1 - BETA * COSINES[:, None]))


def operators():
    host = tables(4096)
    batch, one = jax.device_put((host, host[0]))
    real = jboost.prepare(NU, method=methods.RealSpace())
    frozen = jboost.prepare(NU, method=jboost.boost(jboost.Table(NU, one)).method)
    floor = jax.jit(lambda x: x[:, None] * np.arange(7.0)[:, None])
    compare("4096 tables, against SciPy", lambda: real(batch), lambda: scipy_tables(host))
    compare(
        "4096 tables, against the floor", lambda: real(batch), lambda: floor(batch), 15, slower=True
    )
    compare("one table, against SciPy", lambda: real(one), lambda: scipy_tables(host[0]), calls=100)
    compare(
        "frozen `Auto`, 4096 tables, against SciPy",
        lambda: frozen(batch),
        lambda: scipy_tables(host),
    )

    def likelihood(t_ant):
        return (real(t_ant) ** 2).sum()

    value, both = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    compare(
        "value and gradient, against the value",
        lambda: both(one),
        lambda: value(one),
        calls=100,
        slower=True,
    )
    dipole = jboost.prepare(NU, method=methods.RealSpace(), lmax=1)
    few = jboost.prepare(NU, NU[300:305], method=methods.RealSpace())
    compare("`lmax=1`, against 6", lambda: dipole(batch), lambda: real(batch))
    compare("5 frequencies, against 451", lambda: few(batch), lambda: real(batch))


def compiled_bytes(call, t_ant):
    """XLA's account of the most memory that the call holds: input, output and work space."""
    sizes = jax.jit(call).lower(t_ant).compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def scale(name, make, count):
    """Time and memory at ten times each size. `make(grid, nu)` gives a function of the tables."""

    def job(count, rows, frequencies):
        grid = redshifts(rows)
        nu = grid if frequencies is None else np.linspace(5e7, 15e7, frequencies)
        return make(grid, nu), jax.device_put(tables(count, grid))

    pairs = {
        "tables": [(count, 451, None), (10 * count, 451, None)],
        "rows": [(count, 451, None), (count, 4510, None)],
        "frequencies": [(count, 451, 451), (count, 451, 4510)],
    }
    for what, sizes in pairs.items():
        small, large = (job(*each) for each in sizes)
        label = f"{name}, ten times the {what}"
        compare(label, partial(*large), partial(*small), rounds=3, slower=True)
        row(label, None, compiled_bytes(*large) / compiled_bytes(*small), "memory")


def boosting(method):
    return lambda grid, nu: lambda t: jboost.boost(jboost.Table(grid, t), nu, method=method).delta_a


def scaling():
    def prepared(grid, nu):
        # A filter of as many rows. One of more rows is more work for each of them.
        method = methods.RealSpace(methods.RealSpace().sigma_g * len(NU) / len(grid))
        operator = jboost.prepare(grid, nu, method=method)
        return lambda t_ant: operator(t_ant)

    scale("prepared `RealSpace`", prepared, 1024)
    scale("`boost` with `Fourier`", boosting(methods.Fourier()), 256)


def scaling_of_auto():
    scale("`boost` with `Auto`", boosting(methods.Auto()), 2)


def memory():
    """The growth of the peak resident size. Run in a process of its own, on Linux."""

    def kilobytes(key):
        status = Path("/proc/self/status").read_text()
        return int(status.split(key + ":")[1].split()[0])

    operator, batch = jboost.prepare(NU, method=methods.RealSpace()), jax.device_put(tables(16384))
    before = kilobytes("VmRSS")
    output = operator(batch).block_until_ready()
    growth = 1024 * (kilobytes("VmHWM") - before)
    row("peak resident memory of 16,384 tables", None, growth / output.nbytes, "output")


def main():
    operators()
    scaling()
    scaling_of_auto()
    if sys.platform == "linux":
        print(python("-c", "import timing, speed_tables; speed_tables.memory()"), end="")
