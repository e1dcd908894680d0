"""The paper's grids, and stand-ins for those of its backgrounds that are not public."""

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from jboost import spectra

NU21 = 1420.405751768e6
REDSHIFT_GRID = NU21 / (1 + np.linspace(50, 5, 451))
LOG_GRID = np.logspace(9, 12, 512)
KELVIN_PER_JY_SR_AT_1_GHZ = 3.2548e-5

edges = spectra.Edges


class Sources(spectra.Spectrum):
    """Steep-spectrum sources, and flat ones that break near 90 GHz: 140 Jy/sr at 148 GHz."""

    steep: float = 4200.0
    flat: float = 170.0

    def t_ant(self, nu):
        ghz = nu / 1e9
        blazars = self.flat * ghz**-0.05 / (1 + (ghz / 90) ** 1.5) ** 0.45
        return (self.steep * ghz**-0.85 + blazars) * KELVIN_PER_JY_SR_AT_1_GHZ / ghz**2


class Bumps(spectra.Spectrum):
    """Gaussians in redshift, each a height in K, a centre and a standard deviation."""

    bumps: tuple = ((-0.004, 50.0, 9.0), (-0.16, 16.0, 2.6), (0.022, 9.5, 1.6))

    def t_ant(self, nu):
        z = NU21 / nu - 1
        return sum(height * jnp.exp(-(((z - at) / s) ** 2) / 2) for height, at, s in self.bumps)


sources = Sources
dawn = Bumps


def six_models():
    """Made-up 21-cm signals of different depths and epochs, with an emulator's roughness."""
    troughs = [(-0.10, 12, 2.0), (-0.22, 19, 4.5), (-0.12, 20, 2.8), (-0.18, 13, 1.8)]
    troughs += [(-0.25, 14, 3.6), (-0.06, 11, 1.5)]
    emission = [0, 0.01, 0.025, 0, 0.005, 0]
    signals = [
        Bumps(((-0.004, 50.0, 9.0), trough, (height, 8.5, 1.5)))(REDSHIFT_GRID)
        for trough, height in zip(troughs, emission, strict=True)
    ]
    noisy = spectra.add_noise(jax.random.key(6), np.array(signals), r_err=1e-4)
    return jboost.Table(REDSHIFT_GRID, noisy)


def tabulated_sources(thresholds):
    """Backgrounds from made-up number counts, kept to three digits as published ones are."""
    flux, ghz = np.logspace(-5, 0, 51), LOG_GRID[:, None] / 1e9
    populations = [(1400, ghz**-0.85), (60, ghz**-0.05 / (1 + (ghz / 90) ** 1.5) ** 0.45)]
    counts = sum(
        number / dimming * (flux / dimming) ** -1.7 / (1 + (flux / dimming / 0.3) ** 0.9)
        for number, dimming in populations
    )
    digit = 10 ** (np.floor(np.log10(counts)) - 2)
    counts = np.round(counts / digit) * digit
    tables = [spectra.from_counts(LOG_GRID, flux, counts, s_max=limit) for limit in thresholds]
    return jboost.Table(LOG_GRID, [table.t_ant for table in tables])
