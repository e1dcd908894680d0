"""`jboost invert`: the monopole from a dipole, which a result or a table holds."""

import argparse
import io
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jboost._cli import console, options
from jboost._cli.inputs import Inputs
from jboost._core.boost import boost
from jboost._core.convert import convert, in_quantity
from jboost._core.inverse import invert
from jboost._core.result import Result
from jboost._inputs import checks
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
    """Δa_10 and its errors, in the quantity's unit."""

    nu: Floats
    values: Floats
    sigma: Floats | None
    quantity: str
    beta: float
    t0: float
    understood: str


def _read_dipole(args: argparse.Namespace) -> Dipole:
    content = read_bytes(args.file)
    try:
        result = load_result(io.BytesIO(content))
    except JboostError:
        # A damaged result must not be read as a table, whose second column is no dipole.
        if any("jboost result".encode(code) in content for code in ("ascii", "utf-32-le")):
            raise
        dipole = _of_table(content, args)
    else:
        dipole = _of_result(result, args)
    if args.sigma is None:
        return dipole
    sigma = float(in_quantity(options.number(args.sigma, "--sigma"), dipole.quantity, "--sigma"))
    sigma *= _A_10_PER_AMPLITUDE if args.amplitude else 1
    return dipole._replace(sigma=np.full_like(dipole.nu, sigma))


def _of_result(result: Result, args: argparse.Namespace) -> Dipole:
    given = sorted(options.reading(args).keys() - {"t0", "models"}) + ["amplitude"] * args.amplitude
    if given:
        raise JboostError("the file is a result, which describes itself: drop ", Option(given[0]))
    if result.lmax < 1:
        raise JboostError("the result has no dipole: make it again with ", Option("lmax", 1))
    valid = np.asarray(result.valid).reshape(-1, result.nu.size)
    chosen = args.models or ("1" if len(valid) == 1 else "")
    if not (chosen.isdecimal() and 1 <= int(chosen) <= len(valid)):
        raise JboostError(f"the result holds {len(valid)}, and {_ONLY_ONE}", Option("models"))
    kept = valid[int(chosen) - 1]
    if kept.sum() < 2:
        raise JboostError("the result is valid at fewer than two frequencies: use a wider table")

    def dipole_of(multipoles: object) -> Floats:
        return np.asarray(multipoles)[..., 1, :].reshape(valid.shape)[int(chosen) - 1, kept]

    sigma = None if result.sigma is None else dipole_of(result.sigma)
    if sigma is not None and args.sigma is None:
        warn(
            "the result's errors are taken as independent, though its fit correlates them, so the "
            "band may be too narrow: for a measurement's errors give ",
            Option("sigma"),
        )
    beta = float(result.beta) if args.beta is None else args.beta
    t0 = float(result.t0) if args.t0 is None else args.t0
    used = f"{kept.sum()} of {kept.size} rows are valid and are used"
    understood = f"a result in the {result.quantity} quantity; {used}"
    nu = np.asarray(result.nu)[kept]
    return Dipole(nu, dipole_of(result.delta_a), sigma, result.quantity, beta, t0, understood)


def _of_table(content: bytes, args: argparse.Namespace) -> Dipole:
    """The reader gives antenna temperatures, so the values are turned back to the file's kind."""
    file = TableFile(io.BytesIO(content), **options.reading(args) | {"includes_cmb": None})
    if len(file.spectra) > 1:
        raise JboostError(f"the file holds {len(file.spectra)}, and {_ONLY_ONE}", Option("models"))
    table, notes = file.table(0)
    beta, t0 = BETA if args.beta is None else args.beta, T0 if args.t0 is None else args.t0
    kind, nu = file.spectra[0].unit.kind, np.asarray(table.nu)
    quantity = kind.split()[0] if kind.endswith("temperature") else "intensity"
    dipole = np.asarray(convert(table.t_ant, nu, "antenna", quantity, t0=t0))
    sigma = None
    if table.sigma is not None:
        own_kind = kind if kind.endswith("temperature") else "I_nu"
        sigma = np.asarray(table.sigma) / antenna_slope(dipole, own_kind, nu, t0, None)
    if args.amplitude:
        dipole = dipole * _A_10_PER_AMPLITUDE
        sigma = None if sigma is None else sigma * _A_10_PER_AMPLITUDE
    notes.append("the values are the dipole's " + ("amplitude" if args.amplitude else "a_10"))
    if args.includes_cmb is not None:
        checks.require_all(args.includes_cmb, lambda v: v > 0, "includes_cmb", "give it in K")
        cmb = boost(jnp.zeros_like, nu, beta=beta, lmax=1, quantity=quantity, t0=args.includes_cmb)
        dipole = dipole - np.asarray(cmb.a[1])
        notes.append(f"the dipole of a blackbody at {args.includes_cmb} K is taken off")
    return Dipole(nu, dipole, sigma, quantity, beta, t0, "; ".join([file.understood(), *notes]))


def run(args: argparse.Namespace) -> int:
    if args.output not in (None, "-"):
        ending(args.output, MONOPOLE_ENDINGS)
    Inputs(args).check_outputs([args.output, args.plot])
    anchor = _anchor(args.anchor) if args.anchor else None

    dipole = _read_dipole(args)
    say = (lambda _: None) if args.quiet else console.say
    say(f"{args.file}: {dipole.understood}")
    nu, delta_a_10, sigma, quantity, beta, t0, _ = dipole
    found = invert(nu, delta_a_10, sigma, anchor=anchor, beta=beta, quantity=quantity, t0=t0)
    if anchor is None:
        console.report(
            "with no --anchor, any multiple of the null mode, T proportional to nu, may be added: "
            "this is the solution with the least of it",
            "warning",
        )
    about: dict[str, object] = {"anchor": anchor, "beta": beta, "quantity": quantity, "t0": t0}
    save_monopole(found, about, args.output or "-")
    if args.plot:
        from jboost._io.plots.commands import plot_monopole

        unit = QUANTITY_UNITS[quantity]
        plot_monopole(found, delta_a_10, sigma, unit, anchor, args.file, args.plot)

    peak = abs(found.t_ant).argmax()
    error = "" if found.sigma is None else f" +- {found.sigma[peak]:.2g}"
    say(f"the monopole's peak is {found.t_ant[peak]:.4g}{error} K at {found.nu[peak]:.6g} Hz")
    if sigma is None:
        say("the dipole has no errors: give --sigma or --sigma-column for a band")
    return 0


def _anchor(text: str) -> list[float]:
    """In Hz and K."""
    parts = text.split(",")
    if len(parts) not in (2, 3):
        raise JboostError(f"--anchor is {text!r}: give NU,T or NU,T,SIGMA, as 50MHz,0mK,20mK")
    return [
        float(checks.in_unit(options.number(part, "--anchor"), unit, "--anchor"))
        for part, unit in zip(parts, ("Hz", "K", "K"), strict=False)
    ]
