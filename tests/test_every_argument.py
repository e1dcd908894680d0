"""Every numeric argument of the public surface converts or refuses a Quantity, and refuses a mask.

`CALLS` holds a good call of each public function. An argument that is written there as a Quantity
or an int is numeric: the call gets its bare value, then each disguise of it in turn.
"""

import dataclasses
import functools
import inspect
import io
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import jax
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.utils.masked import Masked

import jboost
from jboost import JboostError, Table, methods, sky, spectra

pytestmark = pytest.mark.filterwarnings("ignore::jboost.JboostWarning")

Hz, K, one, deg = u.Hz, u.K, u.one, u.deg
OTHER_UNIT = {
    Hz: u.MHz,
    K: u.mK,
    one: u.percent,
    deg: u.rad,
    u.day: u.hour,
    u.Jy: u.mJy,
    u.Jy / u.sr: u.MJy / u.sr,
    1 / (u.Jy * u.sr): 1 / (u.mJy * u.sr),
}
OTHER_UNIT = {u.Unit(unit): u.Unit(other) for unit, other in OTHER_UNIT.items()}

# High enough that every result depends on t0.
GRID = np.linspace(5e10, 11e10, 61) * Hz
T_ANT = (2 + np.sin(GRID.value / 2e10)) * K
NU, VECTOR, VELOCITY = [7e10, 8e10] * Hz, [0.3, 0.4, 0.5] * one, [3e-4, 4e-4, 5e-4] * one
TIMES, DIRECT = [60000.0, 60000.5] * u.day, methods.Direct()
PHYSICS = {"lmax": 1, "t0": 2.7 * K}
SPEED, FILTER = {"beta": 1e-3 * one}, {"prefilter": 0.2 * one, "stencil": 7}
FROZEN = jboost.load_result(Path(__file__).parent / "fixtures" / "auto.npz").method


class Returns(NamedTuple):
    """An argument that is a function, whose result is disguised."""

    value: u.Quantity


class Bounds(NamedTuple):
    """An argument that holds the numbers under a name."""

    value: u.Quantity


def table():
    return Table(GRID, T_ANT)


@functools.cache
def result():
    return jboost.boost(table(), NU, method=DIRECT, lmax=1, quantity="intensity")


def tune(**options):
    method = methods.Direct(prefilter=0.3)
    options = {"lmax": 1, "starts": 1, "steps": 1, "draws": 1} | options
    return jboost.tune(method, **{"reference_spectrum": spectra.PowerLaw(), "grid": GRID} | options)


def read_table(axis=None, **options):
    columns = [T_ANT.value + 3] * 2 if axis is not None else [GRID.value / 1e10, T_ANT.value + 3]
    text = "# a line\n" + "\n".join(f"{a} {b}" for a, b in zip(*columns, strict=True))
    return jboost.read_table(io.StringIO(text), axis=axis, **options)


def read_fits(**options):
    columns = {"a": GRID, "b": T_ANT, "c": T_ANT / 100, "d": T_ANT / K, "e": np.zeros(61)}
    file = io.BytesIO()
    fits.BinTableHDU(QTable(columns)).writeto(file)
    return jboost.read_table(io.BytesIO(file.getvalue()), x_column=1, y_column=2, **options)


def of_table(function):
    return lambda **options: function(table(), method=DIRECT, **options)


def of_sky(name):
    return lambda **given: getattr(sky.orient(result()), name)(*given.values())


def of_spectrum(name):
    return lambda **given: getattr(spectra.PowerLaw(), name)(*given.values())


def channel():
    return sky.top_hat(8e10, 1e10, nodes=2)


OBSERVER = {"nu": NU, "reference": Returns(0.5 * K), **PHYSICS}
CALLS = [
    ("Table", Table, {"nu": GRID, "t_ant": T_ANT, "sigma": T_ANT / 100}),
    ("boost", of_table(jboost.boost), OBSERVER | SPEED),
    (
        "boost",
        lambda **given: jboost.boost(**given).a,
        {"spectrum": Returns(0.5 * K), "nu": NU, **PHYSICS, **SPEED},
    ),
    (
        "invert",
        functools.partial(jboost.invert, quantity="linearised"),
        {"nu": GRID, "delta_a_10": T_ANT / 1e3, "sigma": T_ANT / 1e5, "t0": 2.7 * K, **SPEED},
    ),
    (
        "invert",
        lambda anchor, **rest: jboost.invert(
            GRID, T_ANT / 1e3, 1e-5, anchor=(anchor, *rest.values())
        ),
        {"anchor": 8e10 * Hz, "its t_ant": 1 * K, "its sigma": 0.1 * K},
    ),
    (
        "convert",
        functools.partial(jboost.convert, source="thermodynamic", target="intensity"),
        {"values": T_ANT, "nu": GRID, "t0": 2.7 * K},
    ),
    (
        "prepare",
        lambda **options: jboost.prepare(method=DIRECT, **options)(T_ANT),
        {"grid": GRID, **OBSERVER, **SPEED},
    ),
    (
        "Operator.__call__",
        lambda t_ant: jboost.prepare(GRID, NU, method=DIRECT, lmax=1)(t_ant),
        {"t_ant": T_ANT},
    ),
    (
        "tune",
        lambda **options: tune(**options).history,
        {"reference_spectrum": Returns(0.5 * K), "grid": GRID, "band": NU, "ells": 1, "seed": 2}
        | {"r_err": 1e-3 * one, "a_err": 1e-3 * K, "bounds": Bounds([0.2, 0.4] * one)}
        | {"starts": 1, "steps": 1, "draws": 1, **PHYSICS, **SPEED},
    ),
    (
        "Tuned.loss",
        lambda **given: tune(reference_spectrum=lambda nu: 0.5, r_err=1e-3, band=NU).loss(**given),
        {"prefilter": 0.2 * one},
    ),
    (
        "read_table",
        functools.partial(read_table, x="z", unit="K_th"),
        {"includes_cmb": 2.7 * K, "rest_frequency": 1.4e9 * Hz, "t0": 2.7 * K, "missing": 5 * one}
        | {"x_column": 1, "y_column": 2, "skip_lines": 1},
    ),
    ("read_table", functools.partial(read_table, x="Hz", unit="K"), {"axis": GRID, "models": 2}),
    ("read_table", read_fits, {"hdu": 1, "sigma_column": 3, "weight_column": 4, "flag_column": 5}),
    ("plot", lambda band: jboost.plot(result(), band=band).axes[0].get_xlim(), {"band": NU}),
    ("methods.Amplified", methods.Amplified, FILTER),
    ("methods.Direct", methods.Direct, FILTER),
    ("methods.Fourier", methods.Fourier, FILTER | {"f": np.full(6, 0.2) * one}),
    ("methods.RealSpace", methods.RealSpace, FILTER | {"sigma_g": 0.1 * one, "window": 5}),
    ("methods.LogPolynomial", methods.LogPolynomial, {"degree": 3}),
    ("methods.Exact", methods.Exact, {"refine": 2, "breaks": NU}),
    (
        "methods.Auto",
        lambda **given: [getattr(methods.Auto(**given), name) for name in given],
        {"r_err": 1e-3 * one, "a_err": 1e-3 * K, "breaks": NU},
    ),
    (
        "methods.Auto",
        functools.partial(dataclasses.replace, FROZEN),
        {name: np.asarray(x) * one for name, x in vars(FROZEN).items() if hasattr(x, "shape")},
    ),
    ("sky.direction", sky.direction, {"lon": [10, 20] * deg, "lat": [30, 40] * deg}),
    (
        "sky.change_frame",
        lambda vector: sky.change_frame(vector, "galactic", "ecliptic"),
        {"vector": VECTOR},
    ),
    ("sky.earth_velocity", sky.earth_velocity, {"time": TIMES}),
    ("sky.zenith", sky.zenith, {"time": TIMES, "lon": 20 * deg, "lat": -30 * deg}),
    ("sky.gaussian_beam", sky.gaussian_beam, {"fwhm": [30, 40] * deg, "lmax": 2}),
    (
        "sky.tabulated_beam",
        sky.tabulated_beam,
        {"theta": [0, 20, 40] * deg, "response": [1, 0.5, 0.1] * one, "lmax": 2},
    ),
    ("sky.top_hat", sky.top_hat, {"centre": NU, "width": NU / 10, "nodes": 2}),
    ("sky.bandpass", sky.bandpass, {"nu": NU, "transmission": [0.5, 1] * one, "nodes": 2}),
    ("sky.Channels.within", lambda nu: channel().within(nu), {"nu": GRID}),
    (
        "sky.Channels.average",
        lambda signal: channel().average(signal),
        {"signal": np.arange(1, len(channel().nu) + 1) * u.Jy / u.sr},
    ),
    (
        "sky.Channels.boost",
        lambda **given: channel().boost(quantity="antenna", **given).delta_a,
        {"spectrum": Returns(0.5 * K), "lmax": 1},
    ),
    ("sky.observe", of_table(sky.observe), OBSERVER | {"velocity": VELOCITY}),
    ("sky.observe", sky.observe, {"spectrum": Returns(0.5 * K), "nu": NU, **PHYSICS}),
    ("sky.orient", lambda towards: sky.orient(result(), towards), {"towards": VECTOR}),
    (
        "sky.scan",
        sky.scan,
        {"spectrum": Returns(0.5 * K), "nu": NU, "pointings": VECTOR[None], "velocity": VELOCITY}
        | {"beam": [1, 0.5] * one, **PHYSICS},
    ),
    ("sky.Sky.at", of_sky("at"), {"directions": VECTOR}),
    ("sky.Sky.healpix", of_sky("healpix"), {"nside": 1}),
    ("sky.Sky.only", of_sky("only"), {"ells": 1}),
    ("sky.Sky.without", of_sky("without"), {"ells": 1}),
    *((f"sky.Sky.{name}", of_sky(name), {"factor": 2 * one}) for name in ("__mul__", "__rmul__")),
    ("sky.Sky.__truediv__", of_sky("__truediv__"), {"divisor": 2 * one}),
    ("spectra.Spectrum.__call__", of_spectrum("__call__"), {"nu": NU}),
    ("spectra.Spectrum.__mul__", of_spectrum("__mul__"), {"factor": 2 * one}),
    ("spectra.Spectrum.__rmul__", of_spectrum("__rmul__"), {"factor": 2 * one}),
    ("spectra.Spectrum.__truediv__", of_spectrum("__truediv__"), {"divisor": 2 * one}),
    (
        "spectra.Spectrum.__add__",
        lambda other: (spectra.PowerLaw() + other)(NU),
        {"other": Returns(0.5 * K)},
    ),
    (
        "spectra.add_noise",
        functools.partial(spectra.add_noise, jax.random.key(0)),
        {"t_ant": T_ANT, "r_err": 0.1 * one, "a_err": 0.1 * K},
    ),
    (
        "spectra.from_counts",
        spectra.from_counts,
        {"nu": NU, "flux": [0.1, 1] * u.Jy, "counts": [[9, 2], [8, 1]] / (u.Jy * u.sr)}
        | {"s_min": [0.2, 0.3] * u.Jy, "s_max": 0.9 * u.Jy},
    ),
]
TROUGH = {"amplitude": 0.5 * K, "centre": 8e7 * Hz, "width": 2e7 * Hz}
POWER, T0 = {"index": 0.5 * one, "pivot": 1e9 * Hz}, {"t0": 2.7 * K}
SHAPES = {
    "Edges": TROUGH | {"tau": 5 * one},
    "Gaussian": TROUGH,
    "PowerLaw": POWER | {"amplitude": 2 * K},
    "ModifiedBlackbody": POWER | {"amplitude": 1e-5 * one, "temperature": 18 * K},
    "LogPolynomial": {"coefficients": [1, 2] * one, "pivot": 1e9 * Hz},
    "FreeFree": T0 | {"y_ff": 1e-6 * one, "slope": 0.1 * one},
    "MuDistortion": T0 | {"mu": 1e-6 * one},
    "YDistortion": T0 | {"y": 1e-6 * one},
    "TemperatureShift": T0 | {"delta": 1e-6 * one},
}
CALLS += [(f"spectra.{name}", getattr(spectra, name), given) for name, given in SHAPES.items()]

# Arguments that hold no numbers of the user's, wherever they appear.
OBJECTS = "self method result path source key optimiser other options parameters"
WORDS = "quantity frame target title x unit sigma_unit layout decimal fixed space scheme kernel"
SWITCHES = "blackbody motion_only nest progress sequential compensated leading_only"
NOT_NUMBERS = {"prefilter_kind", *f"{OBJECTS} {WORDS} {SWITCHES}".split()}
MADE_BY_JBOOST = {"Monopole", "Operator", "Result", "Tuned", "sky.Channels", "sky.Sky"}
EXEMPT = {
    ("plot", "amplitude"),  # a switch
    ("plot", "scale"),  # a word
    # Only a fit sets these, through the same converter as the fields that FROZEN has.
    *(("methods.Auto", name) for name in ("artefacts", "bias", "doubt", "residual", "white")),
}
OPERATORS = ("__call__", "__add__", "__sub__", "__mul__", "__rmul__", "__truediv__")


def public_callables():
    for prefix, module in (
        ("", jboost),
        ("methods.", methods),
        ("sky.", sky),
        ("spectra.", spectra),
    ):
        for name in module.__all__:
            value = getattr(module, name)
            if not callable(value) or name in ("JboostError", "JboostWarning"):
                continue
            yield prefix + name, value
            for member in vars(value) if inspect.isclass(value) else ():
                function = getattr(value, member, None)
                if inspect.isfunction(function) and (member in OPERATORS or member[0] != "_"):
                    yield f"{prefix}{name}.{member}", function


def test_no_argument_is_left_out():
    covered = {(name, argument) for name, _, arguments in CALLS for argument in arguments}
    wanted = {
        (name, argument)
        for name, function in public_callables()
        # A spectrum's `t_ant` is the bare formula, which users write and jboost calls.
        if name not in MADE_BY_JBOOST and not name.endswith(".t_ant")
        for argument in inspect.signature(function).parameters.keys() - NOT_NUMBERS
    }
    missing = sorted(pair for pair in wanted - covered - EXEMPT if not pair[1].startswith("_"))
    assert not missing, f"add each to CALLS, or else to NOT_NUMBERS: {missing}"
    assert {name for name, _ in covered} <= dict(public_callables()).keys()


def placed(example, value):
    if isinstance(example, Returns):
        return lambda nu: value
    return {"prefilter": value} if isinstance(example, Bounds) else value


def number_of(example):
    return example.value if isinstance(example, Returns | Bounds) else example


def bare(example):
    number = number_of(example)
    return placed(example, number if isinstance(number, int) else number.value)


def disguises(number):
    """(What it is, the value, whether it may be accepted.)"""
    plain = number if isinstance(number, int) else number.value
    quantity = u.Quantity(number)
    scaled = quantity.to(OTHER_UNIT[quantity.unit])
    last = (np.arange(quantity.size) == quantity.size - 1).reshape(quantity.shape)
    yield "in another unit", scaled, True
    yield "in kg", plain * u.kg, False
    yield "masked", np.ma.masked_array(plain, last), False
    yield "masked, with a unit", Masked(scaled, last), False
    if quantity.ndim:
        yield "a list of Quantities", list(scaled), True
        yield "a list in kg", list(plain * u.kg), False
        yield "a list with a masked entry", list(np.ma.masked_array(plain, last)), False


def same(found, expected):
    leaves = zip(*map(jax.tree.leaves, (found, expected)), strict=True)
    return jax.tree.structure(found) == jax.tree.structure(expected) and all(
        np.allclose(ours, theirs, 1e-6, 0, equal_nan=True) for ours, theirs in leaves
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")  # and is then refused
@pytest.mark.parametrize(("name", "call", "arguments"), CALLS, ids=[name for name, *_ in CALLS])
def test_units_are_converted_or_refused_and_masks_are_refused(name, call, arguments):
    plain = {key: bare(example) for key, example in arguments.items()}
    expected, faults = call(**plain), []
    for key, example in arguments.items():
        for what, value, acceptable in disguises(number_of(example)):
            try:
                found = call(**plain | {key: placed(example, value)})
            except JboostError:
                continue
            except Exception as error:
                faults.append(f"{key}, {what}, raises {error!r:.80}")
                continue
            if not (acceptable and same(found, expected)):
                faults.append(f"{key}, {what}, is {'misread' if acceptable else 'accepted'}")
    assert not faults, "\n".join(faults)
