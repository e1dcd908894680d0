"""`jboost compare`: several methods on one table."""

import argparse
import os

import numpy as np

from jboost._cli import console, figure, inputs, options
from jboost._cli.inputs import Inputs, choose_methods
from jboost._core.boost import boost
from jboost._core.result import Result
from jboost._support.errors import JboostError, parts_of, warn


def run(args: argparse.Namespace) -> int:
    # A method that the user named is an error if it fails. Of the default list, it is left out.
    were_named = bool(args.method)
    names = _method_names(args.method) if were_named else list(options.METHOD_NAMES)
    args.method = names  # so that no output replaces a saved method among them
    methods = choose_methods(names, options.method_parameters(args))
    Inputs(args).check_outputs([args.plot])
    plot_keywords = figure.plot_keywords(args)
    table = inputs.one_table(args)

    results, refusals = {}, {}
    with console.progress(len(names), "method") as advance:
        for name, method in zip(names, methods, strict=True):
            try:
                with console.plain_warnings(name), console.waiting(f"running {name}"):
                    results[name] = boost(table, method=method, **options.physics(args))
            except JboostError as error:
                refusals[name] = error
            advance(1)
    if not results:
        raise refusals[names[0]]
    for name, refusal in refusals.items():
        if were_named:
            console.report(refusal, about=name)
        else:
            warn(f"{name} is left out: ", *parts_of(refusal))

    if args.plot:
        from jboost._io.plots.multipoles import plot

        with figure.naming_flags():
            plot(results, args.plot, title=os.path.basename(args.file), **plot_keywords)
    print("\n".join(_differences(results)))
    return 1 if were_named and refusals else 0


def _method_names(values: list[str]) -> list[str]:
    """Each name once. A value of --method is a file's name, or else a list with commas."""
    names = []
    for value in values:
        names += [value] if os.path.exists(value) else value.split(",")
    return list(dict.fromkeys(name.strip() for name in names))


def _differences(results: dict[str, Result]) -> list[str]:
    """A table with a row for each method and a column for each ℓ."""
    first, standard = next(iter(results.items()))
    width = max(len(name) for name in [*results, "method"])

    def row(name: str, valid_rows: object, cells: list[str]) -> str:
        return f"{name:{width}}  {valid_rows:>10}" + "".join(f"{cell:>9}" for cell in cells)

    lines = [
        f"rms difference from {first} over its rms, where both are valid; "
        f"{standard.quantity} [{standard.unit}]",
        row("method", "valid rows", [f"l={ell}" for ell in range(standard.lmax + 1)]),
    ]
    for name, result in results.items():
        valid = np.asarray(result.valid)
        both_valid = valid & np.asarray(standard.valid)
        ours = np.asarray(result.delta_a)[:, both_valid]
        theirs = np.asarray(standard.delta_a)[:, both_valid]
        pairs = zip(_norms(ours - theirs), _norms(theirs), strict=True)
        cells = [f"{difference / size:.2g}" if size else "-" for difference, size in pairs]
        lines.append(row(name, valid.sum(), cells))
    return lines


def _norms(rows: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each row, without the squares, which could overflow or underflow."""
    return np.hypot.reduce(rows, axis=1, initial=0)
