"""What the commands take in: tables, spectra, bandpasses, methods and the names of files."""

import argparse
import dataclasses
import inspect
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from jboost import methods, spectra
from jboost._cli import console, options
from jboost._cli.options import METHOD_NAMES, SPECTRUM_NAMES, flag, number
from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.atomic import ending, require_writable
from jboost._io.reading.tables import TableFile, read_transmission
from jboost._io.storing.methods import load_method
from jboost._support.errors import JboostError, Option, parts_of
from jboost.methods._base import Method
from jboost.sky import Channels, bandpass
from jboost.spectra import Spectrum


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
    spectrum: Spectrum = kind(**({"t0": t0} if "t0" in accepted else {}) | values)
    return spectrum


def one_table(args: argparse.Namespace) -> Table:
    """Read `args.file`, and say how it was understood."""
    file = TableFile(args.file, **options.reading(args))
    if len(file.spectra) > 1:
        raise JboostError(f"{args.command} takes one table: name one column with --y-column")
    console.say(f"{args.file}: {file.understood()}")
    return file.table(0)[0]


def read_bandpass(args: argparse.Namespace) -> Channels | None:
    """The channel that the options of `add_bandpass` describe, if any."""
    if not args.bandpass:
        if args.bandpass_x or args.bandpass_column:
            raise JboostError("no bandpass is given: name its file with ", Option("bandpass"))
        return None
    try:
        with console.plain_warnings(args.bandpass):
            return bandpass(
                *read_transmission(args.bandpass, args.bandpass_x, args.bandpass_column)
            )
    except JboostError as error:
        raise JboostError(f"in the bandpass {args.bandpass!r}, ", *parts_of(error)) from None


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
            method: Method = getattr(methods, class_name)()
            return method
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
    """The files that a command reads, under whatever name or link."""

    def __init__(self, *paths: str | None) -> None:
        self._identities = {_identity(path) for path in paths if path} - {None}

    def check_outputs(self, outputs: Iterable[str | None]) -> None:
        """Refuse an output that is an input, is named twice or cannot be written."""
        paths = [path for path in outputs if path and path != "-"]
        if len(set(map(os.path.realpath, paths))) < len(paths):
            raise JboostError("two outputs have the same name: give each its own")
        for path in paths:
            if _identity(path) in self._identities:
                raise JboostError(f"{path!r} is an input, and is never replaced: name another file")
            require_writable(path)


def check_figure(path: str | None) -> None:
    if path:
        from jboost._io.plots.style import PLOT_ENDINGS

        ending(path, PLOT_ENDINGS)


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        return status.st_dev, status.st_ino
    return None
