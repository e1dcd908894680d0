"""Time jboost beside its baselines, and print the table of docs/speed.md.

    python benchmarks/speed.py                     # every part
    python benchmarks/speed.py tables              # the part in speed_tables.py
    python benchmarks/speed.py tables.operators    # one function of it

Each part runs in a new process with the store and JAX's cache off, so it finds nothing compiled.
The part `waiting` times whole scripts and commands, with a store of their own.
"""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
PARTS = [path.stem.removeprefix("speed_") for path in sorted(FOLDER.glob("speed_*.py"))]


def main(asked):
    if any(name.partition(".")[0] not in PARTS for name in asked):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    print(f"JAX {version('jax')}, Python {sys.version.split()[0]}\n")
    print("| Work | Best time | Ratio of best times | Of medians |\n|---|---|---|---|", flush=True)
    for name in asked or PARTS:
        part, _, function = name.partition(".")
        program = f"import timing, speed_{part} as part; part.{function or 'main'}()"
        subprocess.run([sys.executable, "-c", program], cwd=FOLDER, env=environment, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
