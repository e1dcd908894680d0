"""What only a fresh process shows: what is imported, and the cache of compiled code."""

import os
import subprocess
import sys

import pytest

from jboost._cli import process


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

    entry = max((folder / "cache" / "jboost").iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.stat().st_size
    os.truncate(entry, whole // 2)
    assert imported_by(*arguments, XDG_CACHE_HOME=str(folder / "cache"))[0] == out
    assert entry.stat().st_size > 0.9 * whole, "a truncated entry is replaced"


def test_the_cache_loses_the_entries_that_were_used_longest_ago(tmp_path):
    for name, used, written in [
        ("a-cache", 9, 1),
        ("b-cache", 2, 2),
        ("c-cache", 3, 3),
        ("d", 1, 1),
    ]:
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, written))
    process.trim_cache(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "d"]


@pytest.mark.skipif(sys.platform != "linux", reason="others have their own folders")
@pytest.mark.parametrize("chosen", ["", "relative"])
def test_the_cache_is_in_the_home_folder_by_default(tmp_path, monkeypatch, chosen):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", chosen)
    assert process.cache_folder() == tmp_path / ".cache" / "jboost"


def test_a_cache_folder_that_cannot_be_made_is_done_without(folder, monkeypatch):
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(folder / "signal.txt"))
    assert process.cache_folder() is None
