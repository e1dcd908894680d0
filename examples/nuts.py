"""Recover a 21-cm trough and the observer's speed from a mock dipole spectrum, with NUTS.

python examples/nuts.py [--samples N]      # needs numpyro
"""

import argparse

import jax
import numpy as np
import numpyro
from numpyro.distributions import Normal, Uniform
from numpyro.infer import MCMC, NUTS, init_to_median
from survey import NOISE, NU, TRUTH, dipole

PRIORS = {
    "amplitude": (0.05, 1.5),
    "centre": (65e6, 95e6),
    "width": (10e6, 35e6),
    "tau": (0.5, 15.0),
    "beta": (0.5e-3, 2e-3),
}


def model(data):
    parameters = {name: numpyro.sample(name, Uniform(*ends)) for name, ends in PRIORS.items()}
    numpyro.sample("data", Normal(dipole(**parameters), NOISE), obs=data)


def sample(count):
    """Posterior samples by name, and the number of divergent steps."""
    noise_key, chain_key = jax.random.split(jax.random.key(0))
    data = dipole(**TRUTH) + NOISE * jax.random.normal(noise_key, NU.shape)
    # The posterior is a thousand times narrower than the prior. NumPyro's regularisation would blur
    # that shape, and until it is learnt, deep trees only waste time.
    shape = {"dense_mass": True, "regularize_mass_matrix": False, "max_tree_depth": (6, 10)}
    kernel = NUTS(model, init_strategy=init_to_median, **shape)
    chain = MCMC(kernel, num_warmup=min(count, 500), num_samples=count, progress_bar=False)
    chain.run(chain_key, data)
    return chain.get_samples(), int(chain.get_extra_fields()["diverging"].sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--samples", type=int, default=2000)
    samples, divergences = sample(parser.parse_args().samples)
    print(f"{'':10}{'truth':>12}{'mean':>12}{'sd':>10}{'pull':>7}")
    for name, truth in TRUTH.items():
        mean, sd = np.mean(samples[name]), np.std(samples[name])
        print(f"{name:10}{truth:12.5g}{mean:12.5g}{sd:10.2g}{(mean - truth) / sd:7.1f}")
    print(f"{divergences} divergences")


if __name__ == "__main__":
    main()
