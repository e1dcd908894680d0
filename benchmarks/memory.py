"""The peak memory of `jboost run` on training sets of 451 rows, for docs/files.md.

Each set goes to one HDF5 file in a process of its own. The largest result takes 1.4 GB of disk.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

OPTIONS = "--axis 5:50:0.1 --x z --unit mK --method real-space -q"


def models(count):
    z, random = np.linspace(5, 50, 451), np.random.default_rng(0)
    depth, centre = random.uniform([50, 10], [200, 25], (count, 2)).T[..., None]
    return -depth * np.exp(-(((z - centre) / 4) ** 2))


def main():
    print("| Models | Input | Result | Peak memory | Time |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "set.npy"), Path(folder, "all.h5")
        for count in (1_000, 1_000, 5_000, 25_000):  # the first may have to compile
            np.save(source, models(count))
            start = time.perf_counter()
            command = [sys.executable, "-m", "jboost", "run", source, "-o", result]
            _, status, used = os.wait4(subprocess.Popen(command + OPTIONS.split()).pid, 0)
            assert status == 0
            peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            sizes = (source.stat().st_size, result.stat().st_size, peak)
            cells = " | ".join(f"{size / 1e6:.0f} MB" for size in sizes)
            print(f"| {count} | {cells} | {time.perf_counter() - start:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
