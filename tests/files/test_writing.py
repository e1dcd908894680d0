"""Writing to what is no ordinary file, and on file systems that lack some calls."""

import errno
import os
import stat
import subprocess
import sys

import pytest

from jboost import JboostError
from jboost._io.files import atomic_write

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs Unix's devices")

PROGRAM = """
import sys
from jboost._io.files import atomic_write
print("before")
with atomic_write(sys.argv[1]) as stream:
    stream.write(b"saved\\n")
print("after")
"""


@pytest.mark.parametrize("mode", ["a", "r+"])
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link.csv"])
def test_standard_output_adds_to_its_log(saved, tmp_path, name, mode):
    os.symlink("/dev/stdout", tmp_path / "link.csv")
    log = saved("earlier\n")
    with open(log, mode) as stream:
        stream.seek(0, os.SEEK_END)
        subprocess.run([sys.executable, "-c", PROGRAM, tmp_path / name], stdout=stream, check=True)
    assert log.read_text().split() == ["earlier", "before", "saved", "after"]


def test_a_pipe_gets_the_whole_file_or_nothing():
    reading, writing = os.pipe()
    with pytest.raises(JboostError), atomic_write(f"/dev/fd/{writing}") as stream:
        stream.write(b"half")
        raise OSError(errno.EIO, "")
    with atomic_write(f"/dev/fd/{writing}") as stream:
        stream.write(b"whole")
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert pipe.read() == b"whole"


def test_a_file_is_replaced_and_stays_private_where_chmod_is_refused(saved, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    path = saved("old")
    path.chmod(0o600)
    monkeypatch.setattr(os, "chmod", refuse)
    with atomic_write(path) as stream:
        stream.write(b"new")
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
