"""Each mistake gets one line that names its cause and its remedy."""

import subprocess
import sys

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import history, radio
from truth import REDSHIFT_GRID as NU

from jboost import JboostError, Table, boost, methods, prepare

T_ANT = np.asarray(history(NU))
TABLE, DIRECT = Table(NU, T_ANT), methods.Direct()
WITH_NAN = np.where(np.arange(451) == 7, np.nan, T_ANT)
MISTAKES = {
    "too few rows: the table has 5": lambda: boost(Table(NU[:5], T_ANT[:5])),
    "too many rows.*RealSpace": lambda: boost(Table(np.arange(1, 300_000), np.zeros(299_999))),
    r"t_ant\[7\] is NaN: drop": lambda: Table(NU, WITH_NAN),
    r"nu\[0\] is 0: .* positive": lambda: Table(NU - NU[0], T_ANT),
    "ascend or descend.*sort": lambda: Table([1e8, 3e8, 2e8], [0, 0, 0]),
    "451 rows.*last axis": lambda: Table(NU, T_ANT[:, None]),
    "real numbers": lambda: Table(NU, T_ANT + 0j),
    "masked": lambda: Table(NU, np.ma.masked_invalid(WITH_NAN)),
    "sigma is -1": lambda: Table(NU, T_ANT, -1),
    "sigma has shape": lambda: Table(NU, T_ANT, [1, 2]),
    "is in kg: give it in K": lambda: Table(NU, T_ANT * u.kg),
    "past the limit": lambda: Table(NU, np.broadcast_to(T_ANT, (10**8, 451))),
    "beta is 1: .*between -1 and 1": lambda: boost(TABLE, beta=1),
    "t0 is 0": lambda: boost(TABLE, t0=0),
    "lmax is 65": lambda: boost(radio, NU, lmax=65),
    "lmax is 2.0": lambda: boost(TABLE, lmax=2.0),
    "stops at l = 6": lambda: boost(TABLE, method=DIRECT, lmax=7),
    "unknown quantity 'kelvin': use one of": lambda: boost(TABLE, quantity="kelvin"),
    "outside the table": lambda: boost(TABLE, [1e9]),
    "outside the reference table": lambda: boost(radio, [1e9], reference=TABLE),
    "pass nu": lambda: boost(radio),
    "is a ndarray: pass a function": lambda: boost(T_ANT, NU),
    "not a JAX function": lambda: boost(radio, NU, reference=lambda nu: np.exp(-nu)),
    "one real temperature": lambda: boost(lambda nu: nu * jnp.ones((3, 1)), NU),
    "the spectrum is nan at": lambda: boost(lambda nu: jnp.sqrt(1e8 - nu), [2e8], lmax=0),
    "K_CMB overflows": lambda: boost(radio, [1e15], quantity="linearised"),
    "Exact is for functions": lambda: boost(TABLE, method=methods.Exact()),
    "Direct is for tables": lambda: boost(radio, NU, method=DIRECT),
    "give an instance": lambda: boost(TABLE, method=methods.Auto),
    'not positive.*quantity="antenna"': lambda: boost(Table(NU, 100 * T_ANT), method=DIRECT),
    "not positive at 4e\\+12": lambda: boost(lambda nu: 0 * nu - 1e-9, [4e12], lmax=0),
    r"t_ant\[7\] is NaN": lambda: prepare(NU, method=DIRECT)(WITH_NAN),
    "no thermodynamic temperature": lambda: prepare(NU, method=DIRECT)(100 * T_ANT),
    "changes sign: use Auto": lambda: boost(TABLE, method=methods.LogPolynomial()),
    "sigma_g is -1": lambda: methods.RealSpace(-1),
    "each of the 6 derivative orders": lambda: methods.Fourier([0.1, 0.2]),
    "odd number": lambda: methods.Direct(stencil=8),
    "unknown scheme": lambda: methods.Amplified("spline"),
    "sigma_g is -0.06": lambda: boost(
        TABLE, method=jax.tree.map(np.negative, methods.RealSpace(0.06, None))
    ),
    "do not belong together": lambda: methods.Auto(noise=1e-3),
    "another grid": lambda: prepare(1.1 * NU, method=boost(TABLE).method),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(JboostError, match=message) as caught:
        MISTAKES[message]()
    assert "\n" not in str(caught.value)


def test_under_jit_a_bad_value_gives_nan_and_no_valid_row():
    out = jax.jit(lambda t_ant: boost(Table(NU, t_ant), method=DIRECT, lmax=0))(WITH_NAN)
    assert np.isnan(out.delta_a[0, 7]) and not out.valid[7] and out.valid[100]


def test_other_types_and_units_give_the_same_table():
    wavelength = (NU * u.Hz).to(u.cm, u.spectral())
    intensity = (T_ANT * u.K).to(u.MJy / u.sr, u.brightness_temperature(NU * u.Hz))
    for table in (Table(wavelength, 1e3 * T_ANT * u.mK), Table(NU.tolist(), intensity)):
        np.testing.assert_allclose([table.nu, table.t_ant], [NU, T_ANT], rtol=1e-13)
    assert Table(np.arange(1, 4) * 10**6, np.ones(3, np.float32)).t_ant.dtype == np.float64


def test_importing_changes_no_setting_and_float32_is_refused():
    program = "import jax, jboost; m = jboost.methods.RealSpace(); jboost.boost(abs, [1.0])"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'add jax.config.update("jax_enable_x64", True)' in done.stderr.splitlines()[-1]


def test_a_reference_that_mixes_frequencies_is_refused_beside_a_table():
    def normalised(nu):
        t_ant = nu**-2.5
        return t_ant / t_ant.max()

    nu = np.linspace(50e6, 110e6, 61)
    with pytest.raises(JboostError, match="reference"):
        prepare(nu, method=methods.Direct(), lmax=1, reference=normalised)
