"""`jboost compare`: several methods on one table."""

import argparse
import os

import numpy as np

from jboost._cli import console, inputs, options
from jboost._cli.inputs import Inputs, choose_methods
from jboost._core.boost import boost
from jboost._core.result import Result
from jboost._support.errors import JboostError, parts_of, warn


def run(args: argparse.Namespace) -> int:
    given = args.method or ()
    asked = [n for text in given for n in ([text] if os.path.exists(text) else text.split(","))]
    names = list(dict.fromkeys(name.strip() for name in asked or options.METHOD_NAMES))
    args.method = names
    methods = choose_methods(names, options.method_parameters(args))
    Inputs(args).check_outputs([args.plot])
    table = inputs.one_table(args)

    results, refusals = {}, {}
    with console.progress(len(names), "method") as advance:
        for name, method in zip(names, methods, strict=True):
            try:
                with console.plain_warnings(name), console.waiting(f"compiling and running {name}"):
                    results[name] = boost(table, method=method, **options.physics(args))
            except JboostError as error:
                refusals[name] = error
            advance(1)
    if not results:
        raise refusals[names[0]]
    for name, refusal in refusals.items():
        if asked:
            console.report(refusal, about=name)
        else:
            warn(f"{name} is left out: ", *parts_of(refusal))
    if args.plot:
        from jboost._io.plots.multipoles import plot

        plot(results, args.plot, title=os.path.basename(args.file), scale=args.scale)
    print("\n".join(_differences(results)))
    return int(bool(asked and refusals))


def _differences(results: dict[str, Result]) -> list[str]:
    first, standard = next(iter(results.items()))
    width = max(map(len, [*results, "method"]))
    lines = [
        f"rms difference from {first} over its rms, where both are valid; "
        f"{standard.quantity} [{standard.unit}]",
        f"{'method':{width}}  valid rows"
        + "".join(f"{f'l={ell}':>9}" for ell in range(standard.lmax + 1)),
    ]
    for name, result in results.items():
        valid = np.asarray(result.valid)
        rows = valid & np.asarray(standard.valid)
        ours, theirs = (np.asarray(each.delta_a)[:, rows] for each in (result, standard))
        gaps, sizes = (np.hypot.reduce(each, axis=1, initial=0) for each in (ours - theirs, theirs))
        cells = (
            f"{gap / size:.2g}" if size else "-" for gap, size in zip(gaps, sizes, strict=True)
        )
        lines.append(f"{name:{width}}  {valid.sum():10}" + "".join(f"{cell:>9}" for cell in cells))
    return lines
