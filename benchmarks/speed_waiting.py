"""How long a whole script or command takes in a new process, against `import jax`."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from cases import NU21, redshifts
from timing import compare, python, row, seconds, tables

SCRIPT = """
import sys
import jax
jax.config.update("jax_enable_x64", True)
import jboost
table = jboost.read_table(sys.argv[1], x="z", unit="K")
jboost.boost(table).delta_a.block_until_ready()
"""


def import_jax():
    python("-c", "import jax")


def main():
    with tempfile.TemporaryDirectory() as folder:
        store = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        # Every run gets a table with another number of rows, all in one class of size.
        paths = []
        for rows in range(300, 500, 10):
            nu = redshifts(rows)
            paths.append(Path(folder, f"{rows}.txt"))
            np.savetxt(paths[-1], np.column_stack([NU21 / nu - 1, tables(1, nu)[0]]))
        next_table = itertools.cycle(paths).__next__

        def script():
            python("-c", SCRIPT, next_table(), **store)

        def command():
            options = ["--x", "z", "--unit", "K", "-o", Path(folder, "out.csv")]
            python("-m", "jboost", "run", next_table(), *options, **store)

        baseline = min(seconds(import_jax) for _ in range(3))
        row("`import jax`", baseline, 1)
        first = seconds(script)
        row("a script with an empty store, against `import jax`", first, first / baseline)
        compare("a later script, against `import jax`", script, import_jax, slower=True)
        compare("`jboost run` to CSV, against `import jax`", command, import_jax, slower=True)
