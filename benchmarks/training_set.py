"""`jboost run --pool 50` against `--method real-space`, on 25,000 noisy models of 451 rows.

Pooling should take at most twice as long, and under 1 GB. Each run is a process of its own with an
empty cache, so its time includes compiling. A result takes 2 GB of disk.

python benchmarks/training_set.py [MODELS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

READING = "--axis 5:50:0.1 --x z --unit mK -q"


def models(count):
    """Troughs of many depths, epochs and widths, in mK, with noise of 0.1 mK."""
    z, random = np.linspace(5, 50, 451), np.random.default_rng(0)
    depth, centre, width = random.uniform([50, 10, 3], [200, 25, 5], (count, 3)).T[..., None]
    return -depth * np.exp(-(((z - centre) / width) ** 2)) + random.normal(0, 0.1, (count, z.size))


def measure(source, options):
    """Seconds, seconds of CPU and peak bytes of one run."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jboost", "run", source, "-o", Path(folder, "all.h5")]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        start = time.perf_counter()
        job = subprocess.Popen(command + f"{READING} {options}".split(), env=environment)
        _, status, used = os.wait4(job.pid, 0)
        assert status == 0
        peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return time.perf_counter() - start, used.ru_utime + used.ru_stime, peak


def main(count=25_000):
    print("| Options | Time | CPU time | Peak memory |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "set.npy"), models(count))
        times = []
        for options in ("--method real-space", "--pool 50"):
            seconds, cpu, peak = measure(source, options)
            print(
                f"| `{options}` | {seconds:.0f} s | {cpu:.0f} s | {peak / 1e6:.0f} MB |", flush=True
            )
            times.append(seconds)
    ratio = times[1] / times[0]
    print(f"\nPooling takes {ratio:.2f} times as long.")
    return int(ratio > 2 or peak > 1e9)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
