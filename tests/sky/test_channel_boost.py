"""Means over channels that hold a line or an edge, against integrals taken by parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants, integrate
from truth import BETA

import jboost
from jboost import JboostError, JboostWarning, methods, sky, spectra

REST = 1e11
DIPOLE = {"lmax": 1, "quantity": "intensity"}


def in_kelvin(jansky):
    return lambda nu: jansky(nu, jnp) * 1e-26 * constants.c**2 / (2 * constants.k * nu**2)


def edge(nu, lib, rest=REST):
    return (nu / REST) ** -0.3 + lib.where(nu < rest, (nu / rest) ** 1.5, 0)


def line(width):
    return lambda nu, lib: lib.exp(-0.5 * ((nu / REST - 1) / width) ** 2)


def mean_dipole(jansky, rows, tau, beta=BETA):
    """The amplitude of the dipole of the mean sky, which is smooth even if the spectrum is not.

    The sky at the shift s is I(sν)/s³, so its mean is the integral of I(ν′) τ(ν′/s)/s⁴.
    """

    def mean_sky(w):
        shift = (1 - beta * w) / np.sqrt(1 - beta**2)
        edges = np.union1d(shift * np.linspace(rows[0], rows[-1], 1500), shift * np.array(rows))
        edges = np.union1d(edges, np.clip(REST, edges[0], edges[-1]))
        points, weights = np.polynomial.legendre.leggauss(6)
        half = np.diff(edges)[:, None] / 2
        nu = edges[:-1, None] + half * (points + 1)
        return (half * weights * jansky(nu, np) * np.interp(nu / shift, rows, tau)).sum() / shift**4

    total = integrate.fixed_quad(lambda ws: [w * mean_sky(w) for w in ws], -1, 1, n=60)[0]
    return 1.5 * total / np.trapezoid(tau, rows)


def of_top_hat(jansky, centre, width, **options):
    return mean_dipole(jansky, [centre - width / 2, centre + width / 2], [1, 1], **options)


@pytest.mark.parametrize("beta", [BETA, -1e-6, pytest.param(0.1, marks=pytest.mark.slow)])
def test_an_edge_in_one_of_several_top_hats(beta):
    centres = REST * np.array([0.5, 1.004, 1.3])
    method = methods.Exact(breaks=[REST])
    out = sky.top_hat(centres, 0.04 * REST).boost(
        in_kelvin(edge), method=method, beta=beta, **DIPOLE
    )
    expected = [of_top_hat(edge, centre, 0.04 * REST, beta=beta) for centre in centres]
    assert out.valid.all()
    np.testing.assert_allclose(out.nu, centres, rtol=1e-14)
    np.testing.assert_allclose(out.amplitude[1], expected, rtol=1e-3 if beta == 0.1 else 1e-7)


@pytest.mark.parametrize("width", [3e-3, pytest.param(4e-4, marks=pytest.mark.slow)])
def test_a_line_in_a_wide_top_hat(width):
    out = sky.top_hat(1.01 * REST, 0.2 * REST).boost(in_kelvin(line(width)), **DIPOLE)
    assert out.valid.all()
    assert out.amplitude[1, 0] == pytest.approx(of_top_hat(line(width), 1.01 * REST, 0.2 * REST))


def fringed_band():
    rows = REST * np.linspace(0.7, 1.4, 1201)
    x = rows / REST
    return rows, (1 + 0.3 * np.sin(400 * x)) * np.exp(-(((x - 1.02) / 0.15) ** 8))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("jansky", [edge, line(1e-3)], ids=["edge", "line"])
def test_a_tabulated_bandpass(jansky, order):
    rows, tau = fringed_band()
    taus = np.stack([tau, tau * (rows / REST) ** 4])
    band = sky.bandpass(rows[::order], taus[:, ::order])
    out = band.boost(in_kelvin(jansky), method=methods.Exact(breaks=[REST]), **DIPOLE)
    expected = [mean_dipole(jansky, rows, each) for each in taus]
    assert out.valid.all()
    np.testing.assert_allclose(out.amplitude[1], expected, rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_by_the_edge_and_the_channel_under_jit():
    def dipole(rest, centre):
        spectrum = in_kelvin(lambda nu, lib: edge(nu, lib, rest))
        method = methods.Exact(breaks=[rest])
        out = sky.top_hat(centre, 0.04 * REST).boost(spectrum, method=method, **DIPOLE)
        return out.amplitude[1, 0], out.valid

    def by_parts(rest, centre):
        """β(3I − ν dI/dν) to first order, with the integral of I in closed form."""
        low, high = centre - 0.02 * REST, centre + 0.02 * REST
        integral = (high**0.7 - low**0.7) * REST**0.3 / 0.7 + (rest - low**2.5 / rest**1.5) / 2.5
        ends = low * edge(low, jnp, rest) - high * edge(high, jnp, rest)
        return BETA * (4 * integral + ends) / (high - low)

    at = (REST, 1.004 * REST)
    gradient, valid = jax.jit(jax.grad(dipole, (0, 1), has_aux=True))(*at)
    assert valid.all()
    np.testing.assert_allclose(gradient, jax.grad(by_parts, (0, 1))(*at), rtol=1e-4)


@pytest.mark.slow
def test_an_edge_that_is_not_declared_is_not_valid():
    with pytest.warns(JboostWarning, match="breaks="):
        out = sky.top_hat([1.004 * REST, 1.1 * REST], 0.04 * REST).boost(in_kelvin(edge), **DIPOLE)
    assert out.valid.tolist() == [False, True]


def test_a_table_loses_the_faint_wing_that_reaches_past_it():
    nu = np.geomspace(0.6 * REST, 2 * REST, 60)
    table = jboost.Table(nu, (nu / REST) ** -2.6)
    band = sky.bandpass(REST * np.array([0.9, 1, 1.1, 2.1]), [0, 1, 1e-5, 1e-5])
    with pytest.warns(JboostWarning, match="leaves out"):
        out = band.boost(table, method=methods.LogPolynomial(2), **DIPOLE)
    assert out.valid.all()
    assert out.amplitude[1, 0] / out.amplitude[0, 0] == pytest.approx(3.6 * BETA, rel=1e-5)


def test_no_width_gives_the_value_at_the_centre():
    out = sky.top_hat(70e6, 0).boost(spectra.Edges(), **DIPOLE)
    np.testing.assert_allclose(out.delta_a, jboost.boost(spectra.Edges(), 70e6, **DIPOLE).delta_a)


@pytest.mark.parametrize(
    ("options", "message"), [({}, "not linear"), ({"nu": [1e8], **DIPOLE}, "unknown option")]
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(JboostError, match=message):
        sky.top_hat(70e6, 1e6).boost(spectra.Edges(), **options)


def weak_edge(nu, lib):
    return (nu / REST) ** -0.3 + 0.01 * (nu < REST)


SHORT_BAND = REST * np.linspace(0.932, 1.092, 21), np.hanning(21)


@pytest.mark.parametrize(
    ("channels", "jansky"),
    [
        (lambda: sky.top_hat(1.004 * REST, 0.04 * REST), edge),
        (lambda: sky.top_hat(1.004 * REST, 0.04 * REST), weak_edge),
        (lambda: sky.top_hat(1.01 * REST, 0.2 * REST), line(3e-3)),
        (lambda: sky.bandpass(*SHORT_BAND), weak_edge),
        (lambda: sky.bandpass(*SHORT_BAND), line(2e-3)),
    ],
)
def test_an_average_that_its_nodes_do_not_resolve_is_not_valid(channels, jansky):
    channels = channels()
    result = jboost.boost(in_kelvin(jansky), channels.nu, **DIPOLE)
    for signal in (result, sky.orient(result)):
        with pytest.warns(JboostWarning, match="do not resolve.*channels.boost"):
            assert not channels.average(signal).valid.any()


def test_enough_nodes_make_an_average_valid():
    for channels, rows, tau in [
        (sky.top_hat(1.01 * REST, 0.2 * REST, nodes=400), [0.91 * REST, 1.11 * REST], [1, 1]),
        (sky.bandpass(*SHORT_BAND, nodes=400), *SHORT_BAND),
    ]:
        out = channels.average(jboost.boost(in_kelvin(line(3e-3)), channels.nu, **DIPOLE))
        assert out.valid.all()
        assert out.amplitude[1, 0] == pytest.approx(mean_dipole(line(3e-3), rows, tau), rel=1e-4)
