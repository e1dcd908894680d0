"""Which columns are taken for what, when no option says."""

import io

import numpy as np
import pytest
from files.samples import MK, NU, Z, text

from jboost import JboostError, JboostWarning, read_table

OTHER, ERROR = Z / 31, np.full(13, 0.8)
C, K = 299792458.0, 1.380649e-23


@pytest.mark.parametrize("name", ["err", "sigma", "T_b_err", "e_Tb", "sigma_T"])
def test_an_error_is_bare_or_names_the_spectrum(name):
    table = read_table(text(f"z T_b[mK] x_HI {name}", Z, MK, OTHER, ERROR))
    np.testing.assert_allclose(table.sigma, 8e-4)


@pytest.mark.parametrize(
    "names",
    ["x_HI x_HI_err", "x_HI sigma_8", "x_HI z_err", "T_k[K] err", "T_k e_Tk[K]"],
)
def test_any_other_error_is_not_the_spectrum_s(names):
    source = text(f"z T_b[mK] {names}", Z, MK, OTHER, ERROR)
    assert read_table(source, y_column=2).sigma is None


@pytest.mark.parametrize("caption", ["Redshift 0.0 0.5", "Redshift of sources", "z = 0"])
def test_a_caption_is_no_header(caption):
    with pytest.raises(JboostError, match="x="):
        read_table(text(f"# {caption}", Z, MK, OTHER), y_column=2, unit="mK")


def test_the_temperature_of_the_gas_is_not_the_spectrum():
    table = read_table(text("z T_k[K] T_s[K] T_b[mK]", Z, OTHER, OTHER, MK))
    np.testing.assert_allclose(table.t_ant, MK / 1e3)


@pytest.mark.parametrize("names", ["T_b[mK] x_HI T_k[K] T_2[mK]", "T_b x_HI T_k T_2"])
def test_all_takes_the_spectra_and_says_what_it_left_out(names):
    source = text(f"z {names}", Z, MK, OTHER, OTHER, 2 * MK)
    with pytest.warns(JboostWarning, match="left out 3 'x_HI', 4 'T_k"):
        table = read_table(source, y_column="all", unit=None if "[" in names else "mK")
    np.testing.assert_allclose(table.t_ant, [MK / 1e3, MK / 500])


def test_all_takes_every_column_if_none_is_named_like_a_spectrum():
    table = read_table(text("z A B", Z, MK, 2 * MK), y_column="all", unit="mK")
    np.testing.assert_allclose(table.t_ant, [MK / 1e3, MK / 500])


def test_only_a_header_wholly_in_capitals_means_mk_by_capitals():
    with pytest.warns(JboostWarning, match="wholly in capitals"):
        np.testing.assert_allclose(read_table(text("Z TB [MK]", Z, MK)).t_ant, MK / 1e3)
    with pytest.raises(JboostError, match="megakelvin"):
        read_table(text("z Tb [MK]", Z, MK))


def test_a_first_row_of_redshifts_heads_the_columns():
    with pytest.warns(JboostWarning, match="line 1 starts with 0"):
        table = read_table(text("0 0.0 0.5", Z, OTHER, MK), x="MHz", unit="mK", y_column="z = 0.5")
    np.testing.assert_allclose([table.nu, table.t_ant], [Z * 1e6, MK / 1e3])
    assert len(read_table(text("0 0.0 0.5", Z, OTHER, MK), x="z", unit="mK").nu) == 14


def test_a_unit_in_a_comment_goes_to_the_columns_that_it_names():
    header = "# The SDs are given in units [10^-3 K]\n# 1:x   2:z   3:SD_tot   4:SD[y]"
    with pytest.warns(JboostWarning, match="left out 1 'x'"):
        table = read_table(text(header, OTHER, Z, MK, 2 * MK), y_column="all")
    np.testing.assert_allclose(table.nu, NU)
    np.testing.assert_allclose(table.t_ant, [MK / 1e3, MK / 500])


def test_an_energy_density_against_angstroms():
    table = read_table(io.StringIO("lambda (ang), u [erg/cm3]\n1e4, 4e-15\n2e4, 2e-15\n"))
    nu, joules = C / np.array([1e-6, 2e-6]), np.array([4e-16, 2e-16])
    np.testing.assert_allclose(table.nu, nu)
    np.testing.assert_allclose(table.t_ant, C * joules / (4 * np.pi * nu) * C**2 / (2 * K * nu**2))


@pytest.mark.parametrize(
    ("header", "separator"),
    [("-1. 0. 0.5", " "), ("0.0 0.5", " "), ("0.0,0.5", ","), (",0.0,0.5", ","), ("0\t.5", "\t")],
)
def test_a_first_row_of_redshifts_may_have_any_corner_or_none(header, separator):
    rows = text("@", Z, OTHER, MK).read().replace(" ", separator)
    source = io.StringIO(rows.replace("@", header))
    with pytest.warns(JboostWarning, match="line 1 .* the columns' redshifts"):
        table = read_table(source, x="MHz", unit="mK", y_column="z=0.50")
    np.testing.assert_allclose([table.nu, table.t_ant], [Z * 1e6, MK / 1e3])


def test_whole_redshifts_with_no_corner():
    table = read_table(text("0 1", Z + 0.5, OTHER, MK), x="MHz", unit="mK", y_column="z = 1")
    np.testing.assert_allclose(table.t_ant, MK / 1e3)


@pytest.mark.parametrize(
    "header",
    [
        "#E - dE_lo - dE_up - y",
        "E dE_lo dE_up S",
        "E E_min E_max S",
        "e_ref e_min e_max dnde",
        "nu delta_nu bin_width S",
        "freq[MHz] dnu[MHz] fwhm S",
    ],
)
def test_the_bins_of_the_axis_are_no_spectrum(header):
    with pytest.warns(JboostWarning, match="named like a bin's width and is not read.*y_column="):
        table = read_table(text(header, Z, Z / 10, Z / 9, MK), x="MHz", unit="mK")
    np.testing.assert_allclose([table.nu, table.t_ant], [Z * 1e6, MK / 1e3])


@pytest.mark.parametrize(
    "header",
    ["E dE_lo dE_up Tb", "nu dnu var Tb"],
)
def test_a_spectrum_s_name_leaves_no_doubt(header):
    table = read_table(text(header, Z, Z / 10, Z / 9, MK), x="MHz", unit="mK")
    np.testing.assert_allclose([table.nu, table.t_ant], [Z * 1e6, MK / 1e3])


def test_the_centre_of_a_bin_is_the_axis():
    table = read_table(text("nu_lo[Hz] nu_hi[Hz] nu[Hz] T[mK]", NU - 9, NU + 9, NU, MK))
    np.testing.assert_array_equal(table.nu, NU)


@pytest.mark.parametrize("second", [Z / 10, 0 * Z + 2, 0 * Z + 1, Z + 2, Z - 1])
def test_bins_with_no_heading_are_not_read_in_silence(second):
    with pytest.warns(JboostWarning, match="widths or edges of bins.*y_column="):
        read_table(text("", Z, second, MK), x="MHz", unit="mK")


def test_an_axis_that_is_named_otherwise_is_no_redshift_in_silence():
    with pytest.warns(JboostWarning, match="'freq' is not named as a redshift"):
        read_table(text("freq T[mK]", Z, MK), x="z")
