"""What the commands take in: tables, spectra, bandpasses, methods and the names of files."""

import argparse
import dataclasses
import inspect
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from jax import Array

from jboost import methods, spectra
from jboost._cli import console, options
from jboost._cli.options import METHOD_NAMES, NU_FORMS, SPECTRUM_NAMES, flag, number
from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.files import ending, read_bytes, require_writable
from jboost._io.reading.tables import TableFile, read_axis, read_transmission
from jboost._io.storing.methods import load_method
from jboost._physics.constants import NU21
from jboost._support.errors import JboostError, Option, parts_of
from jboost._support.ranges import parse_steps
from jboost.methods._base import Method
from jboost.sky import Channels, bandpass
from jboost.spectra import Spectrum

# The arguments that may name a file to read.
_INPUTS = ("file", "files", "method", "axis", "bandpass", "nu", "reference")

# Bare numbers for --nu that are all below this have had their unit forgotten.
_LOWEST_HERTZ = 1e5

# The table's options that a reference may borrow, from the fewest to the most.
_BORROWINGS = ((), ("unit",), ("x",), ("x", "unit"))


def named_spectrum(text: str, t0: float) -> Spectrum:
    """The spectrum that text such as "gaussian:amplitude=150mK,centre=80MHz" describes."""
    name, _, listed = text.partition(":")
    kind = getattr(spectra, SPECTRUM_NAMES[checks.one_of(name, "spectrum", SPECTRUM_NAMES)])
    parameters = dict(inspect.signature(kind.__init__).parameters)
    del parameters["self"]
    given = _listed_values(listed, list(parameters))

    keywords: dict[str, Any] = {"t0": t0} if "t0" in parameters else {}
    for key, parameter in parameters.items():
        if key not in given:
            if parameter.default is parameter.empty:
                raise JboostError(f"{name} has no default for {key}: write '{name}:{key}=VALUE'")
        elif key == "coefficients":
            keywords[key] = given[key]
        elif len(given[key]) > 1:
            raise JboostError(f"{key} has several values in {text!r}: give it one")
        else:
            keywords[key] = given[key][0]
    return kind(**keywords)


def _listed_values(listed: str, keys: list[str]) -> dict[str, list[Any]]:
    """The values in "a=1,2,b=3", by key. One with no key continues a list, or is the first's."""
    given: dict[str, list[Any]] = {}
    key = keys[0]
    for item in filter(None, listed.split(",")):
        written_key, _, value = item.rpartition("=")
        if written_key.strip():
            key = checks.one_of(written_key.strip().replace("-", "_"), "parameter", keys)
        given.setdefault(key, []).append(number(value, key))
    return given


def one_table(args: argparse.Namespace) -> Table:
    """Read `args.file`, and say how it was understood."""
    file = TableFile(args.file, **options.reading(args))
    if len(file.spectra) > 1:
        raise JboostError(f"{args.command} takes one table: name one column with --y-column")
    console.say(f"{args.file}: {file.understood()}")
    table, _ = file.table(0)
    return table


def read_frequencies(text: str, rest_frequency: str | None = None) -> Array:
    """The frequencies of --nu in Hz, from a file, START:STOP:STEP or a list."""
    if os.path.exists(text):
        with _within(f"--nu {text!r}"):
            return checks.frequencies(read_axis(text, rest_frequency or NU21))
    refusal = JboostError(
        f"--nu is {text!r}, which is no file, nor frequencies in Hz: give {NU_FORMS}"
    )
    if not text.lstrip(" +-.")[:1].isdigit():
        raise refusal

    is_range = ":" in text
    given = [number(part, "--nu") for part in text.split(":" if is_range else ",")]
    unit = checks.unit_of(given[::-1])  # the last unit serves the bare numbers too
    hertz = checks.in_unit(given, "Hz", "--nu")
    numbers = [float(value) for value in checks.in_unit(given, str(unit), "--nu")]
    values = parse_steps(":".join(map(str, numbers)), "--nu") if is_range else np.array(numbers)
    if values is None or (unit is None and max(hertz) < _LOWEST_HERTZ):
        raise refusal
    return checks.frequencies(values if unit is None else values * unit, "--nu")


def read_reference(args: argparse.Namespace) -> tuple[Table, str]:
    """The table of --reference, and how it was understood."""
    with _within(f"the reference {args.reference!r}"):
        file = _reference_file(read_bytes(args.reference), options.reading(args))
        table, _ = file.table(0)
    return table, f"{args.reference}: {file.understood(0)}"


def _reference_file(content: bytes, given: dict[str, Any]) -> TableFile:
    """Read a reference with as few as it needs of the units that were `given` for the table."""

    def read(borrowed: tuple[str, ...]) -> TableFile:
        keys = ("t0", "rest_frequency", *borrowed)
        keywords = {key: given[key] for key in keys if key in given}
        return TableFile(io.BytesIO(content), borrowed, **keywords)

    for borrowed in _BORROWINGS[:-1]:
        with suppress(JboostError):
            return read(borrowed)
    return read(_BORROWINGS[-1])


@contextmanager
def _within(file: str) -> Iterator[None]:
    """Name a second file in the errors and warnings that it gives."""
    try:
        with console.plain_warnings(file):
            yield
    except JboostError as error:
        raise JboostError(f"in {file}, ", *parts_of(error)) from None


def read_bandpass(args: argparse.Namespace) -> Channels | None:
    """The channel that the options of the bandpass describe, if any."""
    if not args.bandpass:
        if args.bandpass_x or args.bandpass_column:
            raise JboostError("no bandpass is given: name its file with ", Option("bandpass"))
        return None
    with _within(f"the bandpass {args.bandpass!r}"):
        rest_frequency = options.reading(args).get("rest_frequency", NU21)
        nu, transmission = read_transmission(
            args.bandpass, args.bandpass_x, args.bandpass_column, rest_frequency
        )
        return bandpass(nu, transmission)


def describe_bandpass(channels: Channels) -> str:
    """A channel in words, with the fraction of its weight that has been left out."""
    return (
        f"the bandpass is centred on {channels.centre[0]:.6g} Hz; "
        f"{channels.left_out.max():.2g} of its weight, in the wings, is left out"
    )


def choose_methods(names: Sequence[str], parameters: dict[str, Any]) -> list[Method]:
    """The named or saved methods, each with those of `parameters` that it has."""
    chosen = [_named(name) for name in names]
    for key in parameters:
        if not any(key in _fields(method) for method in chosen):
            owners = [name for name in METHOD_NAMES if key in _fields(_named(name))]
            raise JboostError(
                f"{flag(key)} is not a parameter of {' or '.join(names)}: "
                f"drop it, or use --method {' or '.join(owners)}"
            )
    return [_with_parameters(method, parameters) for method in chosen]


def _with_parameters(method: Method, parameters: dict[str, Any]) -> Method:
    own = {key: value for key, value in parameters.items() if key in _fields(method)}
    return dataclasses.replace(method, **own) if own else method


def _named(name: str) -> Method:
    spelling = name.lower().replace("_", "").replace("-", "")
    for class_name in METHOD_NAMES.values():
        if spelling == class_name.lower():
            return getattr(methods, class_name)()
    if os.path.exists(name) or name.lower().endswith(".json"):
        return load_method(name)
    raise JboostError(
        f"unknown method {name!r}: use one of {', '.join(METHOD_NAMES)}, or a saved method's file"
    )


def _fields(method: Method) -> list[str]:
    if isinstance(method, methods.Auto) and not method._needs_table():
        return []  # frozen, so nothing can change it
    return [field.name for field in dataclasses.fields(method)]


class Inputs:
    """The files that a command reads, under whatever name or link, which it must not write."""

    def __init__(self, args: argparse.Namespace) -> None:
        paths: list[str | None] = []
        for key in _INPUTS:
            given = getattr(args, key, None)
            paths += given if isinstance(given, list) else [given]
        self._identities = {_identity(path) for path in paths if path} - {None}
        if args.plot:
            from jboost._io.plots.style import PLOT_ENDINGS

            ending(args.plot, PLOT_ENDINGS)

    def check_outputs(self, outputs: Iterable[str | None]) -> None:
        """Refuse an output that is an input, is named twice or cannot be written."""
        paths = [path for path in outputs if path and path != "-"]
        if len(set(map(os.path.realpath, paths))) < len(paths):
            raise JboostError("two outputs have the same name: give each its own")
        for path in paths:
            if _identity(path) in self._identities:
                raise JboostError(f"{path!r} is an input, and is never replaced: name another file")
            require_writable(path)


def _identity(path: str) -> tuple[int, int] | None:
    """A file's device and inode, which all its names and links share. None if it does not exist."""
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        return status.st_dev, status.st_ino
    return None
