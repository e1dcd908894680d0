"""Tables as codes write them, drawn at random: a spectrum from one family, errors from another."""

import jax.numpy as jnp
import numpy as np
from cases import NU21, Case, bump, even, logarithmic, redshifts
from jax.tree_util import Partial
from scipy import interpolate
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from jboost import spectra


def log_uniform(rng, low, high):
    return float(low * (high / low) ** rng.uniform())


def near(rng, *values, spread=0.2):
    return np.array(values) * rng.uniform(1 - spread, 1 + spread, len(values))


# Each family of spectra draws (spectrum, grid, the band that is scored, whether it spans decades).


def _gaussians(p, nu):
    z = NU21 / nu - 1
    return p[0] * bump(z, p[1], p[2]) + p[3] * bump(z, p[4], p[5]) + p[6] * bump(z, p[7], p[8])


def _switched(p, nu):
    z = NU21 / nu - 1
    on, hot, ionised = ((1 + jnp.tanh((p[k] - z) / p[k + 1])) / 2 for k in (0, 2, 4))
    gas = 2.725 * (1 + z) ** 2 / 150 + 600 * hot
    neutral = 0.027 * (1 - ionised) * jnp.sqrt((1 + z) / 10)
    return neutral * 30 * on / (1 + 30 * on) * (1 - 2.725 * (1 + z) / gas)


def _broken(p, nu):
    return (nu / 1e9) ** -p[0] * (1 + p[1] * (nu / p[2]) ** 0.8 / (1 + (nu / p[3]) ** 1.5) ** 0.5)


def _lorentzian(p, nu):
    return p[0] / (1 + ((nu - p[1]) / p[2]) ** 2)


def history(rng):
    p = near(rng, -0.008, 45, 10, -0.14, 17, 3, 0.02, 10, 1.8)
    return Partial(_gaussians, p), redshifts(), (45e6, 150e6), False


def switched(rng):
    return Partial(_switched, near(rng, 18, 3.5, 9, 3, 8, 1.8)), redshifts(), (5e7, 16e7), False


def trough(rng):
    shape = spectra.Edges(*near(rng, 0.5, 80e6, 21e6, 5, spread=0.1))
    return shape, even(45e6, 120e6), (60e6, 100e6), False


def line(rng):
    return Partial(_lorentzian, near(rng, -0.1, 9e7, 12e6)), even(4e7, 15e7), (6e7, 125e6), False


def sources(rng):
    p = near(rng, 2.7, 1, 4e10, 1e11, spread=0.1)
    return Partial(_broken, p), logarithmic(1e9, 1e12), (4e9, 3e11), True


def distortion(rng):
    shape = spectra.YDistortion(log_uniform(rng, 1e-7, 1e-5))
    return shape, even(15e9, rng.uniform(7e11, 1e12)), (6e10, 6e11), False


SPECTRA = [history, switched, trough, line, sources, distortion]


# Small features that are real. Each also draws a relative noise that leaves it plain to see.


def _with_lines(p, q, nu):
    return _broken(p, nu) * (
        1 + q[0] * jnp.sin(q[1] * jnp.log(nu) + q[2] * jnp.log(nu / 3e10) ** 2)
    )


def _with_foreground(p, shape, nu):
    return p[0] * (nu / 8e7) ** -p[1] + shape(nu)


def _with_bump(p, q, nu):
    return _gaussians(p, nu) + q[0] * bump(nu, q[1], q[2])


def lines(rng):
    smooth, *rest = sources(rng)
    q = np.array([log_uniform(rng, 1e-4, 1e-2), rng.uniform(8, 35), rng.uniform(0, 0.7)])
    return Partial(_with_lines, *smooth.args, q), *rest, q[0] * log_uniform(rng, 1e-5, 1e-2)


def buried(rng):
    shape, *rest = trough(rng)
    p = np.array([log_uniform(rng, 30, 3000), rng.uniform(2.3, 2.7)])
    return Partial(_with_foreground, p, shape), *rest, log_uniform(rng, 1e-6, 1e-2) / p[0]


def narrow(rng):
    smooth, *rest = history(rng)
    q = np.array([log_uniform(rng, 1e-4, 3e-3), rng.uniform(55e6, 90e6), rng.uniform(1e6, 2.5e6)])
    return Partial(_with_bump, *smooth.args, q), *rest, q[0] * log_uniform(rng, 1e-4, 3e-2)


FEATURES = [lines, buried, narrow]


# Each family of errors makes the two columns of a table from the spectrum and its grid.


def _knots(nu, rng, closest, widest, jitter=0.0):
    """Frequencies so many rows apart, even in the rows or in ln ν, that reach past both ends."""
    count = int(len(nu) / log_uniform(rng, closest, widest))
    places = np.arange(-1, count + 2) + rng.uniform(-0.5, 0.5)
    places = np.sort(places + jitter * rng.uniform(-0.5, 0.5, len(places))) / count
    ends = np.log(nu[[0, -1]])
    if rng.uniform() < 0.5:
        return np.exp(ends[0] + places * (ends[1] - ends[0]))
    rows = np.linspace(0, 1, len(nu))
    return np.exp(interpolate.make_interp_spline(rows, np.log(nu), k=1)(places))


def _linear(x, y):
    return interpolate.make_interp_spline(x, y, k=1)


def _resampled(scheme, closest, widest, jitter=0.0):
    def code(f, nu, rng):
        knots = _knots(nu, rng, closest, widest, jitter)
        return nu, scheme(np.log(knots), f(knots))(np.log(nu))

    return code


def _solved(*solvers):
    def code(f, nu, rng):
        x = np.linspace(np.log(nu[0]) - 0.01, np.log(nu[-1]) + 0.01, 4000)
        exact = interpolate.make_interp_spline(x, f(np.exp(x)), k=7)
        rtol, rate, x = log_uniform(rng, 1e-6, 1e-3), rng.uniform(2, 8), np.log(nu)
        atol = rtol * np.quantile(abs(f(nu)), 0.1)
        done = solve_ivp(
            lambda x, y: exact(x, 1) - rate * (y - exact(x)),
            x[[0, -1]],
            exact(x[:1]),
            rng.choice(solvers),
            x,
            rtol=rtol,
            atol=atol,
        )
        return nu, done.y[0]

    return code


def _kinks(f, nu, rng):
    """A rate that was interpolated in a table of its own multiplies the spectrum."""
    rows, count = np.arange(len(nu)), rng.integers(20, 80)
    knots = np.sort(rng.uniform(0, len(nu), count))
    factor = np.interp(rows, knots, rng.normal(size=count))
    return nu, f(nu) * (1 + log_uniform(rng, 1e-6, 1e-3) * factor)


def _steps(f, nu, rng):
    count = rng.integers(10, 60)
    stair = np.searchsorted(np.sort(rng.uniform(0, len(nu), count)), np.arange(len(nu)))
    return nu, f(nu) * (1 + log_uniform(rng, 1e-6, 1e-3) * rng.normal(size=count + 1)[stair])


def _drift(f, nu, rng):
    memory = rng.uniform(0.6, 0.95)
    errors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(nu)))
    return nu, f(nu) * (1 + log_uniform(rng, 1e-6, 3e-3) * errors)


def _printed(values, digits):
    return np.array([float(f"{value:.{digits - 1}e}") for value in values])


def _printed_axis(f, nu, rng):
    true = nu * (1 + 1e-4 * rng.uniform())
    return _printed(true, rng.integers(4, 7)), f(true)


def _interpolated_and_printed(f, nu, rng):
    nu, t_ant = _resampled(_linear, 3, 10)(f, nu, rng)
    return nu, _printed(t_ant, rng.integers(5, 7))


def _in_one_part(f, nu, rng):
    """Interpolated over one half of the band, and exact over the other."""
    share = (1 + np.tanh((np.arange(len(nu)) - len(nu) * rng.uniform(0.4, 0.7)) / 8)) / 2
    share = share if rng.uniform() < 0.5 else 1 - share
    return nu, f(nu) + share * (_resampled(_linear, 2, 8)(f, nu, rng)[1] - f(nu))


def _white(f, nu, rng):
    return nu, f(nu) * (1 + log_uniform(rng, 1e-6, 1e-2) * rng.normal(size=len(nu)))


ERRORS = {
    "linear interpolation": _resampled(_linear, 1.5, 10),
    "linear, from a finer grid": _resampled(_linear, 0.2, 1.2),
    "cubic interpolation": _resampled(interpolate.CubicSpline, 2, 10),
    "monotone interpolation": _resampled(interpolate.PchipInterpolator, 2, 8),
    "Akima interpolation": _resampled(interpolate.Akima1DInterpolator, 2, 8),
    "piecewise-linear emulator": _resampled(_linear, 2, 8, jitter=2),
    "explicit solver": _solved("RK45", "RK23"),
    "stiff solver": _solved("BDF", "LSODA", "Radau"),
    "kinks": _kinks,
    "small steps": _steps,
    "drift": _drift,
    "printed frequencies": _printed_axis,
    "interpolated, then printed": _interpolated_and_printed,
    "interpolated in one part": _in_one_part,
    "white noise": _white,
}


def _scallops(rows, rng):
    """The shape of linear interpolation's error, with an rms of 1."""
    phase = (np.arange(rows) / rng.uniform(3, 12) + rng.uniform()) % 1
    return (phase * (1 - phase) - 1 / 6) * np.sqrt(180)


def _faint(rows, rng):
    return 10 * rng.normal(size=rows)


_UNDER_FEATURES = {
    "real": lambda rows, rng: rng.normal(size=rows),
    "real and faint": _faint,
    "real, with scallops": _scallops,
}
_REAL = {
    f"{name}: {feature.__name__}": (feature, errors)
    for name, errors in _UNDER_FEATURES.items()
    for feature in FEATURES
}
KINDS = [*ERRORS, *_REAL]


def draw(kind, seed):
    """A `Case` with errors of that kind. The seed also picks the family of spectra, in turn."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    if kind in ERRORS:
        spectrum, nu, band, decades = SPECTRA[seed % len(SPECTRA)](rng)
        nu, t_ant = ERRORS[kind](lambda nu: np.asarray(spectrum(nu)), nu, rng)
    else:
        feature, errors = _REAL[kind]
        spectrum, nu, band, decades, r_err = feature(rng)
        t_ant = np.asarray(spectrum(nu)) * (1 + r_err * errors(len(nu), rng))
    return Case(spectrum, nu, band, lambda *_: t_ant, decades)
