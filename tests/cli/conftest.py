import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from jboost._cli import main

SAMPLE = Path(__file__).parents[2] / "examples" / "sample_21cm.txt"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, which holds the sample as signal.txt."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE, "signal.txt")
    return tmp_path


@pytest.fixture
def command(folder, capsys):
    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
