"""`jboost run`: a few tables at a time, so that a bad one loses no other."""

import argparse
import functools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from math import isqrt
from pathlib import Path

import jax
import numpy as np

from jboost._cli import console, inputs, options, summary
from jboost._cli.console import Notices, waiting
from jboost._cli.inputs import choose_methods
from jboost._cli.writers import Done, Origin, Outputs, Writer
from jboost._core import arguments
from jboost._core.boost import boost
from jboost._core.result import Result, map_batch
from jboost._inputs.table import Table
from jboost._io.reading.tables import TableFile
from jboost._support.errors import JboostError, Option, warn
from jboost.methods import Auto
from jboost.methods._base import TableMethod

# Up to this many tables go one by one, which is quicker than compiling for a batch.
_FEW = 32
_VALUES_IN_A_CHUNK = 2**20  # of Δa_ℓ0
# Fits are slow, so a chunk has only enough of them to keep the cores busy.
_FITS_IN_A_CHUNK = 4 * (os.cpu_count() or 1)


class Batch:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        (method,) = choose_methods([args.method or "auto"], options.method_parameters(args))
        self._method = arguments.checked_method(method, TableMethod, args.lmax)
        self._fits = isinstance(method, Auto) and method._needs_table()
        if args.bandpass and args.quantity == "thermodynamic":
            raise JboostError(
                "a bandpass averages intensity, to which thermodynamic temperature is not "
                "proportional: give ",
                Option("quantity", "intensity"),
                ", antenna or linearised",
            )
        if args.bandpass and args.nu:
            raise JboostError("a bandpass sets the frequencies: drop --nu or --bandpass")
        self._outputs = Outputs(args, self._leave_out)
        self._channel = inputs.read_bandpass(args)
        self._nu = None if args.nu is None else inputs.read_frequencies(args.nu)
        self._physics = options.physics(args)
        if args.reference:
            self._physics["reference"], understood = inputs.read_reference(args)
            self._say(understood)
        self._stack, self._notices = ExitStack(), Notices()
        self._writers: list[Writer] = []
        self._names: set[str] = set()  # of the tables boosted; some file systems ignore case
        self._left_out: set[str] = set()
        self._several = len(args.files) > 1
        self._failed = 0
        self._said: set[str] = set()
        self._sizes: set[int] = set()
        self._summary = summary.Summary()
        self._report: list[str] = []  # said last, so that it follows a table on the terminal

    def run(self) -> int:
        with self._stack:
            with console.progress(len(self._args.files), "file") as advance:
                for path in self._args.files:
                    self._run_file(path)
                    advance(1)
            with waiting(self._aloud("writing the results")):
                self._stack.close()
        sys.stdout.flush()
        self._notices.count_the_rest()
        if self._several:
            count = (
                f"{len(self._names) - len(self._left_out)} table(s) written, {self._failed} failed"
            )
            self._report = [*self._summary.lines(), count]
        for line in filter(None, self._report):
            self._say(line)
        return int(self._failed > 0)

    def _run_file(self, path: str) -> None:
        shown, file = "standard input" if path == "-" else path, None
        with self._alone(shown), waiting(self._aloud(f"reading {shown}")):
            file = TableFile(path, **options.reading(self._args))
        if file is None:
            return
        self._say_once(file.understood(), f"{shown}: ")
        count, ells = len(file.spectra), max(self._args.lmax, 0) + 1
        nu = self._nu if self._channel is None else self._channel.nu
        wanted = file.rows if nu is None else len(nu)
        self._several |= count > 1
        self._outputs.expect(count * ells * (wanted if self._channel is None else 1))
        self._writers = self._writers or self._outputs.open(self._several, self._stack)
        stem = "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem

        def origin(at: int) -> Origin:
            number, read_as = file.number(at), functools.partial(file.understood, at)
            if count == 1:
                return Origin(stem, shown, number, read_as)
            return Origin(f"{stem}_{number}", f"{shown}, {file.title(at)}", number, read_as)

        with console.progress(count, "table") as advance:
            for group in file.alike():
                size = self._chunk_size(len(group), ells * max(file.rows, wanted))
                for taken, done in self._run_chunks(file, group, size, origin):
                    if done is not None:
                        self._write(done)
                    advance(taken)

    def _write(self, done: Done) -> None:
        for at, origin in enumerate(done.origins):
            name, copy = origin.name, 1
            while name.casefold() in self._names:
                copy += 1
                name = f"{origin.name}-{copy}"
            self._names.add(name.casefold())
            done.origins[at] = origin._replace(name=name)
        for write in self._writers:
            write(done)

    def _chunk_size(self, tables: int, each: int) -> int:
        if tables <= _FEW or (isinstance(self._method, Auto) and self._method._batch_shape()):
            return 1
        size = min(max(_VALUES_IN_A_CHUNK // each, 1), tables)
        return min(size, _FITS_IN_A_CHUNK) if self._fits else size

    def _run_chunks(
        self, file: TableFile, tables: list[int], size: int, origin: Callable[[int], Origin]
    ) -> Iterator[tuple[int, Done | None]]:
        """How many tables each step took, and their result if they have one."""
        for start in range(0, len(tables), size):
            chunk = tables[start : start + size]
            origins, done = list(map(origin, chunk)), None
            if size == 1:
                # As a batch of one, a fit has the axis along which the tables are joined.
                which = chunk if self._fits and self._several else chunk[0]
                with self._alone(origins[0].title):
                    done = self._boost(file, which, origins)
            else:
                about = f"{origins[0].title} and {len(chunk) - 1} more"
                # So that the last chunk need not compile again. A fit is compiled for one table.
                filling = [] if self._fits else chunk[-1:] * (size - len(chunk))
                with suppress(JboostError), self._notices.warnings(about):
                    done = self._boost(file, chunk + filling, origins)
            if done is None and size > 1:  # smaller chunks find the bad tables
                yield from self._run_chunks(file, chunk, isqrt(size) if size > _FEW else 1, origin)
            else:
                yield len(chunk), done

    def _boost(self, file: TableFile, which: int | Sequence[int], origins: list[Origin]) -> Done:
        table, notes = file.table(which)
        rows, name = len(table.nu), type(self._method).__name__
        work = f"compiling and running {name} for tables of {rows} rows"
        with waiting(None if rows in self._sizes else self._aloud(work)):
            result = jax.device_get(self._observe(table))
        self._sizes.add(rows)
        if self._several:
            part = np.newaxis if isinstance(which, int) else slice(len(origins))
            result = map_batch(lambda array: np.asarray(array)[part], result)
            self._summary.add(result)
        else:
            self._report = summary.describe(result, notes)
        return Done(origins, result._with_rest_frequency(table._rest_frequency()))

    def _observe(self, table: Table) -> Result:
        how = {"method": self._method, **self._physics}
        if self._channel is None:
            return boost(table, self._nu, **how)
        channel = self._channel.within(table.nu)
        self._say_once(inputs.describe_bandpass(channel))
        mean = channel.average(boost(table, channel.nu, **how))
        if not mean.valid.all():
            warn(
                "the mean over the bandpass is not valid, since part of the band lies at an end, "
                "a gap or a corner of the table: run without ",
                Option("bandpass"),
                " to see where",
            )
        return mean

    @contextmanager
    def _alone(self, about: str) -> Iterator[None]:
        """Report an error in the block, and carry on after it."""
        try:
            with self._notices.warnings(about if self._several else ""):
                yield
        except JboostError as error:
            self._refuse(error, about)

    def _refuse(self, error: Exception, about: str) -> None:
        self._notices.report(error, "error", about if self._several else "")
        self._failed += 1

    def _leave_out(self, error: Exception, origin: Origin) -> None:
        self._left_out.add(origin.name)
        self._refuse(error, origin.title)

    def _aloud(self, line: str) -> str | None:
        return None if self._args.quiet else line

    def _say_once(self, line: str, lead_in: str = "") -> None:
        if line not in self._said:
            self._said.add(line)
            self._say(lead_in + line)

    def _say(self, line: str) -> None:
        if not self._args.quiet:
            console.say(line)


def run(args: argparse.Namespace) -> int:
    return Batch(args).run()
