"""The speed of prepared operators, and how the methods for tables scale."""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from cases import redshifts
from scipy import integrate, interpolate, ndimage, special
from timing import NU, SAMPLE, compare, python, tables

import jboost
from jboost import methods, spectra

BETA, T0, KELVIN_PER_HZ = 1.2336e-3, 2.72548, 4.799243073366221e-11
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(16)
PROJECTION = special.eval_legendre(np.arange(7)[:, None], COSINES) * WEIGHTS


def scipy_tables(t_ant):
    smooth = ndimage.gaussian_filter1d(t_ant, 2.25, axis=-1)
    spline = interpolate.make_interp_spline(NU, smooth, k=7, axis=-1)
    return PROJECTION @ spline(NU * (1 - BETA * COSINES[:, None]))


def scipy_quad():
    def integrand(w, ell, nu):
        rest = nu * (1 - BETA * w) / np.sqrt(1 - BETA**2)
        t_ant = 0.53 * np.expm1(-6.5 * np.exp(-9 * ((rest - 78.3e6) / 20.7e6) ** 2))
        occupation = 1 / np.expm1(KELVIN_PER_HZ * rest / T0) + t_ant / (KELVIN_PER_HZ * rest)
        return special.eval_legendre(ell, w) * KELVIN_PER_HZ * nu / np.log1p(1 / occupation)

    return [integrate.quad(integrand, -1, 1, (ell, nu))[0] for ell in range(7) for nu in NU]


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
    many = jax.device_put(tables(40960))
    compare("40,960 tables, against 4096", lambda: real(many), lambda: real(batch), 3, slower=True)


def fits():
    table, edges = jboost.Table(NU, tables(1)[0]), spectra.Edges()
    compare(
        "fitting `Auto`, against `make_smoothing_spline`",
        lambda: jboost.boost(table),
        lambda: interpolate.make_smoothing_spline(np.log(NU), np.asarray(table.t_ant)),
        slower=True,
    )
    compare("`Exact`, against `quad`", lambda: jboost.boost(edges, NU), scipy_quad, rounds=5)
    jitted = jax.jit(lambda spectrum: jboost.boost(spectrum, NU))
    compare("`Exact` inside `jax.jit`, against `quad`", lambda: jitted(edges), scipy_quad, rounds=5)
    long = jboost.Table(redshifts(4510), tables(1, redshifts(4510))[0])
    for method in (methods.RealSpace(), methods.Fourier(), methods.Auto()):
        compare(
            f"4510 rows, against 451: `boost` with `{type(method).__name__}`",
            lambda method=method: jboost.boost(long, method=method),
            lambda method=method: jboost.boost(table, method=method),
            rounds=3,
            slower=True,
        )


def command_line():
    def run(cache):
        python("-m", "jboost", "run", SAMPLE, "--x", "z", "--unit", "mK", XDG_CACHE_HOME=cache)

    with tempfile.TemporaryDirectory() as folder:
        for label, cache in (
            ("first", lambda: tempfile.mkdtemp(dir=folder)),
            ("later", lambda: folder),
        ):
            label = f"`jboost run`, {label}, against `import jax`"
            compare(
                label, lambda c=cache: run(c()), lambda: python("-c", "import jax"), 2, slower=True
            )


def memory():
    """The growth of the peak resident size. Run in a process of its own, on Linux."""

    def kilobytes(key):
        status = Path("/proc/self/status").read_text()
        return int(status.split(key + ":")[1].split()[0])

    operator, batch = jboost.prepare(NU, method=methods.RealSpace()), jax.device_put(tables(16384))
    before = kilobytes("VmRSS")
    output = operator(batch).block_until_ready()
    growth = 1024 * (kilobytes("VmHWM") - before)
    print(f"| peak memory of 16,384 tables | | {growth / output.nbytes:.2g} × the output | |")


def main():
    warnings.simplefilter("ignore", integrate.IntegrationWarning)
    operators()
    fits()
    command_line()
    if sys.platform == "linux":
        print(python("-c", "import speed_tables; speed_tables.memory()"), end="")
