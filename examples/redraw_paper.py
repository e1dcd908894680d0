"""Redraw the comparisons of Trombetti et al. 2024, and print the time ratios r_t.

python examples/redraw_paper.py [-o FOLDER] [--only NAME ...] [--models FILE] [--sources FILE]
"""

import argparse
import string
from pathlib import Path
from types import SimpleNamespace

import jax
from paper import backgrounds, cases
from paper.figures import FIGURES

import jboost

TIMED = {  # with the paper's r_t, where it gives one
    "interpolation": "1",
    "derivative": "",
    "pre-filter, interpolation": "",
    "amplified, interpolation": "1.2-1.3, both schemes together",
    "amplified, derivative": "",
    "real space": "2.2-2.3",
    "Fourier, sequential": "2.2-2.3",
    "Fourier, at once": "2.2-2.3",
}


def tabulated_inputs(models_file, sources_file):
    print("The paper's source polynomial is not public: a made-up background stands in for it.")
    if models_file:
        models = jboost.read_table(models_file, x="z", unit="mK", y_column="all")
    else:
        print("Six made-up signals stand in for the 21cmGEM models; --models FILE reads yours.")
        models = backgrounds.six_models()
    if sources_file:
        sources = jboost.read_table(sources_file, x="GHz", unit="Jy/sr", y_column="all")
        titles = [f"sources, column {number}" for number in range(2, 8)]
    else:
        print("Made-up number counts stand in for the C2Ex model; --sources FILE reads yours.")
        thresholds = (0.01, 0.05, 0.1)
        sources = backgrounds.tabulated_sources(thresholds)
        titles = [f"S_max = {limit} Jy (stand-in)" for limit in thresholds]
    names = [f"model {x}{'' if models_file else ' (stand-in)'}" for x in string.ascii_uppercase[:6]]
    return SimpleNamespace(
        models=cases.columns(models, names, (40e6, 200e6)),
        sources=cases.columns(sources, titles, (5e9, 5e11)),
    )


def print_time_ratios():
    both = [case.seconds(TIMED) for case in (cases.sources(), cases.edges())]
    print(f"{'r_t':28}{'sources':>9}{'EDGES':>9}   paper")
    for name, papers in TIMED.items():
        ratios = "".join(f"{each[name] / each['interpolation']:9.2f}" for each in both)
        print(f"{name:28}{ratios}   {papers}".rstrip())
    print(f"{'r_t = 1 in ms':28}" + "".join(f"{1e3 * each['interpolation']:9.2f}" for each in both))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"), help="a folder")
    parser.add_argument("--only", nargs="+", choices=[*FIGURES, "times"], help="default: all")
    parser.add_argument("--models", help="a table of z, then up to six 21-cm signals in mK")
    parser.add_argument("--sources", help="a table of GHz, then source backgrounds in Jy/sr")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        inputs = tabulated_inputs(args.models, args.sources)
        args.output.mkdir(parents=True, exist_ok=True)
        for name in args.only or [*FIGURES, "times"]:
            if name == "times":
                print_time_ratios()
            else:
                FIGURES[name](inputs).savefig(args.output / f"{name}.png", dpi=130)
                print(f"wrote {args.output / name}.png", flush=True)
    except (jboost.JboostError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
