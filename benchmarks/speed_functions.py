"""The speed of `Exact`: in a likelihood, to compile, against `quad`, and as the job grows."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from cases import redshifts
from scipy import integrate, special
from timing import NU, compare, python, row, seconds

import jboost
from jboost import methods, sky, spectra

BETA = 1.2336e-3
T0 = 2.72548
KELVIN_PER_HZ = 4.799243073366221e-11
PLAIN = methods.SevenDirections(compensated=False)
DIPOLE = {"lmax": 1, "quantity": "antenna"}


def models(count=256):
    """EDGES troughs whose parameters are scattered by 5%."""
    random = np.random.default_rng(0)
    scattered = jax.tree.map(lambda x: x * random.normal(1, 0.05, count), spectra.Edges())
    return jax.device_put(scattered)


def mapped(function):
    work = jax.jit(jax.vmap(function))
    batch = models()
    return lambda: work(batch)


def boosted(nu=NU, fields=("delta_a",), **options):
    def wanted(model):
        result = jboost.boost(model, nu, **options)
        return [getattr(result, field) for field in fields]

    return mapped(wanted)


def batches():
    values = mapped(lambda model: model(NU))
    for label, work in (
        ("the dipole in antenna temperature", boosted(**DIPOLE)),
        ("that dipole with `valid`", boosted(fields=("delta_a", "valid"), **DIPOLE)),
        ("to ℓ = 6, thermodynamic", boosted()),
    ):
        label = f"`Exact` on 256 models, against evaluating them: {label}"
        compare(label, work, values, rounds=4, calls=8, slower=True)


def likelihood(method, free_speed=False):
    """A new `jit(grad(...))` of a χ² of the dipole."""

    def chi2(model, beta):
        dipole = jboost.boost(model, NU, beta=beta if free_speed else BETA, lmax=1, method=method)
        return ((dipole.delta_a[1] - 1e-3) ** 2).sum()

    gradient = jax.jit(jax.grad(chi2, (0, 1)))
    model = spectra.Edges()
    return lambda: gradient(model, BETA)


def gradients():
    def first_call(method, free_speed):
        jax.clear_caches()
        return likelihood(method, free_speed)()

    for free, name in ((False, "a dipole"), (True, "a dipole with β free")):
        compare(
            f"compiling the gradient of {name}, against plain `SevenDirections`",
            lambda free=free: first_call(None, free),
            lambda free=free: first_call(PLAIN, free),
            rounds=3,
            slower=True,
        )
        ours = likelihood(None, free)
        plain = likelihood(PLAIN, free)
        compare("running that gradient, against the same", ours, plain, calls=20, slower=True)


def against_one_line():
    """What a user would write instead: the dipole to first order in β, from one derivative."""

    def exact(model, nu):
        return jboost.boost(model, nu, **DIPOLE).delta_a[1]

    def first_order(model, nu):
        t_ant, nu_times_slope = jax.jvp(model.t_ant, (nu,), (nu,))
        return np.sqrt(4 * np.pi / 3) * BETA * (t_ant - nu_times_slope)

    def gradient(dipole, nu):
        work = jax.jit(jax.grad(lambda model: ((dipole(model, nu) - 1e-3) ** 2).sum()))
        model = jax.device_put(spectra.Edges())
        return lambda: work(model)

    for nu in (redshifts(61), NU):
        label = f"the gradient of a dipole at {len(nu)} frequencies, against a one-line `jax.jvp`"
        compare(label, gradient(exact, nu), gradient(first_order, nu), calls=40, slower=True)


def through_a_bandpass():
    """A band like Planck's at 353 GHz: 12,000 rows, with fringes and a faint wing."""
    nu = np.linspace(1e9, 18e12, 12_000)
    main = np.exp(-(((nu - 360e9) / 55e9) ** 8)) * (1 + 0.1 * np.sin(nu / 3e9))
    wing = np.where(nu > 300e9, 0.05 * np.exp(-abs(nu - 300e9) / 45e9), 0)
    band = sky.bandpass(nu, main + wing)
    dust = spectra.ModifiedBlackbody()

    def own_nodes(model):
        return band.boost(model, quantity="intensity")

    def averaged(model):
        return band.average(jboost.boost(model, band.nu, quantity="intensity"))

    label = "`Channels.boost` of dust through a band like Planck's, against `boost` and `average`"
    compare(label, lambda: own_nodes(dust), lambda: averaged(dust), calls=5, slower=True)


def scipy_quad():
    def integrand(w, ell, nu):
        rest = nu * (1 - BETA * w) / np.sqrt(1 - BETA**2)
        t_ant = 0.53 * np.expm1(-6.5 * np.exp(-9 * ((rest - 78.3e6) / 20.7e6) ** 2))
        occupation = 1 / np.expm1(KELVIN_PER_HZ * rest / T0) + t_ant / (KELVIN_PER_HZ * rest)
        return special.eval_legendre(ell, w) * KELVIN_PER_HZ * nu / np.log1p(1 / occupation)

    return [integrate.quad(integrand, -1, 1, (ell, nu))[0] for ell in range(7) for nu in NU]


def one_function():
    warnings.simplefilter("ignore", integrate.IntegrationWarning)
    edges = spectra.Edges()
    jitted = jax.jit(lambda model: jboost.boost(model, NU))
    compare("`Exact` to ℓ = 6, against `quad`", lambda: jboost.boost(edges, NU), scipy_quad, 2, 15)
    compare("the same inside `jax.jit`", lambda: jitted(edges), scipy_quad, 2, 15)


def peak_memory(frequencies):
    """Print how far a call raises the peak resident size, in kB. For a new process, on Linux."""

    def kilobytes(key):
        return int(Path("/proc/self/status").read_text().split(key + ":")[1].split()[0])

    batch = models()
    nu = redshifts(frequencies)
    work = jax.jit(jax.vmap(lambda model: jboost.boost(model, nu).delta_a)).lower(batch).compile()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the compiler's peak
    before = kilobytes("VmRSS")
    seconds(lambda: work(batch))
    print(kilobytes("VmHWM") - before)


def scaling():
    for name, options in (("the dipole", DIPOLE), ("to ℓ = 6", {})):
        label = f"`Exact` on 256 models at 4510 frequencies, against 451: {name}"
        compare(label, boosted(redshifts(4510), **options), boosted(**options), 3, slower=True)
    if sys.platform == "linux":
        program = "import timing, speed_functions; speed_functions.peak_memory({})"
        many, few = (int(python("-c", program.format(count))) for count in (4510, 451))
        row("the same, to ℓ = 6", None, many / few, "peak memory")


def main():
    batches()
    gradients()
    against_one_line()
    through_a_bandpass()
    one_function()
    scaling()
