"""Functions under strict broadcasting, on meshes and in `shard_map`."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import truth

import jboost
from jboost import methods, spectra

NU = np.linspace(55e6, 100e6, 8)


@pytest.mark.parametrize(
    ("method", "lmax"),
    [(None, 1), (None, 2), (methods.SevenDirections(), 1), (methods.Taylor(), 1)],
)
def test_under_strict_broadcasting(method, lmax):
    def dipole(depth):
        model = spectra.Gaussian(depth) + (lambda nu: 1e6 / nu)
        options = {"lmax": lmax, "method": method, "quantity": "antenna"}
        return jboost.boost(model, NU, **options).delta_a[1, 2]

    with jax.numpy_rank_promotion("raise"):
        slope = jax.jit(jax.grad(dipole))(0.53)
    expected = truth.multipoles(
        lambda nu: -(2 ** (-4 * ((nu - 8e7) / 3e7) ** 2)), NU[2:3], 1, quantity="antenna"
    )
    assert slope == pytest.approx(expected[1, 0], rel=1e-10)


def test_spectra_and_sampling_under_strict_broadcasting():
    flux = np.array([0.1, 0.5, 1.1])
    with jax.numpy_rank_promotion("raise"):
        table = spectra.from_counts(NU, flux, np.ones((2, 8, 1)) * 1000 / flux)
        sampled = jboost.boost(lambda nu: np.exp(-nu / 1e8), NU, lmax=1)
        with pytest.raises(jboost.JboostError, match="is nan at"):
            jboost.boost(lambda nu: (7e7 - nu) ** 0.5, NU, lmax=1)
    np.testing.assert_allclose(table.t_ant[1], 0.032548 * (1e9 / NU) ** 2, rtol=1e-4)
    assert sampled.valid.all()


SHARDED = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jboost

nu, depths = np.linspace(55e6, 100e6, 8), np.linspace(0.1, 0.4, 4)
spec, mesh = jax.P("x"), jax.make_mesh((2,), ("x",))

def model(depth):
    return lambda nu: depth * jax.nn.softplus(-nu / 1e8)

def check(work, given, how):
    expected = jax.jit(work)(given)
    sharded = jax.device_put(given, jax.NamedSharding(mesh, spec))
    found = [jax.jit(jax.shard_map(work, mesh=mesh, in_specs=spec, out_specs=spec))(sharded)]
    if how == "all":
        found.append(work(sharded))
        with jax.set_mesh(mesh):
            found.append(jax.jit(work)(sharded))
    for each in found:
        np.testing.assert_allclose(each, expected, rtol=1e-10)

def at(spectrum, nu, lmax, **options):
    return jboost.boost(spectrum, nu, lmax=lmax, quantity="antenna", **options).delta_a.T

check(jax.vmap(lambda depth: at(jboost.spectra.Edges(depth), nu, 1)), depths, "all")
check(jax.vmap(lambda depth: at(model(depth), nu, 2)), depths, "all")
check(lambda nu: at(model(0.5), nu, 2), nu, "all")
check(jax.vmap(lambda beta: at(model(0.5), nu, 1, beta=beta)), depths / 10, "shard_map")
"""


@pytest.mark.slow
def test_parameters_frequencies_and_speeds_shard():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
