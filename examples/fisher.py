"""A Fisher forecast for a 21-cm trough and the observer's speed, from the dipole's spectrum.

python examples/fisher.py
"""

import jax
import numpy as np
from survey import NOISE, TRUTH, dipole


def forecast():
    """The 1σ error of each parameter, with the others marginalised."""
    slopes = jax.jit(jax.jacfwd(lambda parameters: dipole(**parameters)))(TRUTH)
    # In logarithms of the parameters, which span eleven decades.
    design = np.array([slopes[name] * value / NOISE for name, value in TRUTH.items()])
    relative = np.sqrt(np.diag(np.linalg.inv(design @ design.T)))
    return {name: TRUTH[name] * error for name, error in zip(TRUTH, relative, strict=True)}


if __name__ == "__main__":
    for name, error in forecast().items():
        print(f"{name:10}{TRUTH[name]:12.5g} +- {error:.2g}")
