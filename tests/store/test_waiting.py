"""A long wait is explained on a terminal or in a notebook, and nowhere else."""

import io
import sys
import time

import numpy as np
import pytest

from jboost._numerics import padding
from jboost._numerics.batches import each_table
from jboost._support import waiting
from jboost._support.compiling import compiled
from jboost._support.store import executables


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def show_on(stream, monkeypatch, patience=0.0):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    monkeypatch.setattr(waiting, "_SECONDS_BETWEEN_UPDATES", 0.01)
    monkeypatch.setattr(waiting, "_said", set())
    return stream


def wait_for(text, stream):
    """Stand in for slow work, which ends once the text is shown."""
    deadline = time.monotonic() + (30 if waiting.is_watched() else 0.05)
    while text not in stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.parametrize(("kind", "lines"), [(Terminal, 1), (Notebook, 1), (io.StringIO, 0)])
def test_a_long_compile_says_so_once(kind, lines, store, monkeypatch):
    stream, compile_afresh = show_on(kind(), monkeypatch), executables.compile_afresh

    def slowly(lowered):
        wait_for("compiling", stream)
        return compile_afresh(lowered)

    monkeypatch.setattr(executables, "compile_afresh", slowly)
    for rows in (4.0, 5.0):
        compiled(padding.last_row)(np.arange(rows))
    assert stream.getvalue().count("\n") == stream.getvalue().count("kept on disk") == lines


def test_a_program_that_is_not_stored_makes_no_promise_for_the_next_process(monkeypatch):
    stream = show_on(Terminal(), monkeypatch)
    compiled(lambda x: wait_for("compiling", stream) or x)(1.0)
    assert "until Python is restarted" in stream.getvalue()


def test_a_short_wait_is_silent(store, monkeypatch):
    stream = show_on(Terminal(), monkeypatch, patience=600)
    each_table(lambda grid, _: compiled(padding.last_row)(grid), np.ones((2, 4)), None, 1)
    assert stream.getvalue() == ""


@pytest.mark.parametrize("kind", [Terminal, Notebook, io.StringIO])
@pytest.mark.parametrize(("axes", "shown"), [(0, "fitting [00:"), (1, " 1/3 ")])
def test_a_batch_or_a_long_table_shows_progress(kind, axes, shown, monkeypatch):
    stream = show_on(kind(), monkeypatch)

    def work(item, _):
        if item.any():
            wait_for(shown, stream)
        return item

    assert each_table(work, np.arange(3), None, axes, "fitting").tolist() == [0, 1, 2]
    if kind is io.StringIO:
        assert stream.getvalue() == ""
    else:
        assert shown in stream.getvalue()


def test_a_missing_or_closed_stream_is_no_terminal(monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert not waiting.is_watched()
