"""`jboost run`: a few tables at a time, so that a bad one loses no other."""

import argparse
import functools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from math import isqrt
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jboost._cli import console, inputs, options, process, summary
from jboost._cli.console import Notices, waiting
from jboost._cli.writers import Done, Origin, Outputs, Writer, commonest_kind
from jboost._core import validation
from jboost._core.boost import boost
from jboost._core.result import Result, map_batch, own_fits
from jboost._core.tables import Unsuited
from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.reading.tables import TableFile
from jboost._support.errors import JboostError, Option, parts_of, warn
from jboost._support.limits import MAX_TABLES
from jboost.methods import Auto
from jboost.methods._base import TableMethod

# Up to this many tables go one by one, which is quicker than compiling for a batch.
_FEW = 32
_VALUES_IN_A_CHUNK = 2**20  # of Δa_ℓ0
# Fits are slow, so a chunk has only enough of them to keep the cores busy.
_FITS_IN_A_CHUNK = 4 * (os.cpu_count() or 1)


def run(args: argparse.Namespace) -> int:
    return Batch(args).run()


class _File(TableFile):
    def __init__(self, args: argparse.Namespace, path: str) -> None:
        super().__init__(path, **options.reading(args))
        self._stem = "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem
        self._shown = _shown(path)

    def origin(self, at: int) -> Origin:
        column, read_as = self.spectra[at].at, functools.partial(self.understood, at)
        number, title = self.raw.number(column), self.raw.title(column)
        if len(self.spectra) == 1:
            return Origin(self._stem, self._shown, number, read_as)
        return Origin(f"{self._stem}_{number}", f"{self._shown}, {title}", number, read_as)


def _shown(path: str) -> str:
    return "standard input" if path == "-" else path


def _spread(items: Sequence[Any], count: int) -> list[Any]:
    """The middle item of each of `count` equal parts, or all if there are no more."""
    count = min(count, len(items))
    return [items[(2 * part + 1) * len(items) // (2 * count)] for part in range(count)]


class Batch:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._said: set[str] = set()
        (method,) = inputs.choose_methods([args.method or "auto"], options.method_parameters(args))
        self._method = validation.checked_method(method, TableMethod, args.lmax)
        self._fits = isinstance(method, Auto) and method._needs_table()
        if args.bandpass and args.quantity == "thermodynamic":
            raise JboostError(
                "a bandpass averages intensity, to which thermodynamic temperature is not "
                "proportional: give ",
                Option("quantity", "intensity"),
                ", antenna or linearised",
            )
        if args.pool is not None and not self._fits:
            raise JboostError("--pool pools new fits of --method auto: drop --pool or --method")
        if args.bandpass and args.nu:
            raise JboostError("a bandpass sets the frequencies: drop --nu or --bandpass")
        self._outputs = Outputs(args, self._leave_out)
        self._channel = inputs.read_bandpass(args)
        self._nu = None if args.nu is None else inputs.read_frequencies(args.nu)
        self._physics = options.physics(args)
        if args.reference:
            self._physics["reference"], understood = inputs.read_reference(args)
            self._say(understood)
        # Pooling reads a file too. Standard input cannot be read twice, and a large set is slow.
        self._read = functools.lru_cache(1)(functools.partial(_File, args))
        self._stack, self._notices, self._summary = ExitStack(), Notices(), summary.Summary()
        self._writers: list[Writer] = []
        self._names: set[str] = set()  # of the tables boosted; some file systems ignore case
        self._left_out: set[str] = set()
        self._several = len(args.files) > 1
        self._failed = 0
        self._sizes: set[int] = set()
        self._report: list[str] = []  # said last, so that it follows a table on the terminal

    def run(self) -> int:
        if self._args.pool is not None:
            self._pool(checks.whole_number(self._args.pool, "pool", 1, MAX_TABLES))
        with self._stack:
            with console.progress(len(self._args.files), "file") as advance:
                for path in self._args.files:
                    self._run_file(path)
                    advance(1)
            with waiting("writing the results", self._args.quiet):
                self._stack.close()
        sys.stdout.flush()
        self._notices.count_the_rest()
        if self._several:
            written = len(self._names) - len(self._left_out)
            self._report = self._summary.lines()
            self._report += [f"{written} table(s) written, {self._failed} failed"]
        for line in self._report:
            self._say(line)
        return int(self._failed > 0)

    def _pool(self, count: int) -> None:
        """Fit tables from all through the set, and go on with the method that they pool to."""
        paths, fits = _spread(self._args.files, count), []
        # Bad tables are passed over here, and reported when the run comes to them.
        self._notices, self._several = Notices(shown=0), True
        with console.progress(count, "fit") as advance:
            for number, path in enumerate(paths):
                with self._alone(path):
                    file = self._read(path)
                    tables = _spread(file.alike()[0], len(range(number, count, len(paths))))
                    for taken, done in self._run_chunks(file, tables, _FITS_IN_A_CHUNK):
                        fits += [done] if done else []
                        advance(taken)
        if not fits:
            raise JboostError("there is no fit to pool: ", *self._notices.last())
        origins, result = commonest_kind(fits)
        assert isinstance(result.method, Auto)
        self._method, self._fits = result.method.pooled(), False
        self._notices, self._several, self._failed = Notices(), len(self._args.files) > 1, 0
        self._sizes.clear()
        self._say(f"pooled the fits of {len(origins)} table(s)")

    def _run_file(self, path: str) -> None:
        shown, file = _shown(path), None
        with self._alone(shown), waiting(f"reading {shown}", self._args.quiet):
            file = self._read(path)
        if file is None:
            return
        self._say(file.understood(), f"{shown}: ")
        count, ells = len(file.spectra), max(self._args.lmax, 0) + 1
        nu = self._nu if self._channel is None else self._channel.nu
        wanted = file.rows if nu is None else len(nu)
        self._several |= count > 1
        self._outputs.expect(count * ells * (wanted if self._channel is None else 1))
        self._writers = self._writers or self._outputs.open(self._several, self._stack)
        with console.progress(count, "table") as advance:
            for group in file.alike():
                size = self._chunk_size(len(group), ells * max(file.rows, wanted))
                for taken, done in self._run_chunks(file, group, size):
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
        if self._several:
            self._summary.add(done.result)
        for write in self._writers:
            write(done)

    def _chunk_size(self, tables: int, each: int) -> int:
        if tables <= _FEW or own_fits(self._method):
            return 1
        size = min(max(_VALUES_IN_A_CHUNK // each, 1), tables)
        # Equal chunks need one compilation.
        size = next((n for n in range(size, size // 2, -1) if tables % n == 0), size)
        return min(size, _FITS_IN_A_CHUNK) if self._fits else size

    def _run_chunks(
        self, file: _File, tables: list[int], size: int
    ) -> Iterator[tuple[int, Done | None]]:
        """How many tables each step took, and their result if they have one."""
        for start in range(0, len(tables), size):
            chunk = tables[start : start + size]
            origins, done = list(map(file.origin, chunk)), None
            if size == 1:
                # In a batch of one, a fit has the axis to join along, and a pooled one no residual.
                which = chunk if self._several and (self._fits or self._args.pool) else chunk[0]
                with self._alone(origins[0].title):
                    done = self._boost(file, which, origins)
            else:
                about = f"{origins[0].title} and {len(chunk) - 1} more"
                # So that the last chunk need not compile again. Auto would fit or count them.
                filling = [] if isinstance(self._method, Auto) else chunk[-1:] * (size - len(chunk))
                with suppress(JboostError), console.plain_warnings(about, self._hear):
                    done = self._boost(file, chunk + filling, origins)
            if done is None and size > 1:  # smaller chunks find the bad tables
                yield from self._run_chunks(file, chunk, isqrt(size) if size > _FEW else 1)
            else:
                yield len(chunk), done

    def _boost(self, file: TableFile, which: int | Sequence[int], origins: list[Origin]) -> Done:
        table, notes = file.table(which)
        rows, name = len(table.nu), type(self._method).__name__
        work = f"compiling and running {name} for tables of {rows} rows"
        with waiting(work, self._args.quiet or rows in self._sizes):
            result = jax.device_get(self._observe(table))
        if rows not in self._sizes:
            process.release_memory()
        self._sizes.add(rows)
        if self._several:
            part = np.newaxis if isinstance(which, int) else slice(len(origins))
            result = map_batch(lambda array: np.asarray(array)[part], result)
        else:
            self._report = summary.describe(result, notes)
        return Done(origins, result._with_axis(table._axis()))

    def _observe(self, table: Table) -> Result:
        if self._channel is None:
            return boost(table, self._nu, method=self._method, **self._physics)
        channel = self._channel.within(table.nu)
        self._say(inputs.describe_bandpass(channel))
        mean = channel.average(boost(table, channel.nu, method=self._method, **self._physics))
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
            with console.plain_warnings(about if self._several else "", self._hear):
                yield
        except JboostError as error:
            self._refuse(error, about)

    def _hear(self, warning: object, kind: str, about: str) -> None:
        """The tables that a frozen method does not suit are counted, and not warned of in turn."""
        unsuited = [part for part in parts_of(warning) if isinstance(part, Unsuited)]
        if unsuited and self._several:
            self._summary.unsuited += unsuited[0].tables
        else:
            self._notices.report(warning, kind, about)

    def _refuse(self, error: Exception, about: str) -> None:
        self._notices.report(error, "error", about if self._several else "")
        self._failed += 1

    def _leave_out(self, error: Exception, origin: Origin) -> None:
        self._left_out.add(origin.name)
        self._refuse(error, origin.title)

    def _say(self, line: str, lead_in: str = "") -> None:
        """Once, however many files give the same line."""
        if not (self._args.quiet or line in self._said):
            console.say(lead_in + line)
        self._said.add(line)
