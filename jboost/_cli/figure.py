"""The flags that shape the figure of `jboost run` and `jboost compare`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jboost._cli import options
from jboost._support.errors import Argument, JboostError, Option, Part, parts_of

# The keywords of `plot` whose flags start with --plot-, since --x is the table's axis.
_PREFIXED = ("x", "band")


def plot_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `plot`. They are checked here, so that a slip shows before the work."""
    keywords = {"scale": args.scale, "x": args.plot_x, "band": None}
    if args.plot_x is None and args.plot_band is None:
        return keywords
    if not args.plot:
        raise JboostError("there is no figure to shape: name its file with ", Option("plot"))

    from jboost._io.plots.view import checked_band
    from jboost._io.reading.units import parse_axis

    with naming_flags():
        if args.plot_x is not None:
            parse_axis(args.plot_x)
        if args.plot_band is not None:
            keywords["band"] = checked_band(options.frequencies(args.plot_band, "--plot-band"))
    return keywords


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make an error in the block name --plot-x and --plot-band, where `plot` names its keywords."""
    try:
        yield
    except JboostError as error:
        raise JboostError(*map(_with_prefix, parts_of(error))) from None


def _with_prefix(part: Part) -> Part:
    if isinstance(part, Option) and part.name in _PREFIXED:
        return Option(f"plot_{part.name}", part.value)
    if isinstance(part, Argument) and part in _PREFIXED:
        return options.flag(f"plot_{part}")
    return part
