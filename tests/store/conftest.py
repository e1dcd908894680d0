import functools
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from jboost._support import compiling
from jboost._support.store import executables, files


@pytest.fixture
def store(tmp_path, monkeypatch):
    """An empty store, with a count of compilations and a way to forget the programs in memory."""
    compiled = []
    compile_afresh = executables.compile_afresh

    def counted(lowered):
        compiled.append(lowered)
        # An option that no other program has keeps the tests' JAX cache from supplying this one.
        unique = {"xla_disable_hlo_passes": f"none-{os.urandom(8).hex()}"}
        return compile_afresh(SimpleNamespace(compile=lambda: lowered.compile(unique)))

    monkeypatch.setattr(executables, "compile_afresh", counted)
    monkeypatch.setattr(files, "_cache_home", lambda: tmp_path)
    # A cache of its own, so that other tests keep their programs.
    programs = functools.lru_cache(compiling._program.__wrapped__)
    monkeypatch.setattr(compiling, "_program", programs)
    folder = tmp_path / "jboost"
    return SimpleNamespace(
        folder=folder,
        entries=lambda: sorted(folder.glob("*.program")),
        compiled=compiled,
        restart=programs.cache_clear,
    )


@pytest.fixture
def setting():
    """A function that changes one of JAX's settings until the end of the test."""
    before = {}

    def change(name, value):
        before.setdefault(name, jax.config.values[name])
        jax.config.update(name, value)

    yield change
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def python(tmp_path):
    """A function that runs a program as a user with no settings would, and returns its output."""

    def run(program, **environment):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        home = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_X64": "1"}
        done = subprocess.run(
            [sys.executable, "-c", program],
            env=inherited | home | environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    if sys.platform == "win32":
        pytest.skip("its cache folder is set another way")
    return run
