"""Fit a model that is not written in JAX: a NumPy emulator under emcee, with a prepared operator.

python examples/emulator.py [--steps N]      # needs emcee
"""

import argparse

import emcee
import jax
import numpy as np

import jboost
from jboost import methods

jax.config.update("jax_enable_x64", True)

Z = np.linspace(5, 50, 451)
CHANNELS = np.linspace(50e6, 150e6, 51)
NOISE = 10e-6  # K in a_10, in each channel
TRUTH = {"depth_mK": 160.0, "z_trough": 16.0, "duration": 2.6}
LOW, HIGH = np.array([10.0, 10.0, 1.0]), np.array([500.0, 25.0, 6.0])
WALKERS = 16


def emulator(parameters):
    """Stands for yours: `(walkers, 3)` to antenna temperatures in mK on Z, in plain NumPy."""
    depth, middle, duration = parameters.T[..., None]
    return -depth * np.exp(-0.5 * ((Z - middle) / duration) ** 2)


def sample(steps):
    """The second half of the chain, `(samples, 3)`."""
    # The work on the grid happens here, once. For a rough emulator, choose a method that smooths.
    operator = jboost.prepare(1420.405751768e6 / (1 + Z), CHANNELS, method=methods.Direct(), lmax=1)

    def dipole(parameters):
        return np.asarray(operator(1e-3 * emulator(parameters)))[:, 1]

    random, truth = np.random.default_rng(0), np.array([*TRUTH.values()])
    data = dipole(truth[None])[0] + NOISE * random.normal(size=CHANNELS.size)

    def log_probability(parameters):
        # Every walker goes in, inside the prior or not: a batch of a new size would compile again.
        inside = np.clip(parameters, LOW, HIGH)
        chi2 = (((dipole(inside) - data) / NOISE) ** 2).sum(axis=1)
        return np.where((inside == parameters).all(axis=1), -chi2 / 2, -np.inf)

    guess = np.array([140.0, 15.0, 3.0]) * (1 + 0.05 * random.normal(size=(WALKERS, 3)))
    start = emcee.State(guess, random_state=np.random.RandomState(0).get_state())
    sampler = emcee.EnsembleSampler(WALKERS, 3, log_probability, vectorize=True)
    sampler.run_mcmc(start, steps)
    return sampler.get_chain(discard=steps // 2, flat=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steps", type=int, default=3000)
    chain = sample(parser.parse_args().steps)
    for (name, truth), values in zip(TRUTH.items(), chain.T, strict=True):
        print(f"{name:10} truth {truth:6.4g}   found {values.mean():.4g} +- {values.std():.2g}")


if __name__ == "__main__":
    main()
