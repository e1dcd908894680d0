"""Boost a training set that is spread over several machines.

    srun --nodes 4 --ntasks-per-node 1 python examples/cluster.py nu.npy t_ant.npy results

nu.npy holds the frequencies in Hz, and t_ant.npy the tables in K, (tables, rows). Each process
reads only its own share of the tables, and writes their Δa_ℓ0 to results/PROCESS.npz. With GPUs,
start one task for each.
"""

import argparse
import math
from pathlib import Path

import jax
import numpy as np

import jboost

LMAX = 2


def spread(tables, sharding):
    """One global array. The last table repeats until every device has an equal share."""
    count = math.ceil(len(tables) / jax.device_count()) * jax.device_count()
    rows = np.minimum(np.arange(count), len(tables) - 1)
    return jax.make_array_from_callback(
        (count, tables.shape[1]), sharding, lambda part: np.asarray(tables[rows[part[0]]], float)
    )


def own_part(array, count):
    """The numbers of this process's tables, and its values for them."""
    shards = array.addressable_shards
    numbers = np.concatenate([np.arange(len(array))[shard.index[0]] for shard in shards])
    values = np.concatenate([shard.data for shard in shards])
    return numbers[numbers < count], values[numbers < count]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name in ("nu", "t_ant", "output"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(cluster_detection_method="slurm")

    nu = np.load(args.nu)
    tables = np.load(args.t_ant, mmap_mode="r")
    mesh = jax.sharding.Mesh(jax.devices(), ["tables"])
    t_ant = spread(tables, jax.NamedSharding(mesh, jax.P("tables")))

    # Each process fits the tables that it holds, on all its cores.
    result = jboost.boost(jboost.Table(nu, t_ant), lmax=LMAX)
    fitted = {"delta_a": result.delta_a, "sigma": result.sigma, "valid": result.valid}

    # Far quicker, if the tables are alike: every process prepares the smoothing of the first one.
    frozen = jboost.boost(jboost.Table(nu, tables[0]), lmax=LMAX).method
    operator = jboost.prepare(nu, method=frozen, lmax=LMAX)

    saved = {}
    for name, array in (fitted | {"frozen_delta_a": operator(t_ant)}).items():
        saved["table"], saved[name] = own_part(array, len(tables))
    args.output.mkdir(parents=True, exist_ok=True)
    np.savez(args.output / f"{jax.process_index()}.npz", **saved)


if __name__ == "__main__":
    main()
