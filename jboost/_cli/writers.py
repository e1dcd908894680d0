"""Where `jboost run` puts its results: a file for each table, or one for them all."""

import argparse
import dataclasses
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import jax
import numpy as np

from jboost._cli.inputs import Inputs, check_figure
from jboost._core.result import Result
from jboost._io.atomic import ending
from jboost._io.reading.hdf5 import require_h5py
from jboost._io.storing import hdf5
from jboost._io.storing.formats import FIELDS, Record, csv_text
from jboost._io.storing.methods import save_method
from jboost._io.storing.results import ENDINGS, save_record, to_record
from jboost._support.errors import JboostError, Option, warn
from jboost._support.limits import MAX_FILE_BYTES
from jboost.methods._base import Method

_OfArrays = Callable[..., np.ndarray]
_NAME = "{name}"
_OTHER_GRID = JboostError(
    "its frequencies differ from the other tables', so it cannot share their file: "
    "for a file each, give a folder, as in ",
    Option("output", "results/"),
)


class Origin(NamedTuple):
    name: str  # for its file
    title: str  # for people
    number: int  # of its column or model
    read_as: Callable[[], str]


class Done(NamedTuple):
    """Tables on one grid. `result` is on the host and has one batch axis, even for one table."""

    origins: list[Origin]
    result: Result
    fitted: tuple[str, ...]  # the method's fields that have that axis too

    def one(self, at: int) -> Result:
        return mapped(lambda array: array[at], self.fitted, self.result)

    def kind(self) -> int:
        """Tables of one kind can share a file."""
        return hash((np.asarray(self.result.nu).tobytes(), jax.tree.structure(self.result)))


def fitted_fields(given: Method, fitted: Method, tables: int) -> tuple[str, ...]:
    """The fields to which a fit to a batch of `tables` gave that batch's axis."""
    return tuple(
        field.name
        for field in dataclasses.fields(fitted)
        if isinstance(value := getattr(fitted, field.name), np.ndarray)
        and value.shape[:1] == (tables,)
        and value.shape != np.shape(getattr(given, field.name))
    )


def mapped(function: _OfArrays, fitted: Sequence[str], *results: Result) -> Result:
    """A result with `function` of each array of `results` that belongs to a table."""
    own = [name for name in FIELDS if name != "nu" and getattr(results[0], name) is not None]
    method = mapped_method(function, fitted, *(result.method for result in results))
    return dataclasses.replace(results[0], method=method, **_mapped(function, own, results))


def mapped_method(function: _OfArrays, fitted: Sequence[str], *methods: Method) -> Method:
    fields = _mapped(function, fitted, methods)
    return dataclasses.replace(methods[0], **fields) if fields else methods[0]


def joined(parts: Sequence[Done]) -> Done:
    """What `boost` gives for all the tables as one batch."""
    fitted = parts[0].fitted
    result = mapped(concatenated, fitted, *(part.result for part in parts))
    return Done([origin for part in parts for origin in part.origins], result, fitted)


def concatenated(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays)


def _mapped(function: _OfArrays, names: Sequence[str], owners: Sequence[object]) -> dict:
    return {name: function(*(getattr(owner, name) for owner in owners)) for name in names}


class Destinations:
    """A path with {name} in it is written table by table, and a batch in HDF5 as it comes.

    Any other path waits for all the tables. `stack` completes or discards the HDF5 file, and
    `refuse` hears of each table that has to be left out.
    """

    def __init__(
        self, args: argparse.Namespace, stack: ExitStack, refuse: Callable[[Exception, str], None]
    ) -> None:
        output = args.output or "-"
        if output.endswith(("/", os.sep)) or os.path.isdir(output):
            output = os.path.join(output, _NAME + ".csv")
        self._can_grow = output != "-" and ending(output, ENDINGS) in hdf5.ENDINGS
        if self._can_grow:
            require_h5py()
        check_figure(args.plot)
        paths = {"output": output, "method": args.save_method, "plot": args.plot}
        self._each = {what: path for what, path in paths.items() if path and _NAME in path}
        self._all = {what: path for what, path in paths.items() if path and _NAME not in path}
        self._inputs = Inputs(*args.files, args.method, args.axis, args.bandpass)
        self._inputs.check_outputs(self._all.values())
        self._stack, self._refuse, self._amplitude = stack, refuse, args.amplitude
        self._averaged = {"bandpass": args.bandpass} if args.bandpass else {}
        self._names: set[str] = set()
        self._drawn: dict[str, Result] = {}
        self._title = ""  # of the last one drawn
        self._kept: list[Done] = []
        self._file: hdf5.Growing | None = None
        self._kind = 0  # of the tables in that file
        self._fitted: tuple[str, ...] = ()
        self._methods: list[Method] = []  # theirs, if they are to be saved
        self.written = 0

    def expect(self, values: int) -> None:
        """Warn, before the work, of a result of this many Δa_ℓ0 that only HDF5 suits."""
        is_held = self._all.get("output", "-") != "-" and not self._can_grow
        if is_held and 16 * values > MAX_FILE_BYTES:
            warn(
                f"a result past {MAX_FILE_BYTES >> 20} MiB is held in memory, and load_result "
                "refuses it, unless it is HDF5: give ",
                Option("output", "out.h5"),
            )

    def add(self, done: Done, several: bool) -> None:
        if self._each or "plot" in self._all:
            for at, origin in enumerate(done.origins):
                try:
                    self._add_one(done, at)
                except JboostError as error:
                    self._refuse(error, origin.title)
                    self.written -= 1
        if several and self._can_grow and "output" in self._all:
            self._grow(done)
        elif self._all.keys() - {"plot"}:
            self._kept.append(done)
        else:
            self.written += len(done.origins)

    def finish(self, several: bool) -> None:
        """Write what waited for all the tables."""
        self._stack.close()
        method = None
        if self._kept:
            done = joined(self._of_the_commonest_kind())
            self.written += len(done.origins)
            result = done.result if several else done.one(0)
            method = result.method
            if "output" in self._all:
                self._save(self._all["output"], result, done.origins)
        elif self._methods:
            method = mapped_method(concatenated, self._fitted, *self._methods)
        if method is not None and "method" in self._all:
            save_method(method, self._all["method"])
        if self._drawn:
            self._draw(self._all["plot"], self._drawn, None if several else self._title)

    def _add_one(self, done: Done, at: int) -> None:
        origin = done.origins[at]
        name, copy = origin.name, 1
        while name.casefold() in self._names:  # some file systems ignore case
            copy += 1
            name = f"{origin.name}-{copy}"
        self._names.add(name.casefold())
        if "plot" in self._all:
            self._keep_to_draw(name, done, at)
        if not self._each:
            return
        paths = {what: pattern.replace(_NAME, name) for what, pattern in self._each.items()}
        _make_folders(list(paths.values()))
        self._inputs.check_outputs(paths.values())
        result = done.one(at)
        if "output" in paths:
            self._save(paths["output"], result, [origin])
        if "method" in paths:
            save_method(result.method, paths["method"])
        if "plot" in paths:
            self._draw(paths["plot"], {name: result}, origin.title)

    def _keep_to_draw(self, name: str, done: Done, at: int) -> None:
        from jboost._io.plots.multipoles import MOST_CURVES

        if len(self._drawn) < MOST_CURVES:
            self._drawn[name], self._title = done.one(at), done.origins[at].title
        elif len(self._names) == MOST_CURVES + 1:
            warn(f"only {MOST_CURVES} tables are drawn: for a figure each, put {_NAME} in its name")

    def _grow(self, done: Done) -> None:
        if self._file is None:
            self._file = self._stack.enter_context(hdf5.growing(self._all["output"]))
            self._kind, self._fitted = done.kind(), done.fitted
        if done.kind() != self._kind:
            self._leave_out(done)
            return
        titles = [origin.title.encode(errors="backslashreplace") for origin in done.origins]
        self._file.add(
            self._record(done.result),
            {name: getattr(done.result.method, name) for name in done.fitted},
            source=np.array(titles, object),
            number=np.array([origin.number for origin in done.origins]),
        )
        self.written += len(titles)
        if "method" in self._all and (done.fitted or not self._methods):
            self._methods.append(done.result.method)

    def _of_the_commonest_kind(self) -> list[Done]:
        counts: Counter[int] = Counter()
        for done in self._kept:
            counts[done.kind()] += len(done.origins)
        commonest = counts.most_common(1)[0][0]
        for done in self._kept:
            if done.kind() != commonest:
                self._leave_out(done)
        return [done for done in self._kept if done.kind() == commonest]

    def _leave_out(self, done: Done) -> None:
        for origin in done.origins:
            self._refuse(_OTHER_GRID, origin.title)

    def _save(self, path: str, result: Result, origins: list[Origin]) -> None:
        if result.valid.ndim > 1:
            record = self._record(result, sources=[each.title for each in origins])
        else:
            title, read_as = origins[0].title, origins[0].read_as()
            record = self._record(result, source=title, read_as=read_as)
        if path == "-":
            sys.stdout.writelines(csv_text(record))
        else:
            save_record(record, path)

    def _record(self, result: Result, **origin: object) -> Record:
        return to_record(result, self._amplitude, **origin, **self._averaged)

    def _draw(self, path: str, results: dict[str, Result], title: str | None) -> None:
        from jboost._io.plots.multipoles import plot

        plot(results, path, title=title and os.path.basename(title), amplitude=self._amplitude)


def _make_folders(paths: list[str]) -> None:
    for folder in filter(None, map(os.path.dirname, paths)):
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise JboostError(
                f"cannot make the folder {folder!r} ({error.strerror}): write elsewhere"
            ) from None
