"""What only a fresh process shows: what is imported, and the cache of compiled code."""

import os
import subprocess
import sys

import pytest


def imported_by(*arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jboost", *arguments],
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return ran.stdout, {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["compare", "--help"]])
def test_help_shows_an_example_without_importing_jax(arguments):
    out, modules = imported_by(*arguments, PYTHONIOENCODING="ascii")
    assert "signal.txt --x z --unit mK" in out
    assert "argparse" in modules
    assert not {"jax", "numpy"} & modules


@pytest.mark.skipif(sys.platform == "win32", reason="its cache folder is set another way")
@pytest.mark.slow
def test_a_plain_run_imports_no_extras_and_keeps_its_compiled_code(folder):
    arguments = "run", "signal.txt", "--method", "direct", "--lmax", "1"
    out, modules = imported_by(*arguments, XDG_CACHE_HOME=str(folder / "cache"))
    assert "\nnu_Hz,delta_a_0,delta_a_1,delta_r,valid" in out
    assert not {"astropy", "matplotlib", "optax", "tqdm"} & modules

    entry = max((folder / "cache" / "jboost").iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.stat().st_size
    os.truncate(entry, whole // 2)
    assert imported_by(*arguments, XDG_CACHE_HOME=str(folder / "cache"))[0] == out
    assert entry.stat().st_size > 0.9 * whole, "a truncated entry is replaced"
