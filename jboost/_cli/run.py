"""`jboost run`: a few tables at a time, so that a bad one loses no other."""

import argparse
import functools
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jboost._cli import console, inputs, options, process
from jboost._cli.console import Notices, waiting
from jboost._cli.writers import Done, Origin, Outputs, Writer, commonest_kind
from jboost._core import summary, validation
from jboost._core.boost import boost
from jboost._core.result import Result, map_batch, own_fits
from jboost._core.tables import Unsuited
from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.reading.tables import TableFile
from jboost._support.errors import Ambiguous, JboostError, Option, parts_of, warn
from jboost._support.limits import MAX_TABLES
from jboost.methods import Auto
from jboost.methods._base import TableMethod

# Up to this many tables go one by one, which is quicker than compiling for a batch.
_FEW = 32
# More tables go in chunks, whose results hold about this many values of Δa_ℓ0.
_VALUES_IN_A_CHUNK = 2**20
# Fits are slow, so a chunk has only enough of them to keep the cores busy.
_FITS_IN_A_CHUNK = 4 * (os.cpu_count() or 1)
# A mean over a bandpass takes about this many frequencies.
_NODES_IN_A_BAND = 1200


def run(args: argparse.Namespace) -> int:
    return Batch(args).run()


class _File(TableFile):
    """An input file, which also names its tables."""

    def __init__(self, args: argparse.Namespace, path: str) -> None:
        super().__init__(path, **options.reading(args))
        self._stem = "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem
        self._title = _title(path)

    def origin(self, index: int) -> Origin:
        column = self.spectra[index].at
        number = self.raw.number(column)
        name, title = self._stem, self._title
        if len(self.spectra) > 1:
            name += f"_{number}"
            title += f", {self.raw.title(column)}"
        return Origin(name, title, number, read_as=functools.partial(self.understood, index))


class Batch:
    """One run of the command: it reads each file, boosts its tables, and hands them to the writers.

    An error in a file or a table is reported and counted, and the run goes on without it.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._said: set[str] = set()
        (method,) = inputs.choose_methods([args.method or "auto"], options.method_parameters(args))
        self._method = validation.checked_method(method, TableMethod, args.lmax)
        self._fits_each_table = isinstance(method, Auto) and method._needs_table()
        self._refuse_conflicting_flags()

        self._outputs = Outputs(args, self._leave_out)
        self._channel = inputs.read_bandpass(args)
        self._nu = None
        if args.nu is not None:
            self._nu = inputs.read_frequencies(args.nu, args.rest_frequency)
        self._physics = options.physics(args)
        if args.reference:
            self._physics["reference"], understood = inputs.read_reference(args)
            self._say(understood)
        # The last file is kept, since pooling reads it too. Standard input cannot be read twice,
        # and a large set takes long.
        self._read = functools.lru_cache(1)(functools.partial(_File, args))

        self._open_writers = ExitStack()
        self._writers: list[Writer] = []
        # The names of the tables so far, in lower case, since some file systems ignore case.
        self._names: set[str] = set()
        # The names of those that were boosted but could not be written.
        self._left_out: set[str] = set()
        self._tally = summary.Tally()
        # The summary is said last, so that on a terminal it follows the printed result.
        self._summary: list[str] = []
        self._start_counting()

    def _start_counting(self) -> None:
        self._notices = Notices()
        self._failed = 0
        # Whether the run has more than one table. A file with several sets it too.
        self._several = len(self._args.files) > 1
        # The numbers of rows that have been compiled for.
        self._compiled_for: set[int] = set()

    def _refuse_conflicting_flags(self) -> None:
        args = self._args
        if args.bandpass and args.quantity == "thermodynamic":
            raise JboostError(
                "a bandpass averages intensity, to which thermodynamic temperature is not "
                "proportional: give ",
                Option("quantity", "intensity"),
                ", antenna or linearised",
            )
        if args.pool is not None and not self._fits_each_table:
            raise JboostError("--pool pools new fits of --method auto: drop --pool or --method")
        if args.bandpass and args.nu:
            raise JboostError("a bandpass sets the frequencies: drop --nu or --bandpass")

    def run(self) -> int:
        """Do the work, and return the exit status."""
        if self._args.pool is not None:
            self._pool(checks.whole_number(self._args.pool, "pool", 1, MAX_TABLES))
        with self._open_writers:
            with console.progress(len(self._args.files), "file") as advance:
                for path in self._args.files:
                    self._run_file(path)
                    advance(1)
            with waiting("writing the results", self._args.quiet):
                self._open_writers.close()
        sys.stdout.flush()

        self._notices.count_the_rest()
        if self._several:
            written = len(self._names) - len(self._left_out)
            self._summary = self._tally.lines(console.in_flags)
            self._summary.append(f"{written} table(s) written, {self._failed} failed")
        for line in self._summary:
            self._say(line)
        return 1 if self._failed else 0

    def _pool(self, count: int) -> None:
        """Fit `count` tables from all through the set, and go on with their pooled method."""
        # Bad tables are passed over here, and reported when the run comes to them.
        self._notices = Notices(shown=0)
        self._several = True
        paths = _spread(self._args.files, count)
        fits = []
        with console.progress(count, "fit") as advance:
            for number, path in enumerate(paths):
                # The fits are dealt out to the files in turn.
                from_this_file = len(range(number, count, len(paths)))
                with self._reporting(path):
                    file = self._read(path)
                    tables = _spread(file.alike()[0], from_this_file)
                    for taken, done in self._run_chunks(file, tables, _FITS_IN_A_CHUNK):
                        if done is not None:
                            fits.append(done)
                        advance(taken)
        if not fits:
            raise JboostError("there is no fit to pool: ", *self._notices.an_error())

        origins, result = commonest_kind(fits)
        assert isinstance(result.method, Auto)
        self._method = result.method.pooled()
        self._fits_each_table = False
        self._start_counting()
        self._say(f"pooled the fits of {len(origins)} table(s)")

    def _run_file(self, path: str) -> None:
        title = _title(path)
        file = None
        with self._reporting(title), waiting(f"reading {title}", self._args.quiet):
            file = self._read(path)
        if file is None:
            return
        self._say(file.understood(), lead_in=f"{title}: ")

        tables = len(file.spectra)
        ells = max(self._args.lmax, 0) + 1
        computed_rows = written_rows = file.rows if self._nu is None else len(self._nu)
        if self._channel is not None:
            computed_rows = max(len(self._channel.nu), _NODES_IN_A_BAND)
            written_rows = 1
        if tables > 1:
            self._several = True
        self._outputs.expect(tables * ells * written_rows)
        if not self._writers:
            self._writers = self._outputs.open(self._several, self._open_writers)

        with console.progress(tables, "table") as advance:
            for group in file.alike():
                size = self._chunk_size(len(group), ells * max(file.rows, computed_rows))
                for taken, done in self._run_chunks(file, group, size):
                    if done is not None:
                        self._write(done)
                    advance(taken)

    def _chunk_size(self, tables: int, values_in_a_table: int) -> int:
        if tables <= _FEW or own_fits(self._method):
            return 1
        largest = min(max(_VALUES_IN_A_CHUNK // values_in_a_table, 1), tables)
        # Equal chunks need only one compilation, so a divisor is preferred if there is one nearby.
        divisors = (size for size in range(largest, largest // 2, -1) if tables % size == 0)
        size = next(divisors, largest)
        return min(size, _FITS_IN_A_CHUNK) if self._fits_each_table else size

    def _run_chunks(
        self, file: _File, tables: list[int], size: int
    ) -> Iterator[tuple[int, Done | None]]:
        """Step through the tables. Yield how many each step took, and their result if any."""
        for start in range(0, len(tables), size):
            chunk = tables[start : start + size]
            if size == 1:
                yield 1, self._try_alone(file, chunk[0])
            elif (done := self._try_together(file, chunk, size)) is not None:
                yield len(chunk), done
            else:
                # The chunk holds a bad table, which smaller chunks will single out.
                smaller = math.isqrt(size) if size > _FEW else 1
                yield from self._run_chunks(file, chunk, smaller)

    def _try_alone(self, file: _File, index: int) -> Done | None:
        """One table's result, or None after reporting its error."""
        origin = file.origin(index)
        # As a batch of one, a table's own fit gets the axis along which fits are joined, and a
        # pooled fit keeps no residuals of this table.
        as_batch = self._several and (self._fits_each_table or self._args.pool)
        with self._reporting(origin.title):
            return self._boost(file, [index] if as_batch else index, [origin])
        return None

    def _try_together(self, file: _File, chunk: list[int], size: int) -> Done | None:
        """The result of a chunk of tables, or None if any of them is bad."""
        origins = [file.origin(index) for index in chunk]
        if not isinstance(self._method, Auto):
            # A short last chunk repeats its last table, so that it needs no compilation of its
            # own. Auto would fit or count the repeats.
            chunk = chunk + [chunk[-1]] * (size - len(chunk))
        about = f"{origins[0].title} and {len(origins) - 1} more"
        with suppress(JboostError), console.plain_warnings(about, self._report_warning):
            return self._boost(file, chunk, origins)
        return None

    def _boost(self, file: TableFile, which: int | Sequence[int], origins: list[Origin]) -> Done:
        table, notes = file.table(which)
        rows = len(table.nu)
        is_compiled = rows in self._compiled_for
        work = f"running {type(self._method).__name__} for tables of {rows} rows"
        with waiting(work, self._args.quiet or is_compiled):
            result = jax.device_get(self._observe(table))._with_axis(table._axis())
        if not is_compiled:
            process.release_memory()
            self._compiled_for.add(rows)

        if self._several:
            # One table gets a batch's axis, and a chunk loses the repeats that filled it.
            part = np.newaxis if isinstance(which, int) else slice(len(origins))
            return Done(origins, map_batch(lambda array: np.asarray(array)[part], result))
        if lost := summary.lost_signal(result):
            warn(lost)
        self._summary = summary.describe_table(result, notes, console.in_flags)
        return Done(origins, result)

    def _observe(self, table: Table) -> Result:
        if self._channel is None:
            return boost(table, self._nu, method=self._method, **self._physics)
        channel = self._channel.within(table.nu)
        self._say(inputs.describe_bandpass(channel))
        return channel.boost(table, method=self._method, **self._physics)

    def _write(self, done: Done) -> None:
        origins = [origin._replace(name=self._unique(origin.name)) for origin in done.origins]
        if self._several:
            self._tally.add(done.result, [origin.name for origin in origins])
        for write in self._writers:
            write(Done(origins, done.result))

    def _unique(self, name: str) -> str:
        """Take the name for a table, or else the first of name-2, name-3, ... that is free."""
        candidate, copy = name, 1
        while candidate.casefold() in self._names:
            copy += 1
            candidate = f"{name}-{copy}"
        self._names.add(candidate.casefold())
        return candidate

    @contextmanager
    def _reporting(self, about: str) -> Iterator[None]:
        """Report the block's warnings and any error, and carry on after it."""
        try:
            with console.plain_warnings(about if self._several else "", self._report_warning):
                yield
        except JboostError as error:
            self._report_error(error, about)

    def _report_warning(self, warning: object, kind: str, about: str) -> None:
        """Unless the summary will say the same."""
        in_summary = (Ambiguous, Unsuited) if self._several else (Ambiguous,)
        is_in_summary = any(isinstance(part, in_summary) for part in parts_of(warning))
        if self._args.quiet or not is_in_summary:
            self._notices.report(warning, kind, about)

    def _report_error(self, error: Exception, about: str) -> None:
        self._notices.report(error, "error", about if self._several else "")
        self._failed += 1

    def _leave_out(self, error: Exception, origin: Origin) -> None:
        self._left_out.add(origin.name)
        self._report_error(error, origin.title)

    def _say(self, line: str, lead_in: str = "") -> None:
        """Once, however many files give the same line."""
        if not (self._args.quiet or line in self._said):
            console.say(lead_in + line)
        self._said.add(line)


def _title(path: str) -> str:
    return "standard input" if path == "-" else path


def _spread(items: Sequence[Any], count: int) -> list[Any]:
    """The middle item of each of `count` equal parts, or all the items if there are no more."""
    count = min(count, len(items))
    return [items[(2 * part + 1) * len(items) // (2 * count)] for part in range(count)]
