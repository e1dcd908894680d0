"""Meshes, strict broadcasting, pickling, and calls that are safe from many threads."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import history
from truth import peak_error

import jboost
from jboost import Table, methods

NU = np.geomspace(5e7, 2e8, 150)
TABLES = np.asarray(history(NU) + 1) * np.linspace(1, 2, 4)[:, None]
FOR_TABLES = [
    methods.Direct(),
    methods.RealSpace(0.005),
    methods.Fourier(sequential=False),
    methods.Amplified("derivative", 0.005, prefilter_kind="real-space"),
    methods.LogPolynomial(),
]


def name_of(method):
    return type(method).__name__


@pytest.mark.slow
@pytest.mark.parametrize("method", FOR_TABLES, ids=name_of)
def test_under_strict_broadcasting_and_through_pickle(method):
    with jax.numpy_rank_promotion("raise"):
        result = jboost.boost(Table(NU, TABLES), method=method, lmax=1)
        operator = jboost.prepare(NU, method=method, lmax=1)
        slope = jax.grad(lambda t_ant: operator(t_ant).sum())(TABLES)
        copy, copied_result = pickle.loads(pickle.dumps((operator, result)))
        assert peak_error(copy(TABLES), np.asarray(result.delta_a)).max() < 1e-6
    assert np.isfinite(slope).all()
    assert jax.tree.structure(copied_result) == jax.tree.structure(result)
    jax.tree.map(np.testing.assert_array_equal, copied_result, result)


@pytest.mark.parametrize("method", FOR_TABLES, ids=name_of)
def test_no_lapack_call_even_when_mapped_over_grids(method):
    """jaxlib's batched ones wait on XLA's own threads, and two at once can wait for ever."""

    def run(nu, t_ant):
        return jboost.boost(Table(nu, t_ant), method=method, lmax=1).delta_a

    assert "lapack" not in jax.jit(jax.vmap(run)).lower(TABLES * NU, TABLES).as_text()


@pytest.mark.slow
def test_a_fourier_filter_in_the_loop_over_a_large_batch():
    """XLA may choose a layout there that its own FFT refuses."""
    nu, scales = 1420.4e6 / np.linspace(51, 6, 451), np.linspace(1, 2, 100)[:, None]

    def multipoles(t_ant):
        options = {"method": methods.RealSpace(), "lmax": 2, "quantity": "antenna"}
        return jboost.boost(Table(nu, t_ant), **options).delta_a

    found = np.asarray(multipoles(scales * history(nu)))
    assert peak_error(found / scales[..., None], np.asarray(multipoles(history(nu)))).max() < 1e-6


SHARDED = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jboost
from jboost import methods

nu = np.geomspace(5e7, 2e8, 150)
tables = 2 + np.sin(nu / 2e7) + 1e-3 * np.random.default_rng(0).normal(size=(1024, 150))
explicit, automatic = jax.make_mesh((4,), ("tables",)), jax.sharding.Mesh(jax.devices(), ["tables"])
spec = jax.P("tables")

def check(call, expected, mesh):
    sharded = jax.device_put(tables, jax.NamedSharding(mesh, spec))
    found = call(sharded)
    assert [shard.data.shape[0] for shard in found.addressable_shards] == [256] * 4
    assert np.all(abs(np.asarray(found) - expected).max(-1) <= 1e-9 * abs(expected).max(-1))
    return sharded

def by_shard_map(call, mesh):
    return jax.jit(jax.shard_map(call, mesh=mesh, in_specs=spec, out_specs=spec))

def check_without_communication(call, expected, mesh):
    program = jax.jit(lambda x: call(x)).lower(check(call, expected, mesh)).compile().as_text()
    for word in ("all-gather", "all-reduce", "all-to-all", "collective-permute"):
        assert word not in program, word

banded = jboost.prepare(nu, method=methods.RealSpace(), lmax=1)
frozen = jboost.prepare(nu, method=jboost.load_method(sys.argv[1]), lmax=1)
windowed = jboost.prepare(nu, nu[70:73], method=methods.Direct(), lmax=1)
plain = jboost.prepare(nu, method=methods.LogPolynomial(), lmax=1)
for operator in (banded, frozen, windowed, plain):
    expected = np.asarray(operator(tables))
    check_without_communication(operator, expected, explicit)
    check_without_communication(operator, expected, automatic)
    check(by_shard_map(operator, automatic), expected, automatic)

def boosted(t_ant):
    return jboost.boost(jboost.Table(nu, t_ant), method=methods.Fourier(), lmax=1).delta_a

expected = np.asarray(boosted(tables))
check(boosted, expected, explicit)
check(by_shard_map(boosted, explicit), expected, explicit)
slope = jax.grad(lambda t_ant: (banded(t_ant) ** 2).sum())
slopes, through_bands = np.asarray(slope(tables)), np.asarray(banded(tables))
with jax.set_mesh(explicit):
    check(boosted, expected, explicit)
    check(slope, slopes, explicit)
    check(jax.vmap(banded), through_bands, explicit)
    check(jboost.prepare(nu, method=methods.RealSpace(), lmax=1), through_bands, explicit)
"""


@pytest.mark.slow
def test_a_batch_shards_over_four_devices_in_each_of_jaxs_ways(tmp_path):
    noisy = 2 + np.sin(NU / 2e7) + 1e-3 * np.random.default_rng(0).normal(size=len(NU))
    jboost.save_method(jboost.boost(Table(NU, noisy), lmax=1).method, tmp_path / "frozen.json")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED, tmp_path / "frozen.json"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
