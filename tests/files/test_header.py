"""Columns and units come from the header where it gives them plainly."""

import io

import numpy as np
import pytest

from jboost import JboostError, JboostWarning, read_table

Z_HZ = 1420.405751768e6 / np.array([11, 12, 13])


def read(header, *columns, separator=" ", **options):
    columns = columns or ([10, 11, 12], [1.5, 2.5, 3.5])
    body = "\n".join(separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return read_table(io.StringIO(f"{header}\n{body}\n"), **options)


@pytest.mark.parametrize(
    "header",
    [
        "nu[MHz] T[mK]",
        "# Frequency [MHz]  Brightness temperature [mK]",
        "# frequency (MHz), T_21 (mK)",
        "freq_MHz T_mK",
        "nu/MHz T/mK",
        "% nu in MHz, T in mK",
        "MHz mK",
        "Frequency Temperature\nMHz mK",
        "# nu  Delta T\n# [MHz] [mK]\n# --------",
        '"nu (MHz)" "T (mK)"',
        "# columns: nu [MHz], T [mK]\n# made on Monday",
        "# 1:nu [MHz]  2:T [mK]",
        "# nu [1e6 Hz], T [10^-3 K]",
        "# ν [10⁶ Hz], T [10³ µK]",
        r"# $\nu$ [MHz], $T$ [$10^{3}\mu$K]",
        "# Column 1: frequency [MHz]\n# Column 2 = the signal,\n#     units = mK",
    ],
)
def test_units_come_from_the_header(header):
    table = read(header)
    np.testing.assert_allclose(table.nu, [10e6, 11e6, 12e6], rtol=1e-15)
    np.testing.assert_allclose(table.t_ant, [1.5e-3, 2.5e-3, 3.5e-3], rtol=1e-15)


@pytest.mark.parametrize(
    "header", ["z T(z)[mK]", "# Redshift, T [mK]", "# redshift (z)  T_b [mK]", "Z mK"]
)
def test_a_redshift_axis_is_known_by_name(header):
    np.testing.assert_allclose(read(header).nu, Z_HZ, rtol=1e-15)


def test_logarithms_come_from_the_header():
    table = read("log10(nu/GHz) log10(T) [mK]", [0, 1, 2.0], [1, 2, 3.0])
    np.testing.assert_allclose(table.nu, [1e9, 1e10, 1e11])
    np.testing.assert_allclose(table.t_ant, [0.01, 0.1, 1])


def test_columns_are_found_in_any_order():
    columns = [0.1, 0.1, 0.2], [1.5, 2.5, 3.5], [0.9, 0.8, 0.7], [1, 0, 2], [10, 11, 12]
    with pytest.warns(JboostWarning, match="1 of 3 rows for weight 0, first line 3"):
        table = read("T_err[K] dTb[mK] x_HI weight z", *columns)
    np.testing.assert_allclose(table.nu, Z_HZ[::2])
    np.testing.assert_allclose(table.t_ant, [1.5e-3, 3.5e-3])
    np.testing.assert_allclose(table.sigma, [0.1, 0.2])
    table = read(
        "T_err[K] dTb[mK] x_HI weight z", *columns, sigma_column="none", weight_column="none"
    )
    assert table.sigma is None
    assert table.nu.size == 3


@pytest.mark.parametrize(
    ("header", "index"),
    [(",z,T", [0, 1, 2]), ("z,T", [1, 2, 3]), (",0,1", [0, 1, 2]), (",a,b", [0, 1, 2])],
)
def test_row_numbers_from_pandas_and_r_are_no_axis(header, index):
    table = read(header, index, [10, 11, 12], [1.5, 2.5, 3.5], separator=",", x="z", unit="K")
    np.testing.assert_allclose(table.nu, Z_HZ)
    assert table.t_ant.tolist() == [1.5, 2.5, 3.5]


def test_the_axis_that_matches_the_option_is_taken():
    table = read("nu[MHz] z T[K]", [1, 2, 3.0], [10, 11, 12], [1.5, 2.5, 3.5], x="z")
    np.testing.assert_allclose(table.nu, Z_HZ)


def test_an_error_of_the_axis_is_not_the_values():
    assert read("z T z_err", [10, 11, 12], [1, 2, 3.5], [1, 1, 1], unit="K").sigma is None


def test_a_sentence_is_no_header():
    table = read("# Tb versus z", [10, 11, 12], [1.5, 2.5, 3.5], [7, 8, 9], x="z", unit="K")
    np.testing.assert_allclose(table.nu, Z_HZ)


SEVERAL = "z,a: T [K],T 2 [mK],other", [10, 11, 12], [1.5] * 3, [2.5] * 3, [3.5] * 3


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (3, 2.5e-3),
        ("3", 2.5e-3),
        ("T 2", 2.5e-3),
        ("t 2 [mk]", 2.5e-3),
        ("T", 1.5),
        ("2-3", [1.5, 2.5e-3]),
        (["T 2", 2], [2.5e-3, 1.5]),
        ("3,2", [2.5e-3, 1.5]),
        ([2], [1.5]),
    ],
)
def test_a_column_is_a_name_or_a_number_and_several_are_a_batch(key, expected):
    table = read(*SEVERAL, separator=",", y_column=key)
    np.testing.assert_allclose(table.t_ant[..., 0], expected, strict=True)


def test_each_of_many_columns_keeps_its_own_errors():
    table = read(
        "z A A_err B B_err",
        [10, 11],
        [1, 2],
        [0.1] * 2,
        [3, 4],
        [0.2] * 2,
        unit="K",
        y_column="all",
    )
    assert table.t_ant.tolist() == [[1, 2], [3, 4]]
    assert table.sigma.tolist() == [[0.1, 0.1], [0.2, 0.2]]


def test_several_candidates_are_never_chosen_among_in_silence():
    with pytest.warns(JboostWarning, match="column 2 is read: choose with y_column"):
        read(*SEVERAL, separator=",")
    assert read(*SEVERAL, separator=",", unit="mK").t_ant[0] == 2.5e-3
    with pytest.raises(JboostError, match=r"2 columns could hold the spectrum.*y_column"):
        read("z x_HI T_1[K] T_b[K]", *SEVERAL[1:])


@pytest.mark.parametrize("key", [0, 5, -1, "absent", 2.5, True])
def test_an_absent_column_lists_those_there_are(key):
    with pytest.raises(JboostError, match=r"no column.*2 'a: T \[K\]'"):
        read(*SEVERAL, separator=",", y_column=key)


def test_an_option_overrides_the_header_with_a_warning():
    with pytest.warns(JboostWarning, match="says antenna temperature in mK"):
        assert read("z T[mK]", unit="K").t_ant[0] == 1.5
    with pytest.warns(JboostWarning, match="has a factor"):
        assert read("z T[x10^-3]", unit="K").t_ant[0] == 1.5


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("", "nothing gives the unit of column 1.*x="),
        ("frequency T[K]", "nothing gives the unit of column 1"),
        ("z T", "nothing gives the unit of column 2 'T'.*unit="),
        ("z T[counts]", "'counts' is no unit"),
        ("z T[MK]", "megakelvin"),
        ("nu[mHz] T[K]", "millihertz"),
        ("nu[GHz] T_CMB[uK]", "thermodynamic or linearised"),
        ("z, Tb M K", "nothing gives the unit of column 2"),
        ("z, T (21 cm)", "nothing gives the unit of column 2"),
    ],
)
def test_a_unit_is_never_guessed(header, message):
    with pytest.raises(JboostError, match=message):
        read(header)


def test_a_heading_can_say_that_kelvins_are_thermodynamic():
    columns = [100, 200, 300], [1.5, 2.5, 3.5]
    stated, given = (
        read("nu[GHz] T_th[mK]", *columns),
        read("nu[GHz] T[mK]", *columns, unit="mK_th"),
    )
    np.testing.assert_array_equal(stated.t_ant, given.t_ant)
    assert stated.t_ant[2] < 0.5 * 3.5e-3


def test_an_empty_column_of_values_does_not_give_way_to_its_neighbour():
    with pytest.raises(JboostError, match="no row has usable numbers"):
        read("z,T,x_HI", [10, 11, 12], [""] * 3, [0.1, 0.2, 0.3], separator=",", unit="K")


@pytest.mark.parametrize(
    "header",
    [
        "# The columns: nu [ MHz ] and DT [ mK ]",
        "# The columns are the frequency (MHz) and the brightness temperature (mK).",
        "# First column: frequency in MHz\n# Second column: temperature in units of mK\n# by A. B.",
        "# Here nu is in MHz, and T is given in mK.\nnu T",
        "# This file gives the frequency (MHz) vs. the signal (mK) of model A",
        "# e_ref [MHz], T [mK]\n# made on Monday",
    ],
)
def test_units_in_a_sentence(header):
    table = read(header)
    np.testing.assert_allclose(table.nu, [10e6, 11e6, 12e6], rtol=1e-15)
    np.testing.assert_allclose(table.t_ant, [1.5e-3, 2.5e-3, 3.5e-3], rtol=1e-15)


@pytest.mark.parametrize(
    "sentence",
    [
        "The temperature [mK] and the frequency [MHz]",
        "The frequency [MHz] and the logarithm of the temperature [mK]",
        "The temperature [mK] versus the frequency [MHz]",
        "The frequency [MHz] and the temperature [mK] divided by ten",
        "The frequency step is 1 MHz and the noise is 5 mK",
        "The resolution [MHz] and the noise [mK]",
        "The frequency [MHz] and the sky [K] and the signal [mK]",
    ],
)
def test_a_sentence_that_leaves_the_columns_open_gives_no_units(sentence):
    with pytest.raises(JboostError, match="nothing gives the unit"):
        read(f"# {sentence}")


def test_an_axis_that_counts_from_one_is_no_row_number():
    table = read("GHz K", [1, 2, 3], [1.5, 2.5, 3.5])
    assert table.nu.tolist() == [1e9, 2e9, 3e9]
