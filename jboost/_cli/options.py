"""Groups of options that commands share, each with the function that collects its values."""

import argparse
from typing import Any

from jboost._physics.constants import BETA, QUANTITY_UNITS, T0

METHOD_NAMES = {
    "auto": "Auto",
    "direct": "Direct",
    "real-space": "RealSpace",
    "fourier": "Fourier",
    "amplified": "Amplified",
    "log-polynomial": "LogPolynomial",
}

# The methods' fields, listed here because help must not import them. A test keeps the two in step.
_PARAMETERS = {
    "sigma_g": "real-space: the Gaussian's width, in 1+z on an even redshift grid, else log10(nu)",
    "window": "real-space: rows in the filter's window",
    "kernel": "real-space: gaussian or moving-average",
    "f": "fourier: the fraction of modes kept",
    "scheme": "direct, amplified: derivative or interpolation",
    "prefilter": "the fraction of modes that the pre-filter keeps, or none",
    "prefilter_kind": "fourier or real-space",
    "stencil": "rows in a finite-difference stencil",
    "degree": "log-polynomial: its degree",
}
_ACCURACY = {
    "r_err": "auto: the table's relative accuracy, if you know it; 0 keeps every wiggle",
    "a_err": "auto: its absolute accuracy, in K or as in 0.1mK",
}
_SWITCHES = {"sequential": "fourier: filter each derivative before taking the next"}
_PHYSICS = ("lmax", "quantity", "beta", "t0")
KEYWORDS = (*_PHYSICS, *_ACCURACY, *_PARAMETERS, *_SWITCHES)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def add_physics(parser: argparse.ArgumentParser, quantity: str = "thermodynamic") -> None:
    add = parser.add_argument_group("physics").add_argument
    add("--lmax", metavar="N", type=int, default=6, help="highest multipole (default: 6)")
    add(
        "--quantity",
        metavar="Q",
        default=quantity,
        type=lambda name: name.lower().replace("linearized", "linearised"),
        choices=QUANTITY_UNITS,
        help=", ".join(f"{name} ({unit})" for name, unit in QUANTITY_UNITS.items())
        + " (default: %(default)s)",
    )
    add("--beta", type=float, default=BETA, help=f"observer's speed over c (default: {BETA})")
    add("--t0", metavar="T", type=float, default=T0, help=f"of the CMB, in K (default: {T0})")


def physics(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `boost` and `prepare`."""
    return {key: getattr(args, key) for key in _PHYSICS}


def add_method(
    parser: argparse.ArgumentParser, default: str = "auto", accuracy: bool = True, **how: Any
) -> None:
    """`--method` and every method's parameters. `default` is only what the help says.

    A command that has an `--r-err` of its own turns `accuracy` off.
    """
    group = parser.add_argument_group(
        "method", "--sigma-g and --f also take a value for each derivative order, as 0.1,0.2,..."
    )
    group.add_argument(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHOD_NAMES)}, or a saved method's .json file (default: {default})",
        **how,
    )
    unset = argparse.SUPPRESS  # None is a value that a parameter can have
    for keyword, text in _ACCURACY.items() if accuracy else ():
        group.add_argument(flag(keyword), metavar="V", dest=f"auto_{keyword}", help=text)
    for keyword, text in _PARAMETERS.items():
        group.add_argument(flag(keyword), metavar="V", type=_value, default=unset, help=text)
    for keyword, text in _SWITCHES.items():
        group.add_argument(
            flag(keyword), action=argparse.BooleanOptionalAction, default=unset, help=text
        )


def method_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The method's parameters that the user gave."""
    given = {key: getattr(args, key) for key in (*_PARAMETERS, *_SWITCHES) if key in args}
    for key in _ACCURACY:
        if (text := getattr(args, f"auto_{key}", None)) is not None:
            from jboost._cli.values import number

            given[key] = number(text, flag(key))
    return given


def _value(text: str) -> Any:
    if "," in text:
        return tuple(_value(part.strip()) for part in text.split(","))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return None if text.lower() == "none" else text.lower()
