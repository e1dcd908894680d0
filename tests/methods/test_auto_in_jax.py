"""Auto under threads, vmap, sharding and JAX's strict modes."""

import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from cases import even, history

import jboost
from jboost import Table

pytestmark = pytest.mark.slow

NU = even(45e6, 150e6)
TABLES = np.asarray(history(NU)) + 1e-5 * np.random.default_rng(0).normal(size=(6, len(NU)))


def multipoles(t_ant):
    return jboost.boost(Table(NU, t_ant)).delta_a


def test_many_threads_give_what_one_does():
    expected = [multipoles(t_ant) for t_ant in TABLES]
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(list(pool.map(multipoles, TABLES, timeout=300)), expected)


def test_lapack_gets_no_batch_even_under_vmap():
    """jaxlib's batched calls wait on XLA's own threads, and two at once can wait for ever."""
    program = jax.jit(jax.vmap(multipoles)).lower(TABLES).as_text()
    batch_axes = re.findall(r'@lapack.*num_batch_dims = "(\d+)"', program)
    assert len(batch_axes) == program.count("@lapack") > 0 and set(batch_axes) == {"0"}


def test_under_strict_broadcasting_and_through_pickle():
    with jax.numpy_rank_promotion("raise"):
        result = jboost.boost(Table(NU, TABLES[0]))
    copy = pickle.loads(pickle.dumps(result))
    jax.tree.map(np.testing.assert_array_equal, copy, result)
    again = jboost.boost(Table(NU, TABLES[0]), method=copy.method)
    jax.tree.map(np.testing.assert_array_equal, again, result)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jboost

nu = np.geomspace(5e7, 2e8, 100)
tables = np.sin(nu / 2e7) + 1e-3 * np.random.default_rng(0).normal(size=(4, 100))
mesh, spec = jax.make_mesh((2,), ("tables",)), jax.P("tables")
sharded = jax.device_put(tables, jax.NamedSharding(mesh, spec))

def dipoles(t_ant):
    return jboost.boost(jboost.Table(nu, t_ant), lmax=1, quantity="antenna").delta_a[:, 1]

expected = np.asarray(dipoles(tables))
mapped = jax.jit(jax.shard_map(dipoles, mesh=mesh, in_specs=spec, out_specs=spec))
with jax.set_mesh(mesh):
    results = [dipoles(sharded), mapped(sharded)]
for found in results:
    assert [shard.data.shape[0] for shard in found.addressable_shards] == [2, 2]
    assert abs(np.asarray(found) - expected).max() < 1e-7 * abs(expected).max()
"""


def test_a_batch_of_fits_shards_over_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
