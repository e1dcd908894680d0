"""Where `jboost run` puts its results: a file for each table, or one for them all."""

import argparse
import dataclasses
import os
import sys
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._cli import console
from jboost._cli.outputs import Inputs, check_figure
from jboost._core.result import Result
from jboost._io.atomic import ending
from jboost._io.storing.formats import csv_text
from jboost._io.storing.methods import save_method
from jboost._io.storing.record import FIELDS
from jboost._io.storing.results import WRITERS, save_record, to_record
from jboost._support.errors import JboostError, warn

_NAME = "{name}"


class Done(NamedTuple):
    name: str  # for its file
    title: str  # for people
    read_as: str
    result: Result


class Destinations:
    """A path with {name} in it is written table by table. Any other waits for them all."""

    def __init__(self, args: argparse.Namespace) -> None:
        output = args.output or "-"
        if output.endswith(("/", os.sep)) or os.path.isdir(output):
            output = os.path.join(output, _NAME + ".csv")
        if output != "-":
            ending(output, WRITERS)
        check_figure(args.plot)
        wanted = [(output, _save), (args.save_method, _save_method), (args.plot, _draw)]
        self._each = [(path, write) for path, write in wanted if path and _NAME in path]
        self._all = [(path, write) for path, write in wanted if path and _NAME not in path]
        self._inputs = Inputs(*args.files, args.method)
        self._inputs.check_outputs(path for path, _ in self._all)
        self._names: set[str] = set()
        self._kept: list[Done] = []

    def add(self, done: Done) -> None:
        name, copy = done.name, 1
        while name.casefold() in self._names:  # some file systems ignore case
            copy += 1
            name = f"{done.name}-{copy}"
        self._names.add(name.casefold())
        paths = [pattern.replace(_NAME, name) for pattern, _ in self._each]
        for folder in filter(None, map(os.path.dirname, paths)):
            try:
                os.makedirs(folder, exist_ok=True)
            except OSError as error:
                raise JboostError(
                    f"cannot make the folder {folder!r} ({error.strerror}): write elsewhere"
                ) from None
        self._inputs.check_outputs(paths)
        for path, (_, write) in zip(paths, self._each, strict=True):
            write(path, [done], False)
        if self._all:
            self._kept.append(done._replace(name=name))

    def finish(self, several: bool) -> int:
        """Write what waited, and return how many tables that had to leave out."""
        if not self._kept:
            return 0
        alike = self._kept
        if any(write is not _draw for _, write in self._all):
            alike = _on_the_commonest_grid(self._kept)
        for path, write in self._all:
            write(path, self._kept if write is _draw else alike, several)
        return len(self._kept) - len(alike)


def _on_the_commonest_grid(tables: list[Done]) -> list[Done]:
    grids = [hash(np.asarray(done.result.nu).tobytes()) for done in tables]
    commonest = Counter(grids).most_common(1)[0][0]
    for done, grid in zip(tables, grids, strict=True):
        if grid != commonest:
            console.report(
                "its frequencies differ from the other tables', so it cannot share their file: "
                "for a file each, give a folder, as in -o results/",
                about=done.title,
            )
    return [done for done, grid in zip(tables, grids, strict=True) if grid == commonest]


def _stacked(tables: list[Done], several: bool) -> Result:
    """What `boost` gives for the tables as one batch."""
    results = [done.result for done in tables]
    first = results[0]
    if not several:
        return first
    fields: dict[str, Any] = {
        name: np.stack([getattr(result, name) for result in results])
        for name in FIELDS
        if name != "nu" and getattr(first, name) is not None
    }
    # Parameters that were given are shared; those fitted to each table gain the batch axis.
    leaves = [jax.tree.leaves(result.method) for result in results]
    shared = all(all(map(np.array_equal, own, leaves[0])) for own in leaves)
    method = first.method
    if not shared:
        method = jax.tree.map(lambda *own: np.stack(own), *(result.method for result in results))
    return dataclasses.replace(first, method=method, **fields)


def _save(path: str, tables: list[Done], several: bool) -> None:
    origin = {"source": tables[0].title, "read_as": tables[0].read_as}
    sources = {"sources": [done.title for done in tables]}
    record = to_record(_stacked(tables, several), **(sources if several else origin))
    if path == "-":
        sys.stdout.writelines(csv_text(record))
    else:
        save_record(record, path)


def _save_method(path: str, tables: list[Done], several: bool) -> None:
    save_method(_stacked(tables, several).method, path)


def _draw(path: str, tables: list[Done], several: bool) -> None:
    from jboost._io.plots.multipoles import MOST_CURVES, plot

    if len(tables) > MOST_CURVES:
        warn(f"only {MOST_CURVES} tables are drawn: for a figure each, put {_NAME} in its name")
    results = {done.name: done.result for done in tables[:MOST_CURVES]}
    plot(results, path, title=None if several else os.path.basename(tables[0].title))
