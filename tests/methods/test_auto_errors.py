"""Each term of `Auto`'s σ, and each clause of its `valid`, on its own.

The frozen fits are built by hand, with one power and one noise on a grid even in ln ν. Far from the
ends such a fit is a Wiener filter, whose gain and variance have closed forms. Nothing is fitted,
and two compiled programs, for a small and a large β, serve every test.
"""

import numpy as np
import pytest

import jboost
from jboost import Table, methods

ORDER, NOISE, STEP, BETA = 12, 1e-3, 1e-3, 1e-4
ROW = np.arange(401)
MIDDLE = np.arange(180, 221)
# A quarter of a step past each row, so that none lies on the edge of a rule.
PLACES = ROW[:-1] + 0.25


def frequency(row, step=STEP):
    return 1e8 * np.exp(step * row)


def frozen(detail=8.0, rows=ROW, step=STEP, noise=NOISE, **fields):
    """A fit whose cut-off has a half period of `detail` steps. With None it is a straight line."""
    span, ones = np.ptp(rows), np.ones(len(rows))
    log_power, decay = -200.0, 1.0
    if detail:
        cut_off = np.pi * span / detail
        log_power, decay = np.log(noise**2 / span * cut_off ** (2 * ORDER)), cut_off / 10
    plain = {
        "space": "antenna",
        "nu": frequency(rows, step),
        "logarithmic": 0.0,
        "scale": 1.0,
        "noise": noise * ones,
        "log_power": log_power * ones,
        "decay": decay,
        "start": np.array([log_power - np.log(2 * decay ** (2 * ORDER - 1)), decay]),
        "margin": 0.0,
        "rough": 0 * ones,
    }
    return methods.Auto(**plain | fields)


def boosted(method, at=MIDDLE, t_ant=0.0, stated=1.0, beta=BETA, step=STEP):
    """`at` is in rows, and `stated` is the table's σ over the frozen noise."""
    noise = np.asarray(method.noise)
    table = Table(method.nu, t_ant + 0 * noise, sigma=stated * noise)
    nu = frequency(at, step)
    return jboost.boost(table, nu, method=method, beta=beta, lmax=2, quantity="antenna")


def sigma(*arguments, **options):
    return np.asarray(boosted(*arguments, **options).sigma)


def assert_valid(expected, method, **options):
    found = np.asarray(boosted(method, PLACES, **options).valid)
    assert PLACES[found != expected].tolist() == []


def multipoles(spectrum, beta=BETA):
    """Δa_ℓ0 from its definition, for a T_ant that is a function of ln(ν′/ν)."""
    w, weights = np.polynomial.legendre.leggauss(40)
    shift = (1 - beta * w) / np.sqrt(1 - beta**2)
    harmonics = np.polynomial.legendre.legvander(w, 2) * np.sqrt(np.pi * np.array([1, 3, 5]))
    return (spectrum(np.log(shift)) / shift * weights @ harmonics).T


def response(k):
    """The multipoles at row 0 of exp(i k row), for each k."""
    return multipoles(lambda shift: np.exp(1j * np.outer(k, shift / STEP)))


def gain(k, rise=0.0, detail=8.0):
    """The Wiener filter S/(S + N) of a Matérn process, at k radians a row."""
    return 1 / (1 + np.exp(-rise) * ((k * detail / np.pi) ** 2 + 0.1**2) ** ORDER)


def posterior_variance(rise):
    """The posterior's spectrum is SN/(S + N)."""
    k, width = np.linspace(-np.pi, np.pi, 2000, endpoint=False, retstep=True)
    return NOISE**2 * abs(response(k)) ** 2 @ gain(k, rise)[:, None] * width / (2 * np.pi)


def assert_close(found, expected, **tolerances):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), **tolerances)


@pytest.mark.parametrize(("margin", "doubt"), [(0, 0), (6, 0), (2, 8), (2, -14)])
def test_sigma_holds_the_posterior_variance_of_both_fits(margin, doubt):
    found = sigma(frozen(margin=float(margin), doubt=np.full(len(ROW), float(doubt))))
    expected = 1.25 * posterior_variance(0) + posterior_variance(margin + doubt)
    assert_close(found**2, expected, rtol=0.01)


def test_sigma_holds_a_ripple_that_only_the_rougher_fit_keeps():
    k, method = 1.15 * np.pi / 8, frozen(margin=8.0)
    added = sigma(method, t_ant=NOISE * np.cos(k * ROW)) ** 2 - sigma(method) ** 2
    lost = NOISE * (gain(k, 8) - gain(k)) * response([k])
    expected = (lost * np.exp(1j * k * MIDDLE)).real
    assert_close(added / abs(lost) ** 2, (expected / abs(lost)) ** 2, atol=0.01)


@pytest.mark.parametrize("detail", [4.0, 8.0])
def test_sigma_holds_a_bias_that_waves_well_below_the_cut_off(detail):
    found = sigma(frozen(detail, bias=np.ones(len(ROW))))
    assert_close(found, abs(response([0.4 * np.pi / detail])), rtol=0.03)


@pytest.mark.parametrize(("rows", "share"), [(10, 0.2), (15, 0.2), (24, 0.08), (30, 0), (60, 0)])
def test_sigma_holds_a_ripple_that_few_rows_cannot_exclude(rows, share):
    """A straight line has next to no quadrupole, so all of that σ is the ripple's."""
    found = sigma(frozen(None, ROW[:rows]), ROW[3 : rows - 3])[2]
    assert_close(found / (NOISE * abs(response([np.pi])[2])), share, atol=0.004)


@pytest.mark.parametrize("beta", [0.3, 0.5, -0.5, 0.7])
def test_sigma_holds_the_terms_that_the_series_leaves_out(beta):
    """The spline holds a line in ln ν exactly, so all of the error is the series'."""
    method, line = frozen(None, step=0.01, noise=1e-12), 1 - ROW / 1000
    out = boosted(method, t_ant=line, beta=beta, step=0.01)
    error = abs(out.delta_a - multipoles(lambda shift: line[MIDDLE, None] - shift / 10, beta))
    assert np.all(out.valid)
    assert np.all(error < out.sigma) and np.all(out.sigma < 10 * error)


def zigzag(size):
    """All of it is left in the residuals, at `size` times the noise."""
    return size * NOISE * (-1.0) ** ROW


def test_scatter_that_chance_explains_does_not_widen_sigma():
    assert_close(sigma(frozen(), t_ant=zigzag(1.4)), sigma(frozen()), rtol=1e-6)


def test_more_scatter_widens_sigma_in_proportion():
    with pytest.warns(match="misses the table"):
        out = boosted(frozen(), t_ant=zigzag(2.5))
    assert_close(out.sigma, 2.5 * sigma(frozen()), rtol=0.01)
    assert np.all(out.valid)


def test_a_signal_too_strong_for_the_prior_widens_sigma_though_the_fit_follows_it():
    """χ² a row, with the prior's part, is the mean square over the noise's, times N/(S + N)."""
    k, size = 0.8 * np.pi / 8, 100
    found = sigma(frozen(), t_ant=size * NOISE * np.cos(k * ROW))
    assert_close(found / sigma(frozen()), size * np.sqrt((1 - gain(k)) / 2), rtol=0.15)


@pytest.mark.parametrize(("stated", "scatter", "factor"), [(5, 0, 5), (5, 5, 5), (0.2, 0, 1)])
def test_the_tables_own_sigma_widens_sigma_and_never_narrows_it(stated, scatter, factor):
    with pytest.warns(match="times the noise"):
        out = boosted(frozen(), t_ant=zigzag(scatter), stated=stated)
    assert_close(out.sigma, factor * sigma(frozen()), rtol=1e-6)
    assert np.all(out.valid)


def inside(rows):
    return np.minimum(PLACES, ROW[-1] - PLACES) > rows


def away_from(first, last, rows):
    return np.maximum(first - PLACES, PLACES - last) > rows


def test_two_rows_at_each_end_are_not_valid():
    assert_valid(inside(1.5), frozen(2.0))


@pytest.mark.parametrize(("detail", "rows"), [(8.0, 4), (22.0, 11), (100.0, 0.04 * 400)])
def test_half_the_finest_detail_at_each_end_is_not_valid(detail, rows):
    assert_valid(inside(rows), frozen(detail))


def test_a_doppler_range_that_leaves_the_table_is_not_valid():
    assert_valid(inside(30), frozen(100.0), beta=30 * STEP)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_doppler_shift_wider_than_the_finest_detail_is_not_valid(sign):
    log_power = np.where(ROW > 200, frozen(7.5).log_power, frozen(8.5).log_power)
    out = boosted(frozen(log_power=log_power), np.array([100, 190, 210, 300]), beta=sign * 8 * STEP)
    assert out.valid.tolist() == [True, True, False, False]


def test_a_gap_and_two_rows_to_each_side_are_not_valid():
    method = frozen(rows=np.r_[:181, 220:401])
    assert_valid(inside(4) & away_from(180, 220, 1.5), method)


@pytest.mark.parametrize("shift", [0.1, 3, -3])
def test_a_doppler_range_that_reaches_a_rough_row_is_not_valid(shift):
    method = frozen(rough=1.0 * (ROW == 200))
    assert_valid(inside(4) & away_from(200, 200, abs(shift) + 0.5), method, beta=shift * STEP)


def test_a_large_miss_is_not_valid_and_the_rest_of_the_table_is():
    t_ant = zigzag(4) * (abs(ROW - 200) < 50)
    with pytest.warns(match="misses the table"):
        out = boosted(frozen(), np.array([50, 120, 180, 220, 280, 350]), t_ant)
    assert out.valid.tolist() == [True, True, False, False, True, True]


def test_a_miss_that_float32_could_explain_stays_valid():
    assert np.all(boosted(frozen(noise=1e-9), t_ant=1 + 1e-7 * (-1.0) ** ROW).valid)


def with_flat_start(detail=8.0):
    """Flat up to half a step past row 100."""
    return frozen(detail, _flat=np.clip(100.5 - ROW, 0, 1))


@pytest.mark.parametrize("shift", [0.1, 3])
def test_a_doppler_range_that_reaches_the_edge_of_a_flat_piece_is_not_valid(shift):
    out = boosted(with_flat_start(), PLACES[50:150], beta=shift * STEP)
    np.testing.assert_array_equal(out.valid, away_from(100, 101, shift + 0.5)[50:150])


def test_a_flat_piece_is_exact_whatever_the_finest_detail():
    out = boosted(with_flat_start(4.0), np.array([50, 200]), t_ant=0.5, beta=8 * STEP)
    assert out.valid.tolist() == [True, False]
    assert_close(out.delta_a[:, 0], multipoles(lambda shift: 0.5, 8 * STEP), rtol=1e-8)
    assert np.all(out.sigma[:, 0] == 0) and np.all(out.sigma[:, 1] > 0)


def test_a_flat_piece_that_is_not_flat_in_this_table_is_not_valid():
    t_ant = 0.5 + 1e-5 * np.maximum(60 - ROW, 0)
    with pytest.warns(match="misses the table"):
        out = boosted(with_flat_start(), np.array([30, 200]), t_ant)
    assert out.valid.tolist() == [False, True]
