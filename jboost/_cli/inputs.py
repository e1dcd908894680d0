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

_INPUTS = ("file", "files", "method", "axis", "bandpass", "nu", "reference")


def named_spectrum(text: str, t0: float) -> Spectrum:
    """From text such as "gaussian:amplitude=150mK,centre=80MHz"."""
    name, _, listed = text.partition(":")
    kind = getattr(spectra, SPECTRUM_NAMES[checks.one_of(name, "spectrum", SPECTRUM_NAMES)])
    accepted = inspect.signature(kind.__init__).parameters.copy()
    del accepted["self"]
    given: dict[str, list[Any]] = {}
    key = next(iter(accepted))
    for item in filter(None, listed.split(",")):
        # A value without a name continues a list, or else is the first parameter.
        named, _, value = item.rpartition("=")
        key = checks.one_of(named.strip().replace("-", "_") or key, "parameter", accepted)
        given.setdefault(key, []).append(number(value, key))
    for key, parameter in accepted.items():
        if key not in given and parameter.default is parameter.empty:
            raise JboostError(f"{name} has no default for {key}: write '{name}:{key}=VALUE'")
        if len(given.get(key, ())) > 1 and key != "coefficients":
            raise JboostError(f"{key} has several values in {text!r}: give it one")
    values = {key: each if key == "coefficients" else each[0] for key, each in given.items()}
    return kind(**({"t0": t0} if "t0" in accepted else {}) | values)


def one_table(args: argparse.Namespace) -> Table:
    """Read `args.file`, and say how it was understood."""
    file = TableFile(args.file, **options.reading(args))
    if len(file.spectra) > 1:
        raise JboostError(f"{args.command} takes one table: name one column with --y-column")
    console.say(f"{args.file}: {file.understood()}")
    return file.table(0)[0]


def read_frequencies(text: str, rest_frequency: str | None = None) -> Array:
    """In Hz, from a file, START:STOP:STEP or a list. The last unit serves the bare numbers too."""
    if os.path.exists(text):
        with _within(f"--nu {text!r}"):
            with suppress(JboostError):
                return checks.frequencies(read_axis(text, None, rest_frequency or NU21))
            return checks.frequencies(read_axis(text, "Hz"))
    refusal = JboostError(
        f"--nu is {text!r}, which is no file, nor frequencies in Hz: give {NU_FORMS}"
    )
    if not text.lstrip(" +-.")[:1].isdigit():
        raise refusal
    given = [number(part, "--nu") for part in text.split(":" if ":" in text else ",")]
    unit, hertz = checks.unit_of(given[::-1]), checks.in_unit(given, "Hz", "--nu")
    values = [float(value) for value in checks.in_unit(given, str(unit), "--nu")]
    steps = parse_steps(":".join(map(str, values)), "--nu") if ":" in text else np.array(values)
    if steps is None or (unit is None and max(hertz) < 1e5):  # the unit was forgotten
        raise refusal
    return checks.frequencies(steps if unit is None else steps * unit, "--nu")


def read_reference(args: argparse.Namespace) -> tuple[Table, str]:
    """And how it was understood. A unit that its header does not state is the table's."""
    given = options.reading(args)
    with _within(f"the reference {args.reference!r}"):
        content = read_bytes(args.reference)
        for borrowed in ((), ("unit",), ("x",), ("x", "unit")):
            keywords = {k: given[k] for k in ("t0", "rest_frequency", *borrowed) if k in given}
            try:
                file = TableFile(io.BytesIO(content), **keywords)
                break
            except JboostError:
                if len(borrowed) == 2:
                    raise
        return file.table(0)[0], f"{args.reference}: {file.understood(0)}"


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
        return bandpass(*read_transmission(args.bandpass, args.bandpass_x, args.bandpass_column))


def describe_bandpass(channels: Channels) -> str:
    """In words, with the share that is left out, after any `within`."""
    return (
        f"the bandpass is centred on {channels.centre[0]:.6g} Hz and takes {channels.nu.size} "
        f"frequencies; {channels.left_out.max():.2g} of its weight, in the wings, is left out"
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
    return [
        dataclasses.replace(method, **own) if own else method
        for method in chosen
        for own in [{key: value for key, value in parameters.items() if key in _fields(method)}]
    ]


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
        given = [vars(args).get(key) for key in _INPUTS]
        paths = [path for each in given for path in (each if isinstance(each, list) else [each])]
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
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        return status.st_dev, status.st_ino
    return None
