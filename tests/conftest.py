import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# Nearly all of the tests' time is compilation, which these shorten.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_disable_hlo_passes=tree_reduction_rewriter"
)
QUICKER = f"{QUICK} --xla_cpu_use_fusion_emitters=false"  # newer XLA has no such flag
# Linux allows 65,530, and one file of tests adds up to 12,000.
MOST_MAPPINGS = 30_000


def xla_knows(flags):
    """XLA aborts on a flag that it does not know, so try them in another process."""
    trial = [sys.executable, "-c", "import jax; jax.jit(lambda: 0)()"]
    done = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return done.returncode == 0


def pytest_configure(config):
    """Runs before xdist starts its workers, which inherit the environment."""
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = next(filter(xla_knows, (QUICKER, QUICK)), "")
    if "JBOOST_TEST_CACHE" not in os.environ:
        cache = os.environ["JBOOST_TEST_CACHE"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JBOOST_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session")
def real_data():
    """Other people's tables, which live beside the checkout and are no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of real tables is absent")
    return folder


@pytest.fixture(scope="module", autouse=True)
def room_for_more_programs():
    """The suite compiles more programs than Linux lets one process keep: see `MOST_PROGRAMS`."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
