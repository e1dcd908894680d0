"""From a training set of 21-cm models to the parameters behind a measured dipole.

python examples/emulator.py
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jboost

jax.config.update("jax_enable_x64", True)

NU21 = 1420.405751768e6
NU = NU21 / (1 + np.linspace(5, 50, 451))  # the simulations' grid
CHANNELS = np.linspace(50e6, 150e6, 51)  # the instrument's
NOISE = 50e-6  # K in a_10, in each channel
TRUTH = {"depth_mK": 160.0, "z_trough": 16.4, "duration": 2.6}
# The range of each parameter in the training set.
LOW = np.array([100.0, 14.5, 2.2])
HIGH = np.array([250.0, 17.5, 3.4])
# The powers of the parameters in each term of the emulator, up to degree 6.
POWERS = np.array([p for p in itertools.product(range(7), repeat=3) if sum(p) <= 6])


def signal(nu, depth, middle, duration):
    """The true antenna temperature in K, which no simulation gives exactly."""
    return -1e-3 * depth * jnp.exp(-0.5 * ((NU21 / nu - 1 - middle) / duration) ** 2)


def training_set(count, random):
    """Stands for yours: parameters `(count, 3)`, and their tables with a simulation's noise."""
    parameters = random.uniform(LOW, HIGH, (count, 3))
    t_ant = signal(NU, *parameters.T[..., None]) + 2e-4 * random.normal(size=(count, NU.size))
    return parameters, jboost.Table(NU, t_ant)


def train(parameters, tables):
    """A polynomial emulator, from parameters to a table. A network would serve as well."""

    def terms(parameters):
        scaled = (2 * parameters - LOW - HIGH) / (HIGH - LOW)
        return jnp.stack([scaled**n for n in range(7)])[POWERS, np.arange(3)].prod(axis=1)

    weights = np.linalg.lstsq(jax.vmap(terms)(parameters), tables.t_ant)[0]
    return lambda parameters: terms(parameters) @ weights


def recover(pool=30):
    """The most likely parameters, and their covariance."""
    random = np.random.default_rng(0)
    parameters, tables = training_set(2000, random)
    emulator = train(parameters, tables)

    # Auto is fitted to a few of the tables. The pooled method then smooths every model alike.
    family = jboost.boost(tables[:pool], lmax=1).method.pooled()
    operator = jboost.prepare(NU, CHANNELS, method=family, lmax=1)
    assert operator.valid.all()

    sky = jboost.boost(lambda nu: signal(nu, *TRUTH.values()), CHANNELS, lmax=1).delta_a[1]
    data = sky + NOISE * random.normal(size=CHANNELS.size)

    def minus_log_likelihood(parameters):
        return 0.5 * (((operator(emulator(parameters))[1] - data) / NOISE) ** 2).sum()

    with_gradient = jax.jit(jax.value_and_grad(minus_log_likelihood))
    best = minimize(with_gradient, (LOW + HIGH) / 2, jac=True, bounds=np.c_[LOW, HIGH]).x
    return best, np.linalg.inv(jax.jit(jax.hessian(minus_log_likelihood))(best))


def main():
    best, covariance = recover()
    errors = np.sqrt(np.diag(covariance))
    for (name, truth), found, error in zip(TRUTH.items(), best, errors, strict=True):
        print(f"{name:10} truth {truth:6.4g}   found {found:.4g} +- {error:.2g}")


if __name__ == "__main__":
    main()
