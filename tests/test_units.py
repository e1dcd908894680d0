"""A unit is converted or refused, and a mask is refused, wherever it hides."""

import astropy.units as u
import jax
import numpy as np
import pytest
from astropy.constants import c
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

from jboost import JboostError, JboostWarning, Table, methods
from jboost._inputs import checks

NU = [5e7, 6e7]


class Labelled(np.ndarray):
    """As the arrays of pint, unyt and xarray are."""

    units = "mK"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (369.82 * u.km / u.s / c, 369.82 / 299792.458),
        ([0.1 * u.percent, 2], [1e-3, 2]),
        (([1, 2] * u.percent, (3, 4 * u.percent)), [[0.01, 0.02], [3, 0.04]]),
        (u.Dex(-2), 0.01),
        (MaskedColumn([1, 2], unit="%"), [0.01, 0.02]),
    ],
)
def test_a_ratio_of_units_is_worked_out(given, expected):
    np.testing.assert_allclose(checks.as_float64(given, "x"), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "given", [1 * u.K, [1, [2 * u.deg]], Column([1.0], unit="furlongs"), np.ones(2).view(Labelled)]
)
def test_a_dimension_is_refused_where_none_belongs(given):
    with pytest.raises(JboostError, match=r"x is in .*no unit"):
        checks.as_float64(given, "x")


@pytest.mark.parametrize(
    "given",
    [
        [[1, 2] * u.mK] * 2,
        [1 * u.mK, 2000 * u.uK],
        Column([1, 2], unit="mK"),
        np.array([1.0, 2.0]).view(Labelled),
        list(([1, 2] * u.mK).to(u.MJy / u.sr, u.brightness_temperature(NU * u.Hz))),
    ],
)
def test_temperatures_in_any_container(given):
    found = Table(NU, given).t_ant
    np.testing.assert_allclose(found.reshape(-1, 2)[-1], [1e-3, 2e-3], rtol=1e-13)


@pytest.mark.parametrize(
    "given",
    [
        MaskedColumn([1.0, 999], mask=[0, 1], unit="K"),
        MaskedColumn([1.0, 999], mask=[0, 1], unit="Jy/sr"),
        Masked([1.0, 999] * u.mK, mask=[0, 1]),
        Masked([1.0, 999], mask=[0, 1]),
        [np.ones(2), np.ma.masked_greater([1.0, 999], 2)],
        [1.0, np.ma.masked],
    ],
)
def test_a_mask_is_never_dropped(given):
    with pytest.raises(JboostError, match="t_ant has masked"):
        Table(NU, given)


def test_a_complex_quantity_keeps_no_real_part():
    with pytest.raises(JboostError, match="real numbers"):
        Table(NU, [1j, 2] * u.K)


def test_a_list_may_hold_traced_numbers_beside_quantities():
    found = jax.jit(lambda x: Table(NU, [x, 2 * u.mK]).t_ant)(1.0)
    np.testing.assert_allclose(found, [1, 2e-3])


def test_a_smoothing_parameter_in_per_cent():
    assert methods.Fourier(10 * u.percent).f == pytest.approx(0.1)


def test_frequencies_in_mhz_get_a_warning_and_are_not_rescaled():
    with pytest.warns(JboostWarning, match="at most 80 Hz.*MHz"):
        assert Table([70, 80], [1, 1]).nu[0] == 70
    assert Table([70, 80] * u.Hz, [1, 1]).nu[0] == 70
    assert Table([1e3, 1e8], [1, 1]).nu[0] == 1e3
