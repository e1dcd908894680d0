"""What the parts of the speed benchmark share. Importing it switches on float64.

A part is a module `speed_NAME.py` whose `main()` prints rows of the table in docs/speed.md.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from cases import history, redshifts  # noqa: E402

NU = redshifts()


def tables(count, nu=NU):
    """Copies of one 21-cm history, each with its own noise of 0.1%."""
    noise = np.random.default_rng(0).normal(size=(count, len(nu)))
    return np.asarray(history(nu)) * (1 + 1e-3 * noise)


def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def row(label, best, ratio, kind="time", of_medians=None):
    """Print one row: what took `best` seconds, or None, is `ratio` × the `kind` of its baseline."""
    cells = [
        "" if best is None else f"{float(f'{1e3 * best:.3g}'):g} ms",
        f"{ratio:.3g} × the {kind}",
        "" if of_medians is None else f"{of_medians:.3g}",
    ]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def compare(label, ours, theirs, rounds=7, calls=1, slower=False):
    """Print how many times faster `ours` is, or with `slower` how many times longer it takes.

    Each side runs once unmeasured, and then they take turns. The first ratio is of the best times,
    which is what an idle machine gives, and the second of the medians.
    """
    times = [[], []]
    for side in (ours, theirs):
        seconds(side)
    for _ in range(rounds):
        for side, record in zip((ours, theirs), times, strict=True):
            record.extend(seconds(side) for _ in range(calls))
    best, median = np.min(times, axis=1), np.median(times, axis=1)
    ratio, of_medians = (a / b if slower else b / a for a, b in (best, median))
    row(label, best[0], ratio, "time" if slower else "speed", of_medians)


def python(*arguments, **environment):
    """What a new process prints. It can import the modules of this folder."""
    folders = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)} | environment
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return done.stdout
