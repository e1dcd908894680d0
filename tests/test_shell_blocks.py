"""The manual's `bash` blocks work. `test_release.py` runs its `python` and `sh` blocks.

A `bash` block needs what a clone does not have: a published table, a training set or the network.
Its `jboost` commands run here, on the published tables and on made-up training sets. Commands that
install something are not run, but the extras and the scripts that they name must exist.
"""

import gzip
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from jboost._cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted(ROOT.glob("*.md")) + sorted(ROOT.glob("docs/*.md"))

# These blocks show how to read files, and the default method takes 10 s or more to compile for each
# size of table. So a command that says nothing about its method gets a quick one.
QUICK_METHOD = ["--method", "direct", "--lmax", "1"]
METHOD_FLAGS = {"--method", "--r-err", "--a-err", "--breaks", "--pool"}


def bash_commands():
    """The words of each `jboost` command in a `bash` block, without the program's name."""
    commands = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8").replace("\\\n", "")
        for block in re.findall(r"^```bash\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            for line in re.findall(r"(?:^|bin/)jboost (.*)", block, re.MULTILINE):
                words = shlex.split(line, comments=True)
                commands.append(pytest.param(words, id=f"{page.name} {' '.join(words[:2])}"))
    return commands


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """A working directory with `examples/`, and with the training sets that the manual names."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")

    redshift = np.linspace(5, 50, 451)
    depths = np.linspace(50, 200, 250)
    signals = -depths[:, None] * np.exp(-(((redshift - 17) / 4) ** 2))
    np.savetxt("z.txt", redshift)
    scipy.io.savemat("signals.mat", {"signals": signals[:3]})
    with h5py.File("dataset.h5", "w") as file:
        file["signal_train"] = signals[:3]
        file["signal_test"] = signals
    return tmp_path


def copy_published_tables(names, folder):
    """Into the working directory. `folder` may hold a table compressed."""
    for name in names:
        if (folder / name).is_file():
            shutil.copy(folder / name, name)
        elif (folder / f"{name}.gz").is_file():
            Path(name).write_bytes(gzip.decompress((folder / f"{name}.gz").read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize("words", bash_commands())
def test_a_command_runs_and_writes_its_files(words, workspace, request):
    command, source = words[:2]
    if not (workspace / source).exists():
        copy_published_tables(words, request.getfixturevalue("real_data"))
    if command == "run" and METHOD_FLAGS.isdisjoint(words):
        words = words + QUICK_METHOD

    assert main(words) == 0

    for flag in ("-o", "--plot"):
        if flag in words:
            assert (workspace / words[words.index(flag) + 1]).exists()


def test_every_extra_that_the_manual_installs_exists():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    named = set()
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for extras in re.findall(r"pip install (?:-e )?'(?:\.|jboost)\[([\w,]+)\]", text):
            named.update(extras.split(","))
    assert "test" in named
    assert named <= project["optional-dependencies"].keys()


def test_every_script_and_test_that_the_manual_runs_exists():
    named = set()
    for page in PAGES:
        if page.name == "CHANGELOG.md":
            continue
        text = page.read_text(encoding="utf-8")
        named.update(re.findall(r"\b(?:benchmarks|docs|examples|tests)/[\w/]+\.py\b", text))
    assert "benchmarks/accuracy.py" in named
    assert [path for path in sorted(named) if not (ROOT / path).exists()] == []
