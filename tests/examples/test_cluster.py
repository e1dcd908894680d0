"""One global array across two processes, which meet on the loopback address."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import history
from truth import peak_error

import jboost
from jboost import Table

EXAMPLE = Path(__file__).parents[2] / "examples" / "cluster.py"
NU = 1420.4e6 / (1 + np.linspace(30, 6, 60))
NOISE = np.random.default_rng(0).normal(size=(5, len(NU)))
TABLES = np.asarray(history(NU)) * np.linspace(1, 2, 5)[:, None] * (1 + 1e-3 * NOISE)


@pytest.fixture
def two_tasks(tmp_path):
    """Runs Python twice at once, with the variables that Slurm would set."""

    def run(*arguments):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        job = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()} | {
            "JAX_PLATFORMS": "cpu",
            "JAX_COORDINATOR_ADDRESS": address,
            "JAX_COORDINATOR_BIND_ADDRESS": address,
            "SLURM_JOB_ID": "1",
            "SLURM_STEP_NODELIST": "127.0.0.1",
            "SLURM_NTASKS": "2",
            "SLURM_LOCALID": "0",
        }
        command, log = [sys.executable, *map(str, arguments)], tmp_path / "log"
        with log.open("w") as stream:
            tasks = [
                subprocess.Popen(command, env=job | {"SLURM_PROCID": rank}, stderr=stream)
                for rank in "01"
            ]
        try:
            assert [task.wait(600) for task in tasks] == [0, 0], log.read_text()
        finally:
            for task in tasks:
                task.kill()

    return run


@pytest.mark.filterwarnings("ignore:this frozen Auto misses")  # the later tables are noisier
def test_the_example_gives_what_one_process_does(two_tasks, tmp_path):
    np.save(tmp_path / "nu.npy", NU)
    np.save(tmp_path / "t_ant.npy", TABLES)
    two_tasks(EXAMPLE, tmp_path / "nu.npy", tmp_path / "t_ant.npy", tmp_path)
    parts = [dict(np.load(tmp_path / f"{rank}.npz")) for rank in "01"]
    assert [part["table"].tolist() for part in parts] == [[0, 1, 2], [3, 4]]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    alone = [jboost.boost(Table(NU, t_ant), lmax=2) for t_ant in TABLES]
    for name in ("delta_a", "sigma"):
        assert peak_error(found[name], np.stack([getattr(x, name) for x in alone])).max() < 1e-6
    np.testing.assert_array_equal(found["valid"], [result.valid for result in alone])
    frozen = [jboost.boost(Table(NU, t), method=alone[0].method, lmax=2).delta_a for t in TABLES]
    assert peak_error(found["frozen_delta_a"], np.stack(frozen)).max() < 1e-6


WITHOUT_JIT = """
import jax, numpy as np, pytest
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(cluster_detection_method="slurm")
import jboost

pytestmark = pytest.mark.slow

nu, method = np.geomspace(5e7, 2e8, 60), jboost.methods.Direct()
tables = 2 + np.sin(nu / np.linspace(2e7, 3e7, 4)[:, None])
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ["tables"]), jax.P("tables"))

def spread(tables):
    return jax.make_array_from_callback(tables.shape, sharding, lambda part: tables[part])

def boost(t_ant):
    return jboost.boost(jboost.Table(nu, t_ant), method=method, lmax=1).delta_a

expected = np.asarray(boost(tables))
for call in (boost, jboost.prepare(nu, method=method, lmax=1)):
    (shard,) = call(spread(tables)).addressable_shards
    assert len(shard.data) == 2
    np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-9)

tables[3, 7] = np.nan
with pytest.raises(jboost.JboostError, match="spans several processes"):
    boost(spread(tables))
"""


def test_a_global_array_needs_no_jit_and_every_process_hears_of_a_bad_value(two_tasks):
    two_tasks("-c", WITHOUT_JIT)
