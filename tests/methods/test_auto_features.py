"""Auto on tables with steps, corners and lines, against a quadrature of the definition."""

import warnings

import jax
import numpy as np
import pytest
from astropy import units
from scipy.interpolate import CubicSpline, PchipInterpolator
from truth import NU21, rms_error

import jboost
from jboost import JboostError, JboostWarning, Table, methods, spectra

pytestmark = pytest.mark.slow

BETA = 1.2336e-3
OPTIONS = {"lmax": 2, "quantity": "antenna"}
NU = np.geomspace(6e7, 2e8, 180)
STEP, CORNER = 9.03e7, 1.41e8


def boosted(t_ant, at=None, nu=NU, **options):
    return jboost.boost(Table(nu, t_ant), at, **OPTIONS | options)


def exact(spectrum, at, breaks=(), beta=BETA):
    """Δa_ℓ0 for ℓ = 0 to 2, by Gauss's rule between the directions that see a break."""
    gamma = 1 / np.sqrt(1 - beta**2)
    cuts = np.clip((1 - np.array(breaks) / (gamma * at[:, None])) / beta, -1, 1)
    ends = np.sort(np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-1, 1))), axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(ends)[..., None] / 2
    w = ends[:, :-1, None] + halves * (nodes + 1)
    shift = gamma * (1 - beta * w)
    sky = spectrum(at[:, None, None] * shift) / shift * halves * weights
    harmonics = np.polynomial.legendre.legvander(w, 2) * np.sqrt(np.pi * np.array([1, 3, 5]))
    return np.einsum("npw,npwl->ln", sky, harmonics)


def edged(nu):
    """A wavy continuum that changes sign, with a step and a corner."""
    return np.cos(nu / 4e7) + 0.4 * (nu > STEP) + 2 * np.maximum(nu / CORNER - 1, 0)


def normal(rows=180, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def listed(method):
    breaks = np.asarray(method.breaks)
    return breaks[np.isfinite(breaks)]


def around(*breaks):
    return np.concatenate([one * (1 + np.linspace(-1.5e-3, 1.5e-3, 12)) for one in breaks])


@pytest.mark.parametrize("beta", [BETA, -BETA])
def test_declared_breaks_give_the_true_spikes(beta):
    at = around(STEP, CORNER)
    out = boosted(edged(NU), at, method=methods.Auto(breaks=[CORNER, STEP]), beta=beta)
    truth = exact(edged, at, [STEP, CORNER], beta)
    assert out.valid.all() and listed(out.method).tolist() == [STEP, CORNER]
    for part in (slice(12), slice(12, None)):
        assert rms_error(out.delta_a[:, part], truth[:, part]).max() < 1e-6


def test_sigma_covers_a_noisy_spike_and_a_row_on_the_break_is_left_out():
    def spectrum(nu):
        return np.cos(nu / 4e7) + 0.4 * np.heaviside(nu - NU[70], 0.5)

    at, method = around(NU[70]), methods.Auto(breaks=[NU[70]])
    out = boosted(spectrum(NU) + 1e-4 * normal(), at, method=method)
    errors = abs(out.delta_a - exact(spectrum, at, [NU[70]]))
    assert out.valid.all() and (errors < 3 * out.sigma).all() and errors.max() < 1e-3


def test_a_declared_break_beside_zeros_gives_the_spike_through_an_operator_too():
    def ended(nu):
        return np.where(nu < CORNER, np.cos(nu / 4e7), 0)

    at = around(CORNER)
    out = boosted(ended(NU), at, method=methods.Auto(breaks=[CORNER]))
    assert out.valid.all() and rms_error(out.delta_a, exact(ended, at, [CORNER])).max() < 1e-6
    operator = jboost.prepare(NU, at, method=out.method, **OPTIONS)
    assert rms_error(operator(3 * ended(NU)), 3 * out.delta_a).max() < 1e-6


def test_a_piece_with_too_few_rows_is_not_valid_and_spoils_no_other():
    breaks = np.sqrt(NU[[60, 63]] * NU[[61, 64]])
    table = np.cos(NU / 4e7) + np.isin(np.arange(180), [61, 62, 63]) * normal()
    with pytest.warns(JboostWarning, match="fewer than 6 rows"):
        out = boosted(table, method=methods.Auto(breaks=breaks))
    assert not out.valid[61:64].any() and out.valid[5:61].all() and out.valid[64:-5].all()
    truth = exact(lambda nu: np.cos(nu / 4e7), NU)
    assert rms_error(out.delta_a[:, out.valid], truth[:, out.valid]).max() < 1e-5


def test_a_break_outside_the_table_is_ignored_and_any_unit_of_frequency_will_do():
    method = methods.Auto(breaks=[1 * units.mm, 5 * units.m, STEP * units.Hz])
    assert listed(boosted(np.cos(NU / 4e7), method=method).method).tolist() == [STEP]


@pytest.mark.parametrize("breaks", [[-1e8], [0.0], [np.inf], [np.nan], "edge", [1 * units.K]])
def test_a_break_that_is_no_positive_frequency_is_refused(breaks):
    with pytest.raises(JboostError, match="breaks"):
        methods.Auto(breaks=breaks)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4])
def test_found_breaks_leave_no_ringing_and_their_own_rows_are_not_valid(noise):
    out = boosted(edged(NU) + noise * normal())
    assert listed(out.method) == pytest.approx([STEP, CORNER], rel=0.007)
    assert out.valid.mean() > 0.85
    truth = exact(edged, NU, [STEP, CORNER])
    allowed = 3 * out.sigma + 1e-6 * abs(truth[:, out.valid]).max(1, keepdims=True)
    assert (abs(out.delta_a - truth) < allowed)[:, out.valid].all()
    with pytest.warns(JboostWarning, match="no frequency is valid"):
        boosted(edged(NU) + noise * normal(), around(STEP, CORNER))


def test_breaks_survive_a_batch_saving_pooling_and_an_operator(tmp_path):
    tables = np.stack([factor * edged(NU) + 1e-6 * normal(seed=factor) for factor in (1, 2, 3)])
    batch = boosted(tables)
    assert batch.method.breaks.shape == (3, 32)
    jboost.save_method(batch.method.pooled(), tmp_path / "pooled.json")
    pooled = jboost.load_method(tmp_path / "pooled.json")
    assert listed(pooled) == pytest.approx([STEP, CORNER], rel=0.007)
    operator = jboost.prepare(NU, method=pooled, **OPTIONS)
    valid = np.asarray(operator.valid)
    truth = exact(edged, NU[valid], [STEP, CORNER])
    assert valid.mean() > 0.9 and rms_error(operator(edged(NU))[:, valid], truth).max() < 1e-3


def test_a_frozen_fit_with_breaks_has_the_gradient_of_a_linear_map():
    frozen = boosted(edged(NU), method=methods.Auto(breaks=[STEP])).method

    def dipole(method, t_ant):
        return boosted(t_ant, [STEP * 1.0004], method=method).delta_a[1, 0]

    value, gradient = jax.jit(jax.value_and_grad(dipole, 1))(frozen, edged(NU))
    assert value == pytest.approx(exact(edged, np.array([STEP * 1.0004]), [STEP])[1, 0], rel=1e-6)
    assert gradient @ edged(NU) == pytest.approx(float(value), rel=1e-7)


def test_past_the_most_breaks_it_warns_and_vouches_for_no_ringing():
    nu, row = np.geomspace(6e7, 2e8, 500), np.arange(500)
    smooth = np.cos(nu / 4e7)
    with pytest.warns(JboostWarning, match="more than 32 breaks"):
        out = boosted(smooth + 0.3 * (row // 12 % 2) * (row < 440), nu=nu)
    assert len(listed(out.method)) == 32 and not out.valid[10:440].any() and out.valid[460]


def test_a_pooled_fit_confines_a_corner_that_moves_from_table_to_table():
    ends = np.linspace(1.5e8, 1.8e8, 6)[:, None]
    tables = np.cos(NU / 2e7) * np.maximum(1 - NU / ends, 0)
    own = boosted(tables)
    with warnings.catch_warnings(action="ignore"):
        out = boosted(tables, method=own.method.pooled())
    far = (NU > 6.3e7) & (NU < 1.4e8)
    assert out.valid[:, far].all()
    assert rms_error(out.delta_a[..., far], own.delta_a[..., far]).max() < 1e-4


def forest(nu):
    """Weak lines of a few per cent, on a power law."""
    centres = 6e7 * 3.3 ** np.random.default_rng(3).uniform(size=14)
    lines = np.exp(-0.5 * (np.log(nu[..., None] / centres) / 0.016) ** 2).sum(-1)
    return (nu / 1e8) ** -2 * (1 + 0.02 * lines)


def resampled(scheme, nu):
    knots = np.linspace(np.log(nu[0]), np.log(nu[-1]), 290)
    return scheme(knots, forest(np.exp(knots)))(np.log(nu))


@pytest.mark.parametrize(
    "table",
    [
        lambda nu: forest(nu) * (1 + 1e-5 * normal(500)),
        lambda nu: np.array([float(f"{value:.4e}") for value in forest(nu)]),
        lambda nu: resampled(CubicSpline, nu),
        lambda nu: resampled(PchipInterpolator, nu),
    ],
    ids=["noise", "five digits", "cubic", "monotone"],
)
def test_a_forest_of_lines_stays_over_faint_errors(table):
    nu = np.geomspace(6e7, 2e8, 500)
    with warnings.catch_warnings(action="ignore"):
        out = boosted(table(nu), nu=nu)
    errors = rms_error(out.delta_a[:, out.valid], exact(forest, nu)[:, out.valid])
    assert out.valid.mean() > 0.9 and errors[1] < 0.005 and errors[2] < 0.05


def test_the_recombination_lines_are_kept(real_data):
    path = real_data / "recombination_total_spectrum.dat"
    table = jboost.read_table(path, x="GHz", unit="W/m2/Hz/sr")
    nu, t_ant = np.asarray(table.nu), np.asarray(table.t_ant)
    with warnings.catch_warnings(action="ignore"):
        out = jboost.boost(table, **OPTIONS)
    # The published table has a step at 10 GHz.
    assert listed(out.method) == pytest.approx([1e10], rel=0.01)
    assert np.median(out.sigma[1] / abs(out.delta_a[1])) < 0.05
    spline, rows = (
        CubicSpline(np.log(nu), t_ant),
        (nu > 2e8) & (nu < 6e11) & (abs(nu / 1e10 - 1) > 0.03),
    )
    truth = exact(lambda at: spline(np.log(at)), nu[rows])
    assert rms_error(out.delta_a[1, rows] / t_ant[rows], truth[1] / t_ant[rows]) < 0.005


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("width", [1.0, 1.3, 2.0])
def test_a_narrow_line_on_no_continuum_is_not_taken_for_noise(sign, width):
    def line(nu):
        return sign * np.exp(-0.5 * (np.log(nu / NU[36]) / np.log(NU[1] / NU[0]) / width) ** 2)

    with warnings.catch_warnings(action="ignore"):
        out = boosted(line(NU[:75]), nu=NU[:75])
    truth = exact(line, NU[:75])
    wrong = abs(out.delta_a - truth) > 3 * out.sigma + 0.03 * abs(truth).max(1, keepdims=True)
    assert out.delta_a[0, 36] == pytest.approx(truth[0, 36], rel=0.1)
    assert not wrong[:2, out.valid].any()


@pytest.mark.parametrize(("rows", "centre"), [(33, 1e8), (38, 1.1e8), (45, 1.2e8)])
def test_heavy_tails_on_a_grid_that_thins_out_do_not_swing(rows, centre):
    def trough(nu):
        return -0.1 / (1 + ((nu - centre) / 1.3e7) ** 2)

    nu = NU21 / np.linspace(36, 8.5, rows)
    at, cubic = np.geomspace(nu[2], nu[-3], 60), CubicSpline(np.log(nu), trough(nu))
    with warnings.catch_warnings(action="ignore"):
        out = boosted(trough(nu), at, nu)
    truth = exact(trough, at)[1]
    rival = rms_error(exact(lambda v: cubic(np.log(v)), at)[1], truth)
    assert rms_error(out.delta_a[1], truth) < 2 * rival


@pytest.mark.parametrize("rows", [9, 11, 13, 15])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_sigma_is_sane_on_a_few_noisy_rows(rows, noise):
    nu = np.geomspace(5e7, 1.2e8, rows)
    dipole = exact(lambda v: v**-2.5, nu)[1]
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            out = boosted(nu**-2.5 * (1 + noise * normal(rows, seed)), nu=nu)
        assert np.median((out.sigma[1] / dipole)[out.valid]) < 2


def test_zeros_that_rounding_made_have_an_error():
    nu, trough = np.linspace(50e6, 110e6, 45), spectra.Gaussian(0.2, 80e6, 4e6)
    with warnings.catch_warnings(action="ignore"):
        out = boosted(np.asarray(trough(nu)).round(3), nu=nu)
    errors = abs(out.delta_a - exact(lambda at: np.asarray(trough(at)), nu))
    zeros = out.valid & (np.asarray(trough(nu)).round(3) == 0)
    assert zeros.sum() > 15 and (errors < 3 * out.sigma)[:, zeros].all()


def test_rounding_moves_few_fits():
    """Tripling every frequency changes only last digits, since nothing depends on their unit."""
    moved = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        nu = np.linspace(4e7, 2e8, rng.integers(12, 90))
        table = np.sin(nu / rng.uniform(1e7, 4e7)) + 10 ** rng.uniform(-7, -2) * normal(
            len(nu), seed
        )
        table[len(nu) // 3] += 0.05 * (seed % 2)
        with warnings.catch_warnings(action="ignore"):
            one, other = (boosted(table, nu=factor * nu).delta_a[1] for factor in (1, 3))
        moved.append(abs(one - other).max() / abs(one).max())
    assert np.mean(np.array(moved) > 1e-6) <= 0.05
