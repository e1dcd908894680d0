"""Each of the paper's methods for tables, against its equations written out afresh.

The transcription shares no code with jboost. It follows Trombetti et al. 2024 with the departures
of docs/paper.md, wraps round at the ends as the paper does, and is compared in the interior.
"""

import functools
import math

import numpy as np
import pytest
import truth
from truth import BETA, NU21, mp, peak_error

import jboost
from jboost import methods

ROWS = 256
U = np.linspace(31, 5.5, ROWS)  # 1 + z, in steps of 0.1
NU = NU21 / U
T_ANT = truth.trough(np)(NU) * (1 + 1e-3 * np.random.default_rng(0).normal(size=ROWS))
INTERIOR = np.arange(112, 144, 3)

# The section on the structure of the solutions: A_ℓ, and d_ℓ,i for w = 1, √2/2, 1/2 and 0.
ROOT_2 = mp.sqrt(2)
TABLE_1 = [
    (mp.mpf(1) / 630, 29, 120, 64, 204),
    (mp.mpf(1) / 210, 29, 60 * ROOT_2, 32, 0),
    (mp.mpf(1) / 693, 121, 396, -352, -330),
    (mp.mpf(2) / 135, 13, 15 * ROOT_2, -56, 0),
    (mp.mpf(8) / 385, 9, -10, -16, 34),
    (mp.mpf(32) / 189, 1, -3 * ROOT_2, 4, 0),
    (mp.mpf(64) / 693, 1, -6, 8, -6),
]
# The section on Taylor's series: D_ℓ, then the divisors of T⁽ˡ⁾, T⁽ˡ⁺²⁾ and so on.
DIVISORS = [
    (1, [1, 6, 120, 5040]),
    (1, [1, 10, 280]),
    (3, [1, 14, 504]),
    (15, [1, 18]),
    (105, [1, 22]),
    (945, [1]),
    (10395, [1]),
]


def norm(ell):
    return math.sqrt(4 * math.pi / (2 * ell + 1))


def gamma(beta):
    return 1 / mp.sqrt(1 - mp.mpf(beta) ** 2)


def from_directions(sky):
    found = []
    for ell, (scale, *weights, centre) in enumerate(TABLE_1):
        pairs = [sky(w) + (-1) ** ell * sky(-w) for w in (1, ROOT_2 / 2, 0.5)]
        found.append(float(scale * (mp.fdot(weights, pairs) + centre * sky(0))) * norm(ell))
    return np.array(found)


def from_derivatives(derivatives):
    return np.array(
        [
            norm(ell) / first * float(sum(derivatives[ell + 2 * j] / d for j, d in enumerate(rest)))
            for ell, (first, rest) in enumerate(DIVISORS)
        ]
    )


def around(row, count):
    start = min(max(row - count // 2, 0), ROWS - count)
    return range(start, start + count)


@functools.cache
def lagrange(row, count):
    """For each row near `row`, its Lagrange polynomial's coefficients in x = ν′/NU[row] − 1."""
    nodes = [mp.mpf(NU[j]) / NU[row] - 1 for j in around(row, count)]
    basis = []
    for node in nodes:
        terms = [mp.mpf(1)]
        for other in (x for x in nodes if x != node):
            pairs = zip([0, *terms], [*terms, 0], strict=True)
            terms = [(low - other * same) / (node - other) for low, same in pairs]
        basis.append(terms)
    return np.array(basis)


def local(values, row, count, nu, order=0):
    """The derivative at `nu` of the polynomial through the `count` values about `row`."""
    terms = np.array([values[j] for j in around(row, count)], object) @ lagrange(row, count)
    x = mp.mpf(nu) / NU[row] - 1
    parts = (math.perm(k, order) * terms[k] * x ** (k - order) for k in range(order, count))
    return sum(parts) / mp.mpf(NU[row]) ** order


@functools.cache
def excess():
    pairs = zip(NU, T_ANT, strict=True)
    return np.array([float(truth.sky(lambda _, t=t: mp.mpf(t), nu, 0, 0)) for nu, t in pairs])


def fourier_filter(values, f):
    modes = np.arange(ROWS)
    gain = np.exp(-((modes / (f * ROWS)) ** 2)) + np.exp(-(((modes - ROWS) / (f * ROWS)) ** 2))
    return np.fft.ifft(np.fft.fft(values) * gain).real


def real_filter(values, sigma, window, kernel="gaussian"):
    smooth = np.empty(ROWS)
    for i in range(ROWS):
        j = list(around(i, window))
        weights = np.exp(-0.5 * ((U[j] - U[i]) / sigma) ** 2) if kernel == "gaussian" else None
        smooth[i] = np.average(values[j], weights=weights)
    return smooth


def prefiltered(prefilter, kind, window, kernel="gaussian"):
    if prefilter is None:
        return excess()
    if kind == "fourier":
        return fourier_filter(excess(), prefilter)
    return real_filter(excess(), prefilter, window, kernel)


def sky_and_derivatives(values, row, stencil, beta):
    """T(w) = ν g(ν′), with g the excess over ν′, and its derivatives in w at w = 0."""
    nu, g = mp.mpf(NU[row]), [mp.mpf(value) / x for value, x in zip(values, NU, strict=True)]
    sideways = gamma(beta) * nu

    def sky(w):
        return nu * local(g, row, stencil, sideways * (1 - mp.mpf(beta) * w))

    return sky, [
        nu * local(g, row, stencil, sideways, n) * (-beta * sideways) ** n for n in range(7)
    ]


def direct(scheme="derivative", prefilter=None, prefilter_kind="fourier", stencil=9):
    values = prefiltered(prefilter, prefilter_kind, stencil)
    for row in INTERIOR:
        sky, derivatives = sky_and_derivatives(values, row, stencil, BETA)
        yield from_derivatives(derivatives) if scheme == "derivative" else from_directions(sky)


def amplified(scheme="interpolation", prefilter=0.1, prefilter_kind="fourier", stencil=9):
    values = prefiltered(prefilter, prefilter_kind, stencil)
    for row in INTERIOR:
        nu, right = mp.mpf(NU[row]), mp.mpf(NU[row + stencil // 2])
        fast = (right**2 - nu**2) / (nu**2 + right**2)
        ratio = float(BETA / fast * mp.sqrt((1 - fast**2) / (1 - BETA**2)))
        sky, derivatives = sky_and_derivatives(values, row, stencil, fast)
        at_rest = norm(0) * values[row]
        if scheme == "interpolation":
            found = from_directions(sky)
            monopole = at_rest + (found[0] - at_rest) * ratio**2
            yield np.r_[monopole, found[1:] * ratio ** np.arange(1, 7)]
        else:
            scaled = [each * ratio**n for n, each in enumerate(derivatives)]
            found, w = from_derivatives(scaled), (1 - 1 / gamma(BETA)) / BETA
            unshifted = float(sum(d * w**n / math.factorial(n) for n, d in enumerate(scaled)))
            yield np.r_[at_rest + found[0] - norm(0) * unshifted, found[1:]]


def on_the_grid(values, stencil, order):
    """νⁿ times the derivative of order n, at every row."""
    weights = (lagrange(i, stencil)[:, order].astype(float) for i in range(ROWS))
    found = [w @ values[list(around(i, stencil))] for i, w in enumerate(weights)]
    return math.factorial(order) * np.array(found)


def filtered(values, smooth, stencil, sequential=True):
    """Filters Dₙ = ν′ⁿ⁺¹ g⁽ⁿ⁾(ν′), which is T⁽ⁿ⁾ but for the constant (−β)ⁿ/γ."""
    found = [values]
    for n in range(1, 7):
        if sequential:
            rough = on_the_grid(found[-1], stencil, 1) - n * found[-1]
        else:
            rough = NU * on_the_grid(values / NU, stencil, n)
        found.append(smooth(rough, n))
    for row in INTERIOR:
        sideways = [local(each, row, stencil, gamma(BETA) * NU[row]) for each in found]
        yield from_derivatives([d * (-BETA) ** n / gamma(BETA) for n, d in enumerate(sideways)])


def real_space(
    sigma_g=None, prefilter=0.1, prefilter_kind="fourier", window=9, kernel="gaussian", stencil=9
):
    sigmas = np.broadcast_to(0.15 / math.sqrt(8 * math.log(2)) if sigma_g is None else sigma_g, 6)
    values = prefiltered(prefilter, prefilter_kind, window, kernel)
    return filtered(values, lambda d, n: real_filter(d, sigmas[n - 1], window, kernel), stencil)


def fourier(f=0.1, sequential=True, prefilter=0.1, prefilter_kind="fourier", stencil=9):
    shares, values = np.broadcast_to(f, 6), prefiltered(prefilter, prefilter_kind, stencil)
    return filtered(values, lambda d, n: fourier_filter(d, shares[n - 1]), stencil, sequential)


IN_REAL_SPACE = {"prefilter": 0.2, "prefilter_kind": "real-space"}
EQUATIONS = {"Direct": direct, "Amplified": amplified, "RealSpace": real_space, "Fourier": fourier}
OPTIONS = [
    ("Direct", {}),
    ("Direct", {"scheme": "interpolation", "prefilter": 0.15}),
    ("Direct", {"stencil": 7, **IN_REAL_SPACE}),
    ("Amplified", {}),
    ("Amplified", {"scheme": "derivative", "stencil": 7, **IN_REAL_SPACE}),
    ("RealSpace", {}),
    ("RealSpace", {"sigma_g": np.linspace(0.1, 0.3, 6), "window": 13, **IN_REAL_SPACE}),
    ("RealSpace", {"kernel": "moving-average", "window": 5, "prefilter": None, "stencil": 7}),
    ("Fourier", {}),
    ("Fourier", {"sequential": False, "f": np.linspace(0.2, 0.1, 6), "prefilter": None}),
    ("Fourier", {"f": np.linspace(0.1, 0.2, 6), "stencil": 7, **IN_REAL_SPACE}),
]


@pytest.mark.parametrize(
    ("name", "options"), OPTIONS, ids=["-".join([name, *options]) for name, options in OPTIONS]
)
def test_the_interior_of_a_noisy_table(name, options):
    out = jboost.boost(jboost.Table(NU, T_ANT), method=getattr(methods, name)(**options))
    expected = np.array([*EQUATIONS[name](**options)]).T
    assert out.valid[INTERIOR].all()
    # The rounding of a smoothed table is about 1e-9 of its sixth difference.
    assert peak_error(out.delta_a[:, INTERIOR], expected).max() < 1e-8


@pytest.mark.parametrize("degree", [3, 9])
def test_the_log_polynomial_is_an_unweighted_fit_in_log_log(degree):
    nu = np.geomspace(1e9, 1e11, 60)
    t_ant = truth.power_law(np)(nu) * (1 + 1e-2 * np.random.default_rng(1).normal(size=60))
    terms = np.polyfit(np.log10(nu / 1e10), np.log10(t_ant), degree).tolist()
    out = jboost.boost(jboost.Table(nu, t_ant), method=methods.LogPolynomial(degree), lmax=3)

    def fit(x):
        return 10 ** sum(term * mp.log10(x / 1e10) ** k for k, term in enumerate(terms[::-1]))

    np.testing.assert_allclose(out.delta_a[:, 9::20], truth.multipoles(fit, nu[9::20], 3), 1e-9)
