"""The paper's methods for tables."""

import jax.numpy as jnp
import numpy as np
import pytest
import truth
from cases import CASES
from truth import BETA, NU21, REDSHIFT_GRID, mp, peak_error, rms_error

import jboost
from jboost import JboostError, JboostWarning, Table, methods, spectra

NU = REDSHIFT_GRID
EDGES = CASES["EDGES, z, r=1e-3"]


def smooth(lib):
    return lambda nu: -0.1 * lib.exp(-(((nu - 80e6) / 25e6) ** 2))


def tabulated(nu):
    return Table(nu, smooth(np)(nu))


# Errors at ℓ = 1, 2, 4, 6 of an independent NumPy implementation, on the noisy EDGES table.
PROTOTYPE = [
    (methods.Direct(), [0.022, 0.69, 55, 1300]),
    (methods.Direct(prefilter=0.1), [0.065, 0.16, 0.37, 0.91]),
    (methods.RealSpace(), [0.07, 0.18, 0.43, 0.68]),
    (methods.Fourier(), [0.12, 0.36, 0.8, 0.97]),
    (methods.Fourier(sequential=False), [0.12, 0.27, 0.55, 0.74]),
    (methods.Amplified(), [0.1, 0.22, 0.42, 0.72]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "expected"), PROTOTYPE, ids=repr)
def test_errors_on_the_noisy_edges_table(method, expected):
    ratios = EDGES.score(method, EDGES.truth())[0][[0, 1, 3, 5]] / expected
    assert np.all((ratios > 0.5) & (ratios < 2))


VARIANTS = [
    methods.Direct("interpolation", 0.2),
    methods.Direct(prefilter=0.01, prefilter_kind="real-space", stencil=11),
    methods.RealSpace(np.linspace(0.004, 0.008, 6), window=13),
    methods.RealSpace(prefilter=None, kernel="moving-average", window=3),
    methods.Fourier([0.3, 0.3, 0.2, 0.2, 0.1, 0.1], prefilter=None),
    methods.Amplified(),
    methods.Amplified("derivative", None),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", VARIANTS, ids=repr)
def test_each_variant_on_ascending_descending_and_uneven_grids(method):
    even = np.geomspace(30e6, 200e6, 451)
    jittered = even * (1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, 451))
    for nu in (even, jittered):
        up, down = (jboost.boost(tabulated(x), method=method) for x in (nu, nu[::-1]))
        np.testing.assert_array_equal(up.delta_a, down.delta_a[:, ::-1])
        rows = np.flatnonzero(up.valid)[::40]
        assert up.valid.mean() > 0.8 and not up.valid[0] and not up.valid[-1]
        expected = truth.multipoles(smooth(mp), nu[rows], lmax=3)
        assert peak_error(up.delta_a[:4, rows], expected).max() < 0.06
        assert peak_error(up.delta_r[rows], truth.delta_r(smooth(mp), nu[rows])) < 0.06


def test_direct_schemes_agree_and_converge_at_the_stencils_order():
    nu = np.linspace(60e6, 100e6, 11)
    expected, errors = truth.multipoles(smooth(mp), nu), []
    for rows in (61, 121):
        table = tabulated(np.linspace(20e6, 140e6, rows))
        one, other = (
            np.asarray(jboost.boost(table, nu, method=methods.Direct(scheme)).delta_a)
            for scheme in ("derivative", "interpolation")
        )
        assert peak_error(one, other).max() < 1e-4
        errors.append(peak_error(other, expected))
    orders = np.log2(errors[0] / errors[1])
    np.testing.assert_allclose(orders[1:], [8, 8, 6, 6, 4, 4], atol=0.6)


def test_the_interpolation_scheme_is_seven_directions_of_the_local_polynomial():
    grid = np.linspace(60e6, 100e6, 9)
    table = tabulated(grid)
    out = jboost.boost(table, [80e6], method=methods.Direct("interpolation"), quantity="antenna")

    def polynomial(nu):
        nodes = [mp.mpf(x) for x in grid]
        bases = [mp.fprod((nu - m) / (n - m) for m in nodes if m != n) * nu / n for n in nodes]
        return mp.fdot(bases, table.t_ant.tolist())

    expected = truth.seven_directions(polynomial, [80e6], quantity="antenna")
    np.testing.assert_allclose(out.delta_a, expected, rtol=1e-10)


def test_the_prefilter_changes_edges_as_the_paper_says():
    table, method = Table(NU, spectra.Edges()(NU)), methods.Direct(prefilter=0.1)
    filtered = jboost.boost(table, method=method, beta=0.0).delta_a[0] / np.sqrt(4 * np.pi)
    change = abs(filtered / table.t_ant - 1)[(NU > 66e6) & (NU < 90e6)]
    assert change.max() == pytest.approx(0.052, abs=0.002)
    assert change.mean() == pytest.approx(0.010, abs=0.001)


def test_valid_rows_do_not_feel_where_the_table_ends():
    nu = np.geomspace(30e6, 200e6, 451)
    method, longer = methods.RealSpace(), 30e6 * (nu[1] / nu[0]) ** np.arange(-90, 541)
    short = jboost.boost(tabulated(nu), method=method)
    long = np.asarray(jboost.boost(tabulated(longer), method=method).delta_a)[:, 90:-90]
    errors = peak_error(short.delta_a[:, short.valid], long[:, short.valid])
    assert errors[:4].max() < 1e-5 and errors.max() < 1e-2


def test_a_gap_is_marked_and_corrupts_nothing_else():
    nu = np.r_[np.linspace(30e6, 100e6, 226), np.linspace(110e6, 180e6, 225)]
    for method in (methods.Direct(), methods.RealSpace()):
        out = jboost.boost(tabulated(nu), method=method)
        assert not out.valid[224:228].any() and out.valid.mean() > 0.5
        rows = np.flatnonzero(out.valid)[::30]
        assert (
            peak_error(out.delta_a[:3, rows], truth.multipoles(smooth(mp), nu[rows], 2)).max()
            < 0.05
        )


def test_a_random_grid_can_be_differenced_but_not_filtered():
    nu = np.sort(np.random.default_rng(0).uniform(30e6, 200e6, 451))
    out = jboost.boost(tabulated(nu), method=methods.Direct())
    rows = np.flatnonzero(out.valid)[::30]
    assert out.valid.mean() > 0.8
    assert peak_error(out.delta_a[:3, rows], truth.multipoles(smooth(mp), nu[rows], 2)).max() < 1e-6
    with pytest.raises(JboostError, match=r"too ragged.*use Auto"):
        jboost.boost(tabulated(nu), method=methods.RealSpace())


def test_a_filter_wider_than_the_table_warns():
    with pytest.warns(JboostWarning, match="no frequency is valid"):
        jboost.boost(tabulated(NU), method=methods.RealSpace(prefilter=0.002))


def test_log_polynomial_recovers_a_polynomial_at_high_degree():
    def curved(lib):
        return lambda nu: -2.0 * lib.exp(-2.5 * lib.log(nu / 1e9) + 0.02 * lib.log(nu / 1e9) ** 3)

    nu = np.geomspace(1e9, 1e12, 451)
    table = Table(nu, curved(jnp)(nu))
    out = jboost.boost(table, nu[50:400:70], method=methods.LogPolynomial(20), quantity="antenna")
    expected = truth.multipoles(curved(mp), out.nu, quantity="antenna")
    np.testing.assert_allclose(out.delta_a, expected, rtol=1e-8)


@pytest.mark.slow
def test_the_ares_dipole_matches_central_differences(real_data):
    table = jboost.read_table(real_data / "ares_fiducial_model.txt", x="z", unit="mK")
    nu, t_ant = np.asarray(table.nu), np.asarray(table.t_ant)
    expected = np.sqrt(4 * np.pi / 3) * BETA * (t_ant - nu * np.gradient(t_ant, nu))
    band = (nu < NU21 / 9.5) & (nu > NU21 / 31)
    for method in (methods.RealSpace(), methods.Auto()):
        dipole = np.asarray(jboost.boost(table, method=method).delta_a[1])
        assert rms_error(dipole[band], expected[band]) < 0.02
