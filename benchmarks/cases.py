"""Made-up tables with known multipoles, and how a method scores on them."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

import jboost
from jboost import spectra

NU21 = 1420.405751768e6
BETA, ROWS = 1.2336e-3, 451


def redshifts(rows=ROWS):
    return NU21 / (1 + np.linspace(50, 5, rows))


def even(low, high):
    return np.linspace(low, high, ROWS)


def logarithmic(low, high):
    return np.geomspace(low, high, ROWS)


def ragged(low, high):
    return np.sort(low * (high / low) ** np.random.default_rng(7).uniform(size=ROWS))


def bump(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2) / 2)


def history(nu):
    """Dark ages, cosmic dawn and heating, as three Gaussians in redshift."""
    z = NU21 / nu - 1
    return -0.01 * bump(z, 45, 10) - 0.13 * bump(z, 18, 3) + 0.02 * bump(z, 10, 1.8)


def switched(nu):
    """A 21-cm signal from tanh histories of coupling, heating and ionisation."""
    z = NU21 / nu - 1

    def rise(start, width):
        return (1 + jnp.tanh((start - z) / width)) / 2

    coupling, gas = 30 * rise(18, 3), 2.725 * (1 + z) ** 2 / 150 + 600 * rise(9, 3)
    neutral = 0.027 * (1 - rise(8, 1.5)) * jnp.sqrt((1 + z) / 10)
    return neutral * coupling / (1 + coupling) * (1 - 2.725 * (1 + z) / gas)


def radio(nu):
    return 1.2 * (nu / 1e9) ** -2.6


def by_quadrature(spectrum, nu, lmax):
    """Δa_ℓ0 in antenna temperature, straight from its definition. Rounding swamps it past ℓ = 4."""
    w, weights = np.polynomial.legendre.leggauss(12)
    shift = (1 - BETA * w) / np.sqrt(1 - BETA**2)
    harmonics = np.polynomial.legendre.legvander(w, lmax) * np.sqrt(
        np.pi * (2 * np.arange(lmax + 1) + 1)
    )
    return (np.asarray(spectrum(nu[:, None] * shift)) / shift * weights @ harmonics).T


def white(r_err=0.0, a_err=0.0):
    def noise(t_ant, nu, rng):
        return t_ant * (1 + r_err * rng.normal(size=len(nu))) + a_err * rng.normal(size=len(nu))

    return noise


def decimals(places):
    return lambda t_ant, nu, rng: np.round(t_ant + rng.uniform(-1, 1) / 10**places, places)


def four_digits(t_ant, nu, rng):
    return np.array([float(f"{value:.3e}") for value in t_ant * (1 + 1e-5 * rng.normal())])


def radiometer(t_ant, nu, rng):
    return t_ant + 2e-4 * (nu / 8e7) ** -2.5 * rng.normal(size=len(nu))


def interpolated(rows):
    """As a code that works at so many frequencies, even in ln ν, and interpolates linearly."""

    def errors(t_ant, nu, rng):
        x = np.log(nu)
        knots = np.linspace(x[0] - 0.02 * rng.uniform(), x[-1] + 0.02 * rng.uniform(), rows)
        return np.interp(x, knots, make_interp_spline(x, t_ant, k=7)(knots))

    return errors


def one_outlier(t_ant, nu, rng):
    return white(1e-3)(t_ant, nu, rng) + 0.05 * (np.arange(len(nu)) == rng.integers(300, 350))


@dataclass
class Case:
    spectrum: Callable
    nu: np.ndarray
    band: tuple[float, float]
    noise: Callable
    decades: bool = False

    def __post_init__(self):
        self.rows = np.flatnonzero((self.nu > self.band[0]) & (self.nu < self.band[1]))
        self.rows = self.rows[np.linspace(0, len(self.rows) - 1, 100).astype(int)]

    def truth(self):
        return np.asarray(jboost.boost(self.spectrum, self.nu[self.rows]).delta_a)[1:]

    def table(self, seed):
        clean = np.asarray(self.spectrum(self.nu))
        return jboost.Table(self.nu, self.noise(clean, self.nu, np.random.default_rng(seed)))

    def score(self, method, truth, seeds=range(3)):
        """Medians of rms error over rms truth at ℓ = 1..6 and of σ over it; the share within 2σ."""
        weights = np.ones_like(truth)
        if self.decades:
            near = np.exp(-((np.subtract.outer(*[np.arange(len(self.rows))] * 2) / 4) ** 2))
            weights = 1 / np.sqrt(truth**2 @ near)

        def size(values):
            return np.linalg.norm(values * weights, axis=1) / np.linalg.norm(
                truth * weights, axis=1
            )

        errors, covered, ratios = [], [], []
        for seed in seeds:
            out = jboost.boost(self.table(seed), method=method)
            miss = np.asarray(out.delta_a)[1:, self.rows] - truth
            errors.append(size(miss))
            sigma = np.nan if out.sigma is None else np.asarray(out.sigma)[1:, self.rows]
            covered.append(np.where(np.isnan(sigma), np.nan, abs(miss) < 2 * sigma).mean())
            ratios.append(size(sigma) / errors[-1])
        return np.median(errors, axis=0), np.mean(covered), np.median(ratios)


DAWN, TROUGH, LOW = (45e6, 150e6), (60e6, 96e6), even(50e6, 150e6)
GAPPED = np.r_[np.linspace(45e6, 88e6, 200), np.linspace(100e6, 150e6, ROWS - 200)]
CASES = {
    "EDGES, z, r=1e-3": Case(spectra.Edges(), redshifts(), TROUGH, white(1e-3)),
    "EDGES, z, interpolated": Case(spectra.Edges(), redshifts(), TROUGH, interpolated(100)),
    "EDGES, ragged, a=0.1 mK": Case(spectra.Edges(), ragged(4e7, 14e7), TROUGH, white(0, 1e-4)),
    "history, z, r=1e-3": Case(history, redshifts(), DAWN, white(1e-3)),
    "history, z, interpolated": Case(history, redshifts(), DAWN, interpolated(110)),
    "history, z, r=1e-2": Case(history, redshifts(), DAWN, white(1e-2)),
    "history, ragged, r=1e-3": Case(history, ragged(3e7, 22e7), DAWN, white(1e-3)),
    "history, gap, a=0.1 mK": Case(history, GAPPED, (50e6, 140e6), white(0, 1e-4)),
    "history, z, to 0.01 mK": Case(history, redshifts(), DAWN, decimals(5)),
    "history, z, four digits": Case(history, redshifts(), DAWN, four_digits),
    "history, even, radiometer": Case(history, even(4e7, 2e8), DAWN, radiometer),
    "history, z, one outlier": Case(history, redshifts(), DAWN, one_outlier),
    "tanh model, z, r=1e-3": Case(switched, redshifts(), (5e7, 19e7), white(1e-3)),
    "tanh model, z, a=0.1 mK": Case(switched, redshifts(), (5e7, 19e7), white(0, 1e-4)),
    "tanh model, even, a=5 mK": Case(switched, even(4e7, 22e7), (5e7, 19e7), white(0, 5e-3)),
    "Gaussian, even, a=1 mK": Case(
        lambda nu: -0.2 * bump(nu, 9e7, 9e6), LOW, (65e6, 115e6), white(0, 1e-3)
    ),
    "Lorentzian, even, r=1e-3": Case(
        lambda nu: -0.1 / (1 + (nu / 6e6 - 15) ** 2), LOW, (65e6, 12e7), white(1e-3)
    ),
    "narrow on broad, even, a=20 µK": Case(
        lambda nu: 0.01 * bump(nu, 12e7, 1.5e6) - 0.1 * bump(nu, 9e7, 2e7),
        LOW,
        (6e7, 14e7),
        white(0, 2e-5),
    ),
    "step, even, a=10 µK": Case(
        lambda nu: 0.03 * jnp.tanh(nu / 4e6 - 25), LOW, (8e7, 12e7), white(0, 1e-5)
    ),
    "ripple, even, a=0.1 mK": Case(
        lambda nu: 0.02 * jnp.sin(nu / 2e6), LOW, (6e7, 14e7), white(0, 1e-4)
    ),
    "chirp, even, a=20 µK": Case(
        lambda nu: 0.01 * jnp.sin(3e9 / nu), LOW, (6e7, 14e7), white(0, 2e-5)
    ),
    "radio + EDGES, even, r=1e-5": Case(
        0.01 * spectra.PowerLaw() + spectra.Edges(), LOW, TROUGH, white(1e-5)
    ),
    "power law, log, r=1e-3": Case(radio, logarithmic(1e7, 1e10), (2e7, 5e9), white(1e-3), True),
    "rippled power law, log, r=1e-4": Case(
        lambda nu: radio(nu) * (1 + 0.02 * jnp.sin(12 * jnp.log(nu))),
        logarithmic(1e9, 1e11),
        (2e9, 5e10),
        white(1e-4),
        True,
    ),
    "y distortion, even, r=1e-3": Case(
        spectra.YDistortion(1e-6), even(15e9, 1e12), (4e10, 8e11), white(1e-3)
    ),
    "μ distortion, log, r=1e-4": Case(
        spectra.MuDistortion(1e-7), logarithmic(3e9, 1e12), (1e10, 6e11), white(1e-4), True
    ),
    "infrared, log, r=1e-3": Case(
        spectra.ModifiedBlackbody(), logarithmic(5e10, 6e12), (1e11, 4e12), white(1e-3), True
    ),
}
