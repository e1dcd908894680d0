"""Multipoles in 60 digits, straight from their definition, and spectra to try them on.

Each spectrum takes the library whose functions it should use: `jax.numpy` or `mpmath`.
"""

import functools
import itertools

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60
KELVIN_PER_HZ = mp.mpf("6.62607015e-34") / mp.mpf("1.380649e-23")
BETA, T0, NU21 = 1.2336e-3, 2.72548, 1420.405751768e6
REDSHIFT_GRID = NU21 / (1 + np.linspace(50, 5, 451))


def trough(lib):
    return lambda nu: 0.5 * lib.expm1(-6 * lib.exp(-(((nu - 78e6) / 7e6) ** 2)))


def power_law(lib):
    return lambda nu: 1.2 * (nu / 1e9) ** -2.6


def infrared(lib):
    return lambda nu: 1e-3 * (nu / 1e12) ** 1.64 / lib.expm1(nu / 3.85e11)


def peak_error(found, expected):
    """The largest error at each ℓ, over that ℓ's peak."""
    return abs(np.asarray(found) - expected).max(-1) / abs(expected).max(-1)


def rms_error(found, expected):
    return np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


def sky(spectrum, nu, w, beta=BETA, quantity="thermodynamic", reference=lambda nu: 0):
    """What the spectrum adds to the blackbody and the reference, at cosine w."""
    nu, beta = mp.mpf(float(nu)), mp.mpf(beta)
    rest = nu * (1 - beta * w) / mp.sqrt(1 - beta**2)
    base = 1 / mp.expm1(KELVIN_PER_HZ * rest / T0) + reference(rest) / (KELVIN_PER_HZ * rest)
    added, x = spectrum(rest) / (KELVIN_PER_HZ * rest), KELVIN_PER_HZ * nu / T0
    if quantity == "thermodynamic":
        return x * T0 * (1 / mp.log1p(1 / (base + added)) - 1 / mp.log1p(1 / base))
    per_occupation = {
        "antenna": x * T0,
        "linearised": T0 * mp.expm1(x) ** 2 / (x * mp.exp(x)),
        "intensity": 2 * mp.mpf("6.62607015e-8") * nu**3 / 299792458**2,
    }
    return per_occupation[quantity] * added


def _harmonic(ell, w):
    return mp.sqrt((2 * ell + 1) / (4 * mp.pi)) * mp.legendre(ell, w)


@functools.cache
def _projection(lmax, nodes, panels):
    points, weights = mp.gauss_quadrature(nodes, "legendre")
    cosines = [(p + 2 * k + 1) / panels - 1 for k in range(panels) for p in points]
    shares = [2 * mp.pi * weight / panels for weight in weights] * panels
    rows = [
        [s * _harmonic(ell, w) for s, w in zip(shares, cosines, strict=True)]
        for ell in range(lmax + 1)
    ]
    return mp.matrix(rows), cosines


def _apply(matrix, cosines, spectrum, nu, **options):
    columns = [matrix * mp.matrix([sky(spectrum, n, w, **options) for w in cosines]) for n in nu]
    return np.array([[float(value) for value in column] for column in columns]).T


def multipoles(spectrum, nu, lmax=6, nodes=24, panels=1, **options):
    return _apply(*_projection(lmax, nodes, panels), spectrum, nu, **options)


def seven_directions(spectrum, nu, **options):
    cosines = [mp.cospi(mp.mpf(twelfths) / 12) for twelfths in (0, 3, 4, 6, 8, 9, 12)]
    matrix = mp.matrix([[_harmonic(ell, w) for ell in range(7)] for w in cosines])
    return _apply(matrix**-1, cosines, spectrum, nu, **options)


def delta_r(spectrum, nu, reference=lambda nu: 0):
    """R − R_base from the two totals."""
    matrix, cosines = _projection(0, 24, 1)

    def ratio(added, n):
        def total(w, beta):
            return T0 * mp.sqrt(1 - mp.mpf(beta) ** 2) / (1 - beta * w) + sky(added, n, w, beta)

        moving = matrix * mp.matrix([total(w, BETA) for w in cosines])
        return moving[0] / mp.sqrt(4 * mp.pi) / total(0, 0)

    return np.array(
        [float(ratio(lambda x: spectrum(x) + reference(x), n) - ratio(reference, n)) for n in nu]
    )


def across_breaks(spectrum, nu, breaks, lmax, beta=BETA, **options):
    """`multipoles`, with panels that end at each cosine which sees a break."""
    points, weights = _gauss(lmax // 2 + 14)
    beta = mp.mpf(beta)
    rapidity = mp.atanh(beta)
    count = int(abs(rapidity) / 0.1) + 1
    even_shifts = [mp.exp(rapidity * (2 * mp.mpf(k) / count - 1)) for k in range(1, count)]

    def at(frequency):
        shifts = even_shifts + [mp.mpf(float(edge)) / float(frequency) for edge in breaks]
        cosines = [(1 - shift / mp.cosh(rapidity)) / beta for shift in shifts]
        edges = sorted([-1, 1, *(w for w in cosines if abs(w) < 1)])
        total = [0] * (lmax + 1)
        for low, high in itertools.pairwise(edges):
            for point, weight in zip(points, weights, strict=True):
                w = low + (high - low) * (point + 1) / 2
                term = mp.pi * (high - low) * weight * sky(spectrum, frequency, w, beta, **options)
                total = [part + term * _harmonic(ell, w) for ell, part in enumerate(total)]
        return [float(part) for part in total]

    return np.array([at(frequency) for frequency in nu]).T


@functools.cache
def _gauss(nodes):
    return mp.gauss_quadrature(nodes, "legendre")
