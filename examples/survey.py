"""A mock measurement of the dipole's spectrum, which nuts.py and fisher.py share."""

import jax
import numpy as np

import jboost
from jboost import methods, spectra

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
    # Seven plain samples are ample for a dipole, and by far the quickest to differentiate.
    method = methods.SevenDirections(compensated=False)
    return jboost.boost(trough, NU, beta=beta, lmax=1, method=method).a[1]
