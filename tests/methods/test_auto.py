import jax.numpy as jnp
import numpy as np
import pytest
import truth
from cases import CASES, even, history, radio
from truth import NU21, peak_error, rms_error

import jboost
from jboost import Table, methods, spectra

pytestmark = pytest.mark.slow

NU = even(40e6, 200e6)
ROW = np.arange(len(NU))

# The most error allowed at ℓ = 2 and 6.
SAMPLE = {
    "EDGES, z, r=1e-3": (0.016, 0.3),
    "history, ragged, r=1e-3": (0.003, 0.06),
    "history, z, to 0.01 mK": (0.001, 0.05),
    "history, even, radiometer": (0.02, 0.2),
    "step, even, a=10 µK": (0.005, 0.1),
    "rippled power law, log, r=1e-4": (0.005, 0.1),
    "y distortion, even, r=1e-3": (0.01, 0.1),
    "infrared, log, r=1e-3": (0.005, 0.1),
}


def noisy(spectrum=history, level=1e-5, seed=0):
    return np.asarray(spectrum(NU)) + level * np.random.default_rng(seed).normal(size=len(NU))


@pytest.fixture(scope="module")
def expected():
    return np.asarray(jboost.boost(history, NU[::4]).delta_a)


@pytest.mark.parametrize("name", SAMPLE)
def test_accurate_and_honest(name):
    errors, covered, ratio = CASES[name].score(methods.Auto(), CASES[name].truth())
    assert np.all(errors[[1, 5]] < SAMPLE[name])
    assert covered >= 0.85 and ratio <= 5


def test_it_finds_the_noise_or_takes_it_as_given():
    found = jboost.boost(Table(NU, noisy())).method
    assert np.median(found.noise) == pytest.approx(1e-5, rel=0.15)
    given = jboost.boost(Table(NU, noisy(), sigma=1e-3)).method
    np.testing.assert_allclose(given.noise, 1e-3, rtol=0.01)


def test_a_table_without_noise(expected):
    out = jboost.boost(Table(NU, history(NU)))
    valid = out.valid[::4]
    errors = peak_error(out.delta_a[:, ::4][:, valid], expected[:, valid])
    assert errors[:3].max() < 1e-8 and errors.max() < 1e-3


@pytest.mark.parametrize(
    "damage",
    [
        999.0 * (ROW == 300),
        0.05 * (abs(ROW - 300.5) < 1),
        1e-3 * np.maximum(ROW - 300, 0),
        0.01 * (ROW > 300),
    ],
    ids=["outlier", "two outliers", "corner", "jump"],
)
def test_damage_corrupts_only_its_neighbourhood(damage, expected):
    out = jboost.boost(Table(NU, noisy() + damage))
    assert not out.valid[300] and out.valid[30:280].all()
    far = slice(5, 55)
    assert rms_error(out.delta_a[2, ::4][far], expected[2, far]) < 0.002


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_spike_costs_the_far_rows_little_accuracy(seed, expected):
    """Without the spike these errors are 0.0003 to 0.0007."""
    out = jboost.boost(Table(NU, noisy(seed=seed) + 0.05 * (abs(ROW - 300.5) < 1)))
    assert rms_error(out.delta_a[2, ::4][5:55], expected[2, 5:55]) < 0.0012


def test_zeros_give_zeros():
    out = jboost.boost(Table(NU, np.zeros(len(NU))))
    assert not out.delta_a.any() and np.isfinite(out.sigma).all()


def test_frozen_it_repeats_itself_in_either_order_and_serves_similar_tables(expected):
    first = jboost.boost(Table(NU, noisy()))
    again = jboost.boost(Table(NU[::-1], noisy()[::-1]), method=first.method)
    for name in ("delta_a", "sigma", "valid"):
        np.testing.assert_allclose(getattr(again, name)[..., ::-1], getattr(first, name), rtol=1e-9)
    other = jboost.prepare(NU, method=first.method)(2 * noisy(seed=1))
    assert rms_error(other[2, ::4][5:-5], 2 * expected[2, 5:-5]) < 0.002


def test_frozen_it_serves_another_quantity():
    frozen = jboost.boost(Table(NU, noisy())).method
    out = jboost.boost(
        Table(NU, noisy()), NU[50:300:50], method=frozen, lmax=2, quantity="intensity"
    )
    wanted = np.asarray(jboost.boost(history, out.nu, lmax=2, quantity="intensity").delta_a)
    assert peak_error(out.delta_a, wanted).max() < 0.002
    assert np.mean(abs(out.delta_a - wanted) < 3 * out.sigma) > 0.85


def test_a_batch_is_fitted_table_by_table():
    tables = np.stack([noisy(), noisy(radio, 1e-2)])
    batch = jboost.boost(Table(NU, tables))
    assert batch.method.logarithmic.tolist() == [0, 1]
    for index, t_ant in enumerate(tables):
        alone = jboost.boost(Table(NU, t_ant))
        assert np.all(abs(batch.delta_a[index] - alone.delta_a) < 1e-2 * alone.sigma)
        np.testing.assert_allclose(batch.sigma[index], alone.sigma, rtol=1e-2)
    picked = batch[0].method
    assert jboost.prepare(NU, method=picked).valid.shape == NU.shape


def test_a_table_as_the_reference():
    nu, options = np.geomspace(60e6, 150e6, 5), {"lmax": 2}
    out = jboost.boost(truth.trough(jnp), nu, reference=Table(NU, noisy(radio, 1e-3)), **options)
    wanted = jboost.boost(truth.trough(jnp), nu, reference=radio, **options)
    np.testing.assert_allclose(out.a, wanted.a, rtol=1e-4)
    np.testing.assert_allclose(out.delta_a, wanted.delta_a, rtol=1e-9)


def test_the_edges_model_column_against_its_known_answer(real_data):
    path = real_data / "edges_figure1_plotdata.csv"
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    nu, t_ant = rows[rows[:, 1] > 0][:, [0, 5]].T * [[1e6], [1]]
    band = (nu > 60e6) & (nu < 96e6)
    wanted = jboost.boost(spectra.Edges(0.53374, 78.13721e6, 18.7e6, 7.0), nu[band]).delta_a
    errors = rms_error(jboost.boost(Table(nu, t_ant)).delta_a[:, band], wanted)
    assert errors[2] < 4e-4 and errors[6] < 0.05


def test_noisy_ares_gives_the_clean_dipole(real_data):
    clean, rough = (
        jboost.boost(jboost.read_table(real_data / f"ares_fiducial_model{n}.txt", x="z", unit="mK"))
        for n in ("", "_noise_5")
    )
    band = (clean.nu < NU21 / 9.5) & (clean.nu > NU21 / 31)
    assert rms_error(rough.delta_a[1, band], clean.delta_a[1, band]) < 0.06


@pytest.mark.filterwarnings("ignore:Auto cannot tell")
@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("globalemu_paper_models_A-F.txt", range(2, 8), {"x": "z", "unit": "mK"}),
        ("ares_fiducial_model.txt", [2], {"x": "z", "unit": "mK"}),
        ("recombination_total_spectrum.dat", [2], {"x": "GHz", "unit": "W/m2/Hz/sr"}),
    ],
)
def test_even_and_odd_rows_agree_within_their_errors(real_data, name, columns, options):
    for column in columns:
        table = jboost.read_table(real_data / name, y_column=column, **options)
        nu, t_ant = (np.asarray(x)[: len(x) // 2 * 2] for x in (table.nu, table.t_ant))
        one, other = (jboost.boost(Table(nu[k::2], t_ant[k::2]), nu[2:-2]) for k in (0, 1))
        agree = abs(one.delta_a - other.delta_a) < 2 * np.hypot(one.sigma, other.sigma)
        assert agree.mean(1).min() > 0.85


def test_fifteen_points_do_not_give_the_high_multipoles(real_data):
    rows = np.load(real_data / "LWA1_with_err.npy")
    nu, total, sigma = rows[:, np.argsort(rows[0])]
    out = jboost.boost(Table(nu, total - 2.725, sigma))
    relative = np.median(out.sigma / abs(out.delta_a), axis=1)
    assert relative[1] < 1 < relative[4:].min()
