"""A mock measurement of the dipole's spectrum, which nuts.py fits."""

import jax
import numpy as np

import jboost
from jboost import spectra

jax.config.update("jax_enable_x64", True)

NU = np.linspace(50e6, 110e6, 61)
NOISE = 30e-6  # K in a_10, in each channel
TRUTH = {"amplitude": 0.53, "centre": 78.3e6, "width": 20.7e6, "tau": 6.5, "beta": 1.2336e-3}


@jax.jit
def dipole(amplitude, centre, width, tau, beta):
    """a_10 in K, of the trough and the CMB together.

    The trough's part goes as amplitude × beta. It is the CMB's flat dipole that tells them apart.
    """
    trough = spectra.Edges(amplitude, centre, width, tau)
    return jboost.boost(trough, NU, beta=beta, lmax=1).a[1]
