"""Fit the strength and the rest frequency of a decay line to a mock dipole in channels.

python examples/decay_line.py

A particle that decays into photons of one frequency fills the spectrum below it, since earlier
decays are redshifted. The spectrum ends in a step at the rest frequency, and there the dipole has a
spike of width 2βν. `Exact(breaks=...)` integrates across the step, and `Channels.boost` ends its
panels at the spike, so the gradient by the rest frequency is right.

A top hat's mean hardly depends on where in it the spike lies. These channels overlap, as those of a
Fourier spectrometer do, so the spike's weight in two neighbours fixes its place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants, optimize

from jboost import methods, sky

jax.config.update("jax_enable_x64", True)

OMEGA_MATTER = 0.31
# The intensity at the edge in Jy/sr, and the rest frequency in GHz.
TRUTH = {"strength": 2.0, "rest": 100.7}
# The error of each channel's dipole, in Jy/sr.
NOISE = 1e-3

# Triangular channels 2 GHz apart, each of which falls to zero at its neighbours' centres.
ROWS = np.arange(88e9, 113e9, 2e9)
CHANNELS = sky.bandpass(ROWS, np.eye(len(ROWS))[1:-1])


def decay_spectrum(strength, rest):
    """The antenna temperature. The intensity goes as 1/H(z), at 1 + z = rest/ν."""

    def t_ant(nu):
        expansion = jnp.sqrt(OMEGA_MATTER * (rest / nu) ** 3 + 1 - OMEGA_MATTER)
        jansky = jnp.where(nu < rest, strength / expansion, 0)
        return 1e-26 * jansky * constants.c**2 / (2 * constants.k * nu**2)

    return t_ant


def dipole(parameters):
    """The amplitude of each channel's dipole in Jy/sr, and whether it is valid."""
    strength, rest_in_ghz = parameters
    rest = 1e9 * rest_in_ghz
    method = methods.Exact(breaks=[rest])
    out = CHANNELS.boost(
        decay_spectrum(strength, rest), method=method, lmax=1, quantity="intensity"
    )
    return out.amplitude[1], out.valid


@jax.jit
def dipole_and_slopes(parameters):
    slopes, _ = jax.jacfwd(dipole, has_aux=True)(parameters)
    return *dipole(parameters), slopes


def fit(seed=0):
    """The best parameters, and their 1σ errors."""
    signal, _, _ = dipole_and_slopes(np.array(list(TRUTH.values())))
    data = signal + NOISE * np.random.default_rng(seed).normal(size=signal.shape)

    def residuals(parameters):
        model, _, _ = dipole_and_slopes(parameters)
        return (model - data) / NOISE

    def jacobian(parameters):
        _, _, slopes = dipole_and_slopes(parameters)
        return slopes / NOISE

    # The spike makes one channel much the brightest, which gives a first guess.
    start = np.array([1.0, CHANNELS.centre[data.argmax()] / 1e9])
    best = optimize.least_squares(residuals, start, jacobian)
    _, valid, _ = dipole_and_slopes(best.x)
    if not valid.all():
        raise RuntimeError("the best fit's dipole is not valid in every channel")
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    return best.x, np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    for (name, truth), value, error in zip(TRUTH.items(), *fit(), strict=True):
        print(f"{name:>8} = {value:.3f} ± {error:.3f}, and truly {truth}")
