"""A table remembers the axis along which it was given."""

import copy
import io
import pickle

import astropy.units as u
import numpy as np
import pytest

from jboost import JboostError, Table, read_table
from jboost._io.reading.units import parse_axis

COORDINATES = np.array([1.0, 2.0, 3.0])


def read(heading, **options):
    return read_table(io.StringIO(f"{heading},T [K]\n1,5\n2,6\n3,7\n"), **options)


@pytest.mark.parametrize("unit", ["keV", "um", "GHz", "cm-1", "Angstrom", "Ry", "1e9 Hz"])
def test_a_file_s_unit_is_remembered(unit):
    table = read(f"x [{unit}]")
    axis = table._axis()
    assert axis == parse_axis(unit) and axis.unit == unit
    hertz = (COORDINATES * u.Unit(unit)).to_value(u.Hz, u.spectral())
    np.testing.assert_allclose(axis.to_hertz(COORDINATES), hertz, rtol=1e-14)
    np.testing.assert_allclose(axis.from_hertz(table.nu), COORDINATES, rtol=1e-14)


def test_a_logarithm_or_one_plus_z_is_shown_plainly():
    assert read("log10(E/keV)")._axis() == parse_axis("keV")
    table = read("1+z", rest_frequency="115 GHz")
    assert table._axis() == parse_axis("z", 115e9)
    np.testing.assert_allclose(table._axis().from_hertz(table.nu), COORDINATES - 1, atol=1e-15)


def test_a_quantity_s_unit_survives_indexing_and_copies():
    table = Table(COORDINATES * u.keV, np.ones((2, 3)))
    for same in (table, table[1], pickle.loads(pickle.dumps(table)), copy.deepcopy(table)):
        assert (same._axis().kind, same._axis().unit) == ("energy", "keV")
    assert Table(1e9 * COORDINATES, COORDINATES)._axis() is None


def test_a_temperature_is_no_axis():
    with pytest.raises(JboostError, match="unknown axis unit"):
        parse_axis("mK")
