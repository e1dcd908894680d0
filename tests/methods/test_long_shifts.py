"""`valid` where the Doppler shift is wider than a method's stencil."""

import numpy as np
import pytest

import jboost
from jboost import Table, methods, spectra

pytestmark = pytest.mark.filterwarnings("ignore:no frequency is valid")

NU = np.linspace(50e6, 110e6, 6001)
SPECTRA = {
    "trough": spectra.Edges(),
    "power law": spectra.PowerLaw(),
    "line": lambda nu: 0.1 + 1e-3 * np.e ** (-(((nu - 8e7) / 1e5) ** 2)),
}
METHODS = [
    methods.Direct(),
    methods.Direct("interpolation"),
    methods.Amplified(),
    methods.Amplified("derivative"),
    methods.RealSpace(),
    methods.Fourier(),
    methods.LogPolynomial(),
]


def dipole(spectrum, **options):
    return jboost.boost(spectrum, NU[::10], lmax=1, quantity="antenna", **options)


def exact_dipole(spectrum, beta):
    """By the midpoint rule, which also resolves the line."""
    w = (np.arange(4000)[:, None] + 0.5) / 2000 - 1
    shift = (1 - beta * w) / np.sqrt(1 - beta**2)
    return np.sqrt(12 * np.pi) * (w * np.asarray(spectrum(shift * NU[::10])) / shift).mean(0)


@pytest.fixture(scope="module")
def answers():
    speeds = (1.2336e-3, 5e-3, -0.03, 0.1)
    return {(name, b): exact_dipole(SPECTRA[name], b) for name in SPECTRA for b in speeds}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_valid_dipole_is_right_and_a_smooth_table_stays_valid(method, answers):
    for (name, beta), expected in answers.items():
        if isinstance(method, methods.LogPolynomial) and name != "power law":
            continue
        out = dipole(Table(NU, SPECTRA[name](NU)), method=method, beta=beta)
        errors = abs(out.delta_a[1] - expected)[out.valid]
        assert np.all(errors < 0.03 * abs(expected).max()), (name, beta)
        if beta == 1.2336e-3:
            assert out.valid[100:500].mean() > 0.9, name


def test_an_operator_vouches_only_for_what_holds_on_any_table():
    nu = np.linspace(50e6, 110e6, 121)
    for beta in (0.01, 0.025, 0.1):
        valid = jboost.prepare(nu, method=methods.Direct(), beta=beta, lmax=1).valid
        np.testing.assert_array_equal(valid[5:-5], (beta * nu <= 0.9997 * 4 * 0.5e6)[5:-5])
