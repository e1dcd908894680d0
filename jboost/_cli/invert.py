"""`jboost invert`: the monopole from a dipole, which a result or a table holds."""

import argparse
import io
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jboost._cli import console, options
from jboost._cli.inputs import Inputs
from jboost._core.boost import boost
from jboost._core.convert import convert, in_quantity
from jboost._core.inverse import Monopole, invert
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.axis import Axis
from jboost._io.files import ending, read_bytes
from jboost._io.reading.tables import TableFile
from jboost._io.reading.units import antenna_slope
from jboost._io.storing.results import MONOPOLE_ENDINGS, load_result, save_monopole
from jboost._physics.constants import BETA, QUANTITY_UNITS, T0
from jboost._physics.harmonics import norms
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, warn

_A_10_PER_AMPLITUDE = 1 / norms(1)[1]
_ONLY_ONE = "invert takes one dipole: choose it by its number with "


class Dipole(NamedTuple):
    """Δa_10 and its errors in the quantity's unit, and in words how the file was understood."""

    nu: Floats
    values: Floats
    sigma: Floats | None
    quantity: str
    beta: float
    t0: float
    axis: Axis | None
    understood: str


def run(args: argparse.Namespace) -> int:
    if args.output not in (None, "-"):
        ending(args.output, MONOPOLE_ENDINGS)
    Inputs(args).check_outputs([args.output, args.plot])
    anchor = _anchor(args.anchor) if args.anchor else None

    dipole = _read_dipole(args)
    if not args.quiet:
        console.say(f"{args.file}: {dipole.understood}")
    settings: dict[str, Any] = {
        "anchor": anchor,
        "beta": dipole.beta,
        "quantity": dipole.quantity,
        "t0": dipole.t0,
    }
    found = invert(dipole.nu, dipole.values, dipole.sigma, **settings)
    if anchor is None:
        console.report(
            "with no --anchor, any multiple of the null mode, T proportional to nu, may be added: "
            "this is the solution with the least of it",
            "warning",
        )

    save_monopole(found, settings, args.output or "-")
    if args.plot:
        from jboost._io.plots.commands import plot_monopole

        plot_monopole(
            found,
            args.plot,
            dipole=dipole.values,
            sigma=dipole.sigma,
            unit=QUANTITY_UNITS[dipole.quantity],
            anchor=anchor,
            own_axes=[] if dipole.axis is None else [dipole.axis],
            title=args.file,
        )
    if not args.quiet:
        _summarise(found, dipole)
    return 0


def _summarise(found: Monopole, dipole: Dipole) -> None:
    peak = abs(found.t_ant).argmax()
    error = "" if found.sigma is None else f" +- {found.sigma[peak]:.2g}"
    console.say(
        f"the monopole's peak is {found.t_ant[peak]:.4g}{error} K at {found.nu[peak]:.6g} Hz"
    )
    if dipole.sigma is None:
        console.say("the dipole has no errors: give --sigma or --sigma-column for a band")


def _read_dipole(args: argparse.Namespace) -> Dipole:
    content = read_bytes(args.file)
    try:
        result = load_result(io.BytesIO(content))
    except JboostError:
        # A damaged result must not be read as a table, whose second column is no dipole. An NPZ
        # file holds its text in UTF-32.
        if any("jboost result".encode(code) in content for code in ("ascii", "utf-32-le")):
            raise
        dipole = _of_table(content, args)
    else:
        dipole = _of_result(result, args)
    if args.sigma is None:
        return dipole

    sigma = float(in_quantity(options.number(args.sigma, "--sigma"), dipole.quantity, "--sigma"))
    if args.amplitude:
        sigma *= _A_10_PER_AMPLITUDE
    return dipole._replace(sigma=np.full_like(dipole.nu, sigma))


def _of_result(result: Result, args: argparse.Namespace) -> Dipole:
    for_tables = sorted(options.reading(args).keys() - {"t0", "models"})
    if args.amplitude:
        for_tables.append("amplitude")
    if for_tables:
        cause = "the file is a result, which describes itself"
        raise JboostError(f"{cause}: drop ", Option(for_tables[0]))
    if result.lmax < 1:
        raise JboostError("the result has no dipole: make it again with ", Option("lmax", 1))

    result = _chosen_table(result, args.models)
    valid = np.asarray(result.valid)
    if valid.sum() < 2:
        raise JboostError("the result is valid at fewer than two frequencies: use a wider table")
    if result.sigma is not None and args.sigma is None:
        warn(
            "the result's errors are taken as independent, though its fit correlates them, so the "
            "band may be too narrow: for a measurement's errors give ",
            Option("sigma"),
        )
    used = f"{valid.sum()} of {valid.size} rows are valid and are used"
    return Dipole(
        nu=np.asarray(result.nu)[valid],
        values=np.asarray(result.delta_a)[1, valid],
        sigma=None if result.sigma is None else np.asarray(result.sigma)[1, valid],
        quantity=result.quantity,
        beta=float(result.beta) if args.beta is None else args.beta,
        t0=float(result.t0) if args.t0 is None else args.t0,
        axis=result._axis(),
        understood=f"a result in the {result.quantity} quantity; {used}",
    )


def _chosen_table(result: Result, number: str | None) -> Result:
    """The table with this number, counted from 1. A result of one table needs no number."""
    batch = result.valid.shape[:-1]
    tables = math.prod(batch)
    if not number and tables == 1:
        number = "1"
    if not (number and number.isdecimal() and 1 <= int(number) <= tables):
        raise JboostError(f"the result holds {tables}, and {_ONLY_ONE}", Option("models"))
    return result[np.unravel_index(int(number) - 1, batch)] if batch else result


def _of_table(content: bytes, args: argparse.Namespace) -> Dipole:
    """The reader gives antenna temperatures, so the values are turned back to the file's kind."""
    # The reader would take off the CMB's monopole, but here it is the dipole that must go.
    file = TableFile(io.BytesIO(content), **options.reading(args) | {"includes_cmb": None})
    if len(file.spectra) > 1:
        raise JboostError(f"the file holds {len(file.spectra)}, and {_ONLY_ONE}", Option("models"))
    table, notes = file.table(0)
    nu = np.asarray(table.nu)
    beta = BETA if args.beta is None else args.beta
    t0 = T0 if args.t0 is None else args.t0

    kind = file.spectra[0].unit.kind
    if kind.endswith(" temperature"):
        quantity = kind.removesuffix(" temperature")
    else:
        kind, quantity = "I_nu", "intensity"
    values = np.asarray(convert(table.t_ant, nu, "antenna", quantity, t0=t0))
    to_a_10 = _A_10_PER_AMPLITUDE if args.amplitude else 1.0
    sigma = None
    if table.sigma is not None:
        sigma = np.asarray(table.sigma) / antenna_slope(values, kind, nu, t0, None) * to_a_10
    values = values * to_a_10
    notes.append(f"the values are the dipole's {'amplitude' if args.amplitude else 'a_10'}")

    if args.includes_cmb is not None:
        checks.require_all(args.includes_cmb, lambda v: v > 0, "includes_cmb", "give it in K")
        cmb = boost(jnp.zeros_like, nu, beta=beta, lmax=1, quantity=quantity, t0=args.includes_cmb)
        values = values - np.asarray(cmb.a[1])
        notes.append(f"the dipole of a blackbody at {args.includes_cmb} K is taken off")
    return Dipole(
        nu=nu,
        values=values,
        sigma=sigma,
        quantity=quantity,
        beta=beta,
        t0=t0,
        axis=table._axis(),
        understood="; ".join([file.understood(), *notes]),
    )


def _anchor(text: str) -> list[float]:
    """The frequency in Hz, then the temperature and any error in K."""
    parts = text.split(",")
    if len(parts) not in (2, 3):
        raise JboostError(f"--anchor is {text!r}: give NU,T or NU,T,SIGMA, as 50MHz,0mK,20mK")
    return [
        float(checks.in_unit(options.number(part, "--anchor"), unit, "--anchor"))
        for part, unit in zip(parts, ("Hz", "K", "K"), strict=False)
    ]
