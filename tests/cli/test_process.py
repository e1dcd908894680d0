"""What only a fresh process shows: what is imported, and the cache of compiled code."""

import os
import subprocess
import sys

import pytest

from jboost._cli import runtime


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
def test_a_plain_run_imports_no_extras_and_keeps_its_compiled_code(folder):
    arguments = "run", "signal.txt", "--method", "direct", "--lmax", "1"
    out, modules = imported_by(*arguments, XDG_CACHE_HOME=str(folder / "cache"))
    assert "\nnu_Hz,delta_a_0,delta_a_1,delta_r,valid" in out
    assert not {"astropy", "matplotlib", "optax", "tqdm"} & modules
    assert list((folder / "cache" / "jboost").iterdir())


def test_a_cache_folder_that_cannot_be_made_is_done_without(folder, monkeypatch):
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(folder / "signal.txt"))
    assert runtime._writable_cache_folder() is None
