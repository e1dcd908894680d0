"""The store never costs a result, and loads only what is the user's own."""

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from jboost._numerics import padding
from jboost._support.compiling import compiled
from jboost._support.store import executables, files

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs owners and modes")
last_row = compiled(padding.last_row)


def runs(store, rows=4):
    """Run as a new process would, check the result, and say whether it had to compile."""
    store.restart()
    count = len(store.compiled)
    assert last_row(np.arange(float(rows))) == rows - 1
    return "compiled" if len(store.compiled) > count else "loaded or unstored"


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "one bit": lambda content: content[:-99] + bytes([content[-99] ^ 1]) + content[-98:],
    "zeros": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_entry_is_replaced(store, damage):
    runs(store)
    (entry,) = store.entries()
    entry.write_bytes(damage(entry.read_bytes()))
    assert runs(store) == "compiled"
    assert runs(store) != "compiled"


def test_an_entry_under_another_name_is_not_loaded(store):
    runs(store, rows=4)
    runs(store, rows=5)
    first, second = store.entries()
    first.write_bytes(second.read_bytes())
    assert files.read(first) is None and files.read(second)


def test_a_whole_entry_that_cannot_be_loaded_or_run_is_replaced(store):
    runs(store, rows=4)
    (entry,) = store.entries()
    runs(store, rows=5)
    (other,) = set(store.entries()) - {entry}
    for content in (b"no program", files.read(other)):
        files.write(entry, content)
        assert runs(store, rows=4) == "compiled"


def test_a_program_from_jaxs_own_cache_is_known_for_one():
    """It must not be stored, since it would be written without its machine code."""
    lowered = jax.jit(lambda x: x * 3).lower(1.0)
    lowered.compile()
    _, is_fresh = executables.compile_afresh(jax.jit(lambda x: x * 3).lower(1.0))
    assert not is_fresh


def test_a_full_disk_leaves_no_draft(store, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "_checksum", fail)  # It is called once the draft is open.
    assert runs(store) == "compiled"
    assert not list(store.folder.iterdir())


def test_a_read_only_store_is_still_read(store, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    runs(store, rows=4)
    monkeypatch.setattr(files.tempfile, "mkstemp", fail)
    monkeypatch.setattr(files.os, "utime", fail)
    assert runs(store, rows=4) != "compiled"
    assert runs(store, rows=5) == runs(store, rows=5) == "compiled"


def test_a_folder_that_cannot_be_made_is_done_without(store):
    store.folder.write_text("a file is in the way")
    runs(store)
    assert files.folder() is None


def test_a_jax_without_the_api_compiles(store, monkeypatch):
    runs(store)
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert runs(store) == "compiled"


@posix_only
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_what_others_can_write_is_not_loaded(store, mode):
    runs(store)
    (entry,) = store.entries()
    assert (store.folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(mode)
    assert runs(store) == "compiled"
    store.folder.chmod(mode)
    runs(store, rows=5)
    assert files.folder() is None and store.entries() == [entry]


@posix_only
def test_what_another_user_owns_is_not_loaded(store, monkeypatch):
    runs(store)
    (entry,) = store.entries()
    another = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: another)
    assert files.folder() is None and files.read(entry) is None


def test_a_reader_never_sees_half_an_entry_while_twenty_write_and_trim(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 2_000_000)
    contents = [np.random.default_rng(seed).bytes(50_000) for seed in range(20)]
    files.write(tmp_path / "shared.program", contents[0])

    def work(content):
        for _ in range(5):
            files.write(tmp_path / "shared.program", content)
            assert files.read(tmp_path / "shared.program") in contents

    with ThreadPoolExecutor(20) as pool:
        list(pool.map(work, contents))
    assert [path.name for path in tmp_path.iterdir()] == ["shared.program"]


@pytest.mark.slow
def test_twenty_processes_at_once(python, tmp_path):
    """They fork after the imports, and before JAX starts any thread."""
    program = """if True:
        import os
        import numpy as np
        from jboost._numerics import padding
        from jboost._support.compiling import compiled

        for _ in range(20):
            if os.fork() == 0:
                found = [int(compiled(padding.last_row)(np.arange(n + 1.0))) for n in (3, 4)]
                os._exit(found != [3, 4])
        print(*(os.wait()[1] for _ in range(20)))
    """
    assert python(program).split() == ["0"] * 20
    entries = list((tmp_path / "jboost").iterdir())
    assert len(entries) == 2 and all(map(files.read, entries))


def test_the_store_loses_the_entries_that_were_used_longest_ago(tmp_path, monkeypatch):
    names = ["used.program", "old.program", "release-0.3-cache", "killed.draft", "notes.txt"]
    for age, name in enumerate([*names, "new.program"]):
        files.write(tmp_path / name, bytes(1000))
        os.utime(tmp_path / name, (age, age))
    files.read(tmp_path / "used.program")
    monkeypatch.setattr(files, "MOST_BYTES", 3 * (tmp_path / "new.program").stat().st_size)
    files.write(tmp_path / "newest.program", bytes(1000))
    kept = {path.name for path in tmp_path.iterdir()}
    assert kept == {"used.program", "new.program", "newest.program", "notes.txt"}


@pytest.mark.skipif(sys.platform != "linux", reason="others have their own folders")
@pytest.mark.parametrize(
    ("xdg", "jax_folder", "expected"),
    [
        ("", None, ".cache"),
        ("relative", None, ".cache"),
        ("{home}/xdg", None, "xdg"),
        ("{home}/xdg", "~/jax", "jax"),
        ("", "gs://bucket", ".cache"),
    ],
)
def test_the_documented_variables_move_the_store(
    xdg, jax_folder, expected, tmp_path, monkeypatch, setting
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", xdg.format(home=tmp_path))
    setting("jax_compilation_cache_dir", jax_folder)
    assert files.folder() == Path(tmp_path, expected, "jboost")
    setting("jax_enable_compilation_cache", False)
    assert files.folder() is None
