"""`jboost run` at work: table after table, so that a bad one loses no other."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jboost._cli import console, options, reading
from jboost._cli.choose import choose_methods
from jboost._cli.destinations import Destinations, Done
from jboost._cli.summary import error_table, overview, verdict
from jboost._core.boost import boost
from jboost._io.reading.tables import TableFile
from jboost._support.errors import JboostError


class Batch:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        parameters = options.method_parameters(args)
        self._method = None  # boost's own default
        if args.method or parameters:
            self._method = choose_methods([args.method or "auto"], parameters)[0]
        self._destinations = Destinations(args)
        self._several = len(args.files) > 1
        self._done = self._failed = 0
        self._report: list[str] = []  # said last, so that it follows a table on the terminal

    def run(self) -> int:
        with console.progress(len(self._args.files), "file") as advance:
            for path in self._args.files:
                with self._alone(path):
                    self._run_file(path)
                advance(1)
        left_out = self._destinations.finish(self._several)
        sys.stdout.flush()
        self._failed += left_out
        if self._several:
            self._report = [f"{self._done - left_out} table(s) written, {self._failed} failed"]
        for line in filter(None, self._report):
            self._say(line)
        return int(self._failed > 0)

    def _run_file(self, path: str) -> None:
        file = TableFile(path, **reading.keywords(self._args))
        shown = "standard input" if path == "-" else path
        self._say(f"{shown}: {file.understood()}")
        count = len(file.spectra)
        self._several |= count > 1
        stem = "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem
        with console.progress(count, "table") as advance:
            for at, spectrum in enumerate(file.spectra):
                name = f"{stem}_{spectrum.index + 1}" if count > 1 else stem
                title = f"{shown}, {file.title(at)}" if count > 1 else shown
                with self._alone(title):
                    self._run_table(file, at, name, title)
                advance(1)

    def _run_table(self, file: TableFile, at: int, name: str, title: str) -> None:
        table, notes = file.table(at)
        result = jax.device_get(boost(table, method=self._method, **options.physics(self._args)))
        self._destinations.add(Done(name, title, file.understood(at), result))
        self._done += 1
        if self._several:
            self._say(f"{title}: {overview(result, notes)}; {verdict(result)}".rstrip("; "))
        else:
            self._report = [overview(result, notes), *error_table(result), verdict(result)]

    @contextmanager
    def _alone(self, about: str) -> Iterator[None]:
        """Report an error in the block, and carry on after it."""
        about = about if self._several else ""
        try:
            with console.plain_warnings(about):
                yield
        except JboostError as error:
            console.report(error, about=about)
            self._failed += 1

    def _say(self, line: str) -> None:
        if not self._args.quiet:
            console.say(line)
