"""Where `jboost run` puts its results: a file for each table, or one for them all."""

import argparse
import os
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import jax
import numpy as np

from jboost._cli.inputs import Inputs
from jboost._core.result import Result, map_batch, map_fits, own_fits
from jboost._io.files import ending
from jboost._io.reading.array_files import require_h5py
from jboost._io.storing import formats
from jboost._io.storing.methods import save_method
from jboost._io.storing.results import ENDINGS, save_record, to_record
from jboost._support.errors import JboostError, Option, warn
from jboost._support.limits import MAX_FILE_BYTES
from jboost.methods import Method

_NAME = "{name}"
_VALUES_DRAWN = 2**23  # the percentiles of a larger batch come from a sample of this size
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
    """Tables on one grid. `result` is on the host, and is a batch unless the run has one table."""

    origins: list[Origin]
    result: Result

    def kind(self) -> int:
        """Tables of one kind can share a file."""
        fits, nu = own_fits(self.result.method), np.asarray(self.result.nu).tobytes()
        shapes = fits and (jax.tree.structure(fits), fits.nu.shape[-1])
        return hash((nu, self.result.sigma is None, shapes))


Writer = Callable[[Done], None]


def commonest_kind(parts: Sequence[Done]) -> Done:
    """What `boost` gives for the tables of that kind as one batch."""
    commonest = statistics.mode(kind for p in parts for kind in [p.kind()] * len(p.origins))
    first, *others = alike = [part for part in parts if part.kind() == commonest]
    result = map_batch(_joined, *(part.result for part in alike)) if others else first.result
    return Done([origin for part in alike for origin in part.origins], result)


def _joined(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays)


class Outputs:
    """The paths that a run writes, checked before the work, and what its writers share.

    `refuse` hears of each table that has to be left out.
    """

    def __init__(
        self, args: argparse.Namespace, refuse: Callable[[Exception, Origin], None]
    ) -> None:
        output = args.output or "-"
        if output.endswith(("/", os.sep)) or os.path.isdir(output):
            output = os.path.join(output, _NAME + ".csv")
        self._is_hdf5 = output != "-" and ending(output, ENDINGS) in formats.HDF5_ENDINGS
        if self._is_hdf5:
            require_h5py()
        paths = {"output": output, "method": args.save_method, "plot": args.plot}
        self.each = {what: path for what, path in paths.items() if path and _NAME in path}
        self.all = {what: path for what, path in paths.items() if path and _NAME not in path}
        self.inputs = Inputs(args)
        self.inputs.check_outputs(self.all.values())
        self.args, self.refuse = args, refuse

    def open(self, several: bool, stack: ExitStack) -> list[Writer]:
        """Writers that finish as `stack` closes, unless it closes on an error."""
        # The first finishes last, so that a figure which fails loses no result.
        writers = [_figure(self, self.all["plot"])] if "plot" in self.all else []
        if several and self._is_hdf5 and "output" in self.all:
            writers.append(_streamed(self))
        elif self.all.keys() - {"plot"}:
            writers.append(_collected(self))
        writers += [_file_each(self)] if self.each else []
        return [stack.enter_context(writer) for writer in writers]

    def expect(self, values: int) -> None:
        """Warn, before the work, of a result of this many Δa_ℓ0 that only HDF5 suits."""
        is_held = self.all.get("output", "-") != "-" and not self._is_hdf5
        if is_held and 16 * values > MAX_FILE_BYTES:
            warn(
                f"a result past {MAX_FILE_BYTES >> 20} MiB is held in memory, and load_result "
                "refuses it, unless it is HDF5: give ",
                Option("output", "out.h5"),
            )

    def admits(self, done: Done, kind: int) -> bool:
        """Whether the tables can join a file of this kind. If not, each is refused."""
        for origin in done.origins if done.kind() != kind else ():
            self.refuse(_OTHER_GRID, origin)
        return done.kind() == kind

    def record(self, result: Result, **origin: object) -> formats.Record:
        files = {key: path for key in ("bandpass", "reference") if (path := vars(self.args)[key])}
        return to_record(result, self.args.amplitude, **origin, **files)

    def save(self, paths: dict[str, str], origins: list[Origin], result: Result) -> None:
        if "output" in paths:
            if result.valid.ndim > 1:
                record = self.record(result, sources=[each.title for each in origins])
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
        paths = {what: path.replace(_NAME, origin.name) for what, path in outputs.each.items()}
        for folder in filter(None, map(os.path.dirname, paths.values())):
            try:
                os.makedirs(folder, exist_ok=True)
            except OSError as error:
                cause = f"cannot make the folder {folder!r} ({error.strerror})"
                raise JboostError(f"{cause}: write elsewhere") from None
        outputs.inputs.check_outputs(paths.values())
        outputs.save(paths, [origin], result)
        if "plot" in paths:
            with _figure(outputs, paths["plot"]) as draw:
                draw(Done([origin], result))

    def add(done: Done) -> None:
        for at, origin in enumerate(done.origins):
            try:
                write(origin, done.result[at] if done.result.valid.ndim > 1 else done.result)
            except JboostError as error:
                outputs.refuse(error, origin)

    yield add


@contextmanager
def _collected(outputs: Outputs) -> Iterator[Writer]:
    """One result and one method, which wait in memory for all the tables."""
    kept: list[Done] = []

    def add(done: Done) -> None:
        if "output" in outputs.all or own_fits(done.result.method) or not kept:
            kept.append(done)

    yield add
    if kept:
        whole = commonest_kind(kept)
        for done in kept:
            outputs.admits(done, whole.kind())
        outputs.save(outputs.all, *whole)


@contextmanager
def _streamed(outputs: Outputs) -> Iterator[Writer]:
    """One HDF5 file, which grows as the tables come, on the grid of the first."""
    methods: list[Method] = []
    file, kind = None, 0

    def add(done: Done) -> None:
        nonlocal file, kind
        if file is None:
            file, kind = stack.enter_context(formats.growing(outputs.all["output"])), done.kind()
        if not outputs.admits(done, kind):
            return
        fits = own_fits(done.result.method)
        titles = [origin.title.encode(errors="backslashreplace") for origin in done.origins]
        file.add(
            outputs.record(done.result),
            {name: value for name, value in vars(fits).items() if np.ndim(value)} if fits else {},
            source=np.array(titles, object),
            number=np.array([origin.number for origin in done.origins]),
        )
        if "method" in outputs.all and (fits or not methods):
            methods.append(done.result.method)

    with ExitStack() as stack:
        yield add
    if methods:
        save_method(map_fits(_joined, *methods), outputs.all["method"])


@contextmanager
def _figure(outputs: Outputs, path: str) -> Iterator[Writer]:
    from jboost._io.plots.multipoles import Sample, draw

    sample, titles = Sample(outputs.args.amplitude, most_values=_VALUES_DRAWN), []

    def add(done: Done) -> None:
        sample.add(done.result, [origin.name for origin in done.origins])
        titles.append(os.path.basename(done.origins[0].title))

    yield add
    if titles:
        draw([sample], path, titles[0] if len(sample.kept) == 1 else None, outputs.args.scale)
