import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

from jboost._support import compiling
from jboost._support.store import files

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


def pytest_addoption(parser):
    parser.addoption(
        "--warm", action="store_true", help="keep compiled programs in .test_cache/ between runs"
    )


def pytest_configure(config):
    """Runs before xdist starts its workers, which inherit the environment."""
    # Tracing makes many objects and little garbage. BLAS's threads would spin against the workers.
    gc.set_threshold(100_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = next(filter(xla_knows, (QUICKER, QUICK)), "")
    if "JBOOST_TEST_CACHE" not in os.environ:
        os.environ["JBOOST_TEST_CACHE"] = str(cache_folder(config))
    # This moves jboost's store, so the user's own is never touched, and switches on JAX's cache.
    # Every worker and subprocess shares both. JAX's stays warm when jboost's source is edited.
    for setting, value in [
        ("jax_compilation_cache_dir", os.environ["JBOOST_TEST_CACHE"]),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ]:
        jax.config.update(setting, value)
        os.environ[setting.upper()] = str(value)


def cache_folder(config):
    if config.getoption("warm"):
        return config.rootpath / ".test_cache"
    folder = tempfile.mkdtemp()
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    return folder


@pytest.fixture
def caplog(caplog, monkeypatch):
    """Tests read JAX's log to see what is compiled, which a program from the store would hide."""
    monkeypatch.setattr(files, "folder", lambda: None)
    return caplog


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
        compiling._program.cache_clear()
        jax.clear_caches()
        gc.collect()
