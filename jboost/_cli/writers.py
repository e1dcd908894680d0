"""Where `jboost run` puts its results: a file for each table, or one for them all."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import jax
import numpy as np

from jboost._cli import figure
from jboost._cli.inputs import Inputs
from jboost._core.result import Result, map_batch, map_fits, own_fits
from jboost._io.files import ending
from jboost._io.reading.array_files import require_h5py
from jboost._io.storing import formats, hdf5
from jboost._io.storing.methods import save_method
from jboost._io.storing.record import Record, to_record
from jboost._io.storing.results import ENDINGS, save_record
from jboost._support.errors import JboostError, Option, warn
from jboost._support.limits import MAX_FILE_BYTES
from jboost.methods import Method

# A path that holds this is written once for each table, with the table's name in its place.
_NAME = "{name}"
# The percentiles of a batch of more values than this are drawn from a random sample of it.
_VALUES_DRAWN = 2**23
# A file holds `delta_a` and `a`, in float64.
_BYTES_FOR_A_VALUE = 16
_OTHER_GRID = JboostError(
    "its frequencies differ from the other tables', so it cannot share their file: "
    "for a file each, give a folder, as in ",
    Option("output", "results/"),
)


class Origin(NamedTuple):
    """Where a table came from.

    Attributes:
        name: for the files that are written of it.
        title: for messages.
        number: that of its column or model.
        read_as: says how its file was understood.
    """

    name: str
    title: str
    number: int
    read_as: Callable[[], str]


class Done(NamedTuple):
    """Tables on one grid. `result` is on the host, and is a batch unless the run has one table."""

    origins: list[Origin]
    result: Result

    def kind(self) -> int:
        """A hash of the grid and of the arrays' shapes. Tables of one kind can share a file."""
        grid = np.asarray(self.result.nu).tobytes()
        fits = own_fits(self.result.method)
        fitted_shapes = tuple(np.shape(leaf)[1:] for leaf in jax.tree.leaves(fits))
        return hash((grid, self.result.sigma is None, jax.tree.structure(fits), fitted_shapes))


# Each writer is handed every chunk of tables. It comes from a context manager, which finishes its
# file on leaving.
Writer = Callable[[Done], None]


def commonest_kind(parts: Sequence[Done]) -> Done:
    """The tables of the commonest kind, as `boost` would give them in one batch."""
    tables_of_kind: Counter[int] = Counter()
    for part in parts:
        tables_of_kind[part.kind()] += len(part.origins)
    ((commonest, _),) = tables_of_kind.most_common(1)

    alike = [part for part in parts if part.kind() == commonest]
    if len(alike) == 1:
        return alike[0]
    origins = [origin for part in alike for origin in part.origins]
    return Done(origins, map_batch(_joined, *(part.result for part in alike)))


def _joined(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays)


class Outputs:
    """The paths that a run writes, checked before the work, and what its writers share.

    Attributes:
        for_each: the paths with {name} in them, keyed by "output", "method" or "plot".
        for_all: the other paths, keyed in the same way.
        refuse: is told of each table that has to be left out.
    """

    def __init__(
        self, args: argparse.Namespace, refuse: Callable[[Exception, Origin], None]
    ) -> None:
        self.args = args
        self.refuse = refuse
        output = args.output or "-"
        if output.endswith(("/", os.sep)) or os.path.isdir(output):
            output = os.path.join(output, _NAME + ".csv")
        self._is_hdf5 = output != "-" and ending(output, ENDINGS) in hdf5.ENDINGS
        if self._is_hdf5:
            require_h5py()

        paths = {"output": output, "method": args.save_method, "plot": args.plot}
        self.for_each = {what: path for what, path in paths.items() if path and _NAME in path}
        self.for_all = {what: path for what, path in paths.items() if path and _NAME not in path}
        self.inputs = Inputs(args)
        self.inputs.check_outputs(self.for_all.values())
        self.plot_keywords = figure.plot_keywords(args)

    def open(self, several: bool, stack: ExitStack) -> list[Writer]:
        """Writers that finish as `stack` closes, unless it closes on an error."""
        writers = []
        if "plot" in self.for_all:
            # The first writer finishes last, so a figure that fails loses no result.
            writers.append(_figure(self, self.for_all["plot"]))
        if several and self._is_hdf5 and "output" in self.for_all:
            writers.append(_streamed(self))
        elif "output" in self.for_all or "method" in self.for_all:
            writers.append(_collected(self))
        if self.for_each:
            writers.append(_file_each(self))
        return [stack.enter_context(writer) for writer in writers]

    def expect(self, values: int) -> None:
        """Before the work, warn if a result with `values` of Δa_ℓ0 is too large for its format."""
        is_one_file = self.for_all.get("output", "-") != "-"
        if is_one_file and not self._is_hdf5 and _BYTES_FOR_A_VALUE * values > MAX_FILE_BYTES:
            warn(
                f"a result past {MAX_FILE_BYTES >> 20} MiB is held in memory, and load_result "
                "refuses it, unless it is HDF5: give ",
                Option("output", "out.h5"),
            )

    def admits(self, done: Done, kind: int) -> bool:
        """Whether the tables can join a file of this kind. If not, each is refused."""
        if done.kind() == kind:
            return True
        for origin in done.origins:
            self.refuse(_OTHER_GRID, origin)
        return False

    def record(self, result: Result, **origin: object) -> Record:
        if self.args.bandpass:
            origin["bandpass"] = self.args.bandpass
        if self.args.reference:
            origin["reference"] = self.args.reference
        return to_record(result, self.args.amplitude, **origin)

    def save(self, paths: dict[str, str], done: Done) -> None:
        """Write the result and the method, if `paths` names a file for them."""
        origins, result = done
        if "output" in paths:
            if result.valid.ndim > 1:
                record = self.record(result, sources=[origin.title for origin in origins])
            else:
                record = self.record(result, source=origins[0].title, read_as=origins[0].read_as())
            if paths["output"] == "-":
                sys.stdout.writelines(formats.csv_text(record))
            else:
                save_record(record, paths["output"])
        if "method" in paths:
            save_method(result.method, paths["method"])


@contextmanager
def _file_each(outputs: Outputs) -> Iterator[Writer]:
    """The paths with {name} in them, table by table."""

    def write(origin: Origin, result: Result) -> None:
        paths = {what: path.replace(_NAME, origin.name) for what, path in outputs.for_each.items()}
        for path in paths.values():
            _make_folder(os.path.dirname(path))
        outputs.inputs.check_outputs(paths.values())
        outputs.save(paths, Done([origin], result))
        if "plot" in paths:
            with _figure(outputs, paths["plot"]) as draw:
                draw(Done([origin], result))

    def add(done: Done) -> None:
        is_batch = done.result.valid.ndim > 1
        for index, origin in enumerate(done.origins):
            try:
                write(origin, done.result[index] if is_batch else done.result)
            except JboostError as error:
                outputs.refuse(error, origin)

    yield add


def _make_folder(folder: str) -> None:
    try:
        os.makedirs(folder or os.curdir, exist_ok=True)
    except OSError as error:
        cause = f"cannot make the folder {folder!r} ({error.strerror})"
        raise JboostError(f"{cause}: write elsewhere") from None


@contextmanager
def _collected(outputs: Outputs) -> Iterator[Writer]:
    """One result and one method, which wait in memory for all the tables."""
    kept: list[Done] = []

    def add(done: Done) -> None:
        # To save only a method that all the tables share, the first of them is enough.
        if "output" in outputs.for_all or own_fits(done.result.method) or not kept:
            kept.append(done)

    yield add
    if kept:
        whole = commonest_kind(kept)
        for done in kept:
            outputs.admits(done, whole.kind())
        outputs.save(outputs.for_all, whole)


@contextmanager
def _streamed(outputs: Outputs) -> Iterator[Writer]:
    """One HDF5 file, which grows as the tables come, on the grid of the first."""
    methods: list[Method] = []
    file: hdf5.GrowingFile | None = None
    kind = 0
    open_file = ExitStack()

    def add(done: Done) -> None:
        nonlocal file, kind
        if file is None:
            file = open_file.enter_context(hdf5.growing(outputs.for_all["output"]))
            kind = done.kind()
        if not outputs.admits(done, kind):
            return

        fits = own_fits(done.result.method)
        fields = {} if fits is None else vars(fits)
        titles = [origin.title.encode(errors="backslashreplace") for origin in done.origins]
        file.add(
            outputs.record(done.result),
            own_fits={name: value for name, value in fields.items() if np.ndim(value)},
            source=np.array(titles, object),
            number=np.array([origin.number for origin in done.origins]),
        )
        if "method" in outputs.for_all and (fits or not methods):
            methods.append(done.result.method)

    with open_file:
        yield add
    if methods:
        save_method(map_fits(_joined, *methods), outputs.for_all["method"])


@contextmanager
def _figure(outputs: Outputs, path: str) -> Iterator[Writer]:
    """One figure of all the tables that it is handed."""
    from jboost._io.plots.curves import Sample
    from jboost._io.plots.multipoles import draw

    sample = Sample(outputs.args.amplitude, most_values=_VALUES_DRAWN)
    titles = []

    def add(done: Done) -> None:
        sample.add(done.result, [origin.name for origin in done.origins])
        titles.append(os.path.basename(done.origins[0].title))

    yield add
    if titles:
        title = titles[0] if len(sample.kept) == 1 else None
        with figure.naming_flags():
            draw([sample], path, title, **outputs.plot_keywords)
