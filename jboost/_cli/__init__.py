"""The `jboost` command.

A command has its flags in `options`, and a module of its name with `run(args) -> int`. That module
is imported only when the command runs.
"""

import argparse
import contextvars
import importlib
import inspect
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jboost._cli import console, options, process
from jboost._support import waiting
from jboost._support.errors import JboostError
from jboost._support.version import __version__

# A shell reports 128 plus the number of the signal that ended a program.
_STATUS_AFTER_SIGINT = 130
_STATUS_AFTER_SIGPIPE = 141

_EXAMPLE = """\
example:
  jboost run signal.txt --x z --unit mK -o out.csv --plot out.png

`jboost COMMAND --help` lists a command's options."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )
        # Before Python 3.14, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        console.say(f"jboost: error: {message}: see `{self.prog} --help`")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jboost",
        description="Multipole spectra that the observer's motion induces in cosmic backgrounds.",
        epilog=_EXAMPLE,
    )
    parser.add_argument("--version", action="version", version=f"jboost {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_arguments in options.COMMANDS.items():
        # The docstring of the function that adds a command's flags is that command's help.
        help_text = inspect.cleandoc(add_arguments.__doc__ or "")
        summary, _, examples = help_text.partition("\n\n")
        command = commands.add_parser(name, help=summary, description=summary, epilog=examples)
        add_arguments(command)
    return parser


def _run(args: argparse.Namespace) -> int:
    waiting.show_notices.set(not getattr(args, "quiet", False))
    waiting.show_progress.set(False)  # The commands draw their own bars.
    return importlib.import_module(f"{__name__}.{args.command}").run(args)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 for bad input, or 2 for a bad command line."""
    own_process = argv is None
    process.tolerate_any_streams()
    try:
        try:
            args = _parser().parse_args(argv)
            with console.plain_warnings(), process.unwinding_at_signals():
                process.start_jax(own_process=own_process)
                # In a copy, so that a program that calls `main` keeps its own notices.
                return contextvars.copy_context().run(_run, args)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        process.drop_unwritten_output()
        return _STATUS_AFTER_SIGPIPE
    except (JboostError, OSError) as error:
        process.drop_unwritten_output()
        console.report(error)
    except MemoryError:
        console.report("out of memory: give fewer tables or rows at once, or a lower --lmax")
    except KeyboardInterrupt:
        if own_process:
            process.end_as_interrupted()
        return _STATUS_AFTER_SIGINT
    return 1
