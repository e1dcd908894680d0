"""What a table says of its rows' quality is used where it is certain, and else is named."""

import io
import warnings

import astropy.table
import numpy as np
import pandas
import pytest
from astropy import units as u
from astropy.io import fits
from files.samples import MK, MODELS, NAMED_ARRAYS, Z, assert_is_the_table, image, packed, text

from jboost import JboostError, JboostWarning, read_table
from jboost._io.reading.tables import TableFile

same = np.testing.assert_allclose
BAD = (Z == 8) | (Z == 20)
SIGMA = np.linspace(1, 2, 13)  # in mK
SPOILT = MK + 500 * BAD


def csv(columns):
    return io.StringIO(pandas.DataFrame(columns).to_csv(index=False))


def by_astropy(kind):
    def write(columns):
        stream = io.StringIO() if kind.startswith("ascii") else io.BytesIO()
        with warnings.catch_warnings(action="ignore"):
            astropy.table.Table(columns).write(stream, format=kind)
        return type(stream)(stream.getvalue())

    return write


SOURCES = {
    "csv": csv,
    "frame": pandas.DataFrame,
    "dict": dict,
    "astropy": astropy.table.Table,
    "npz": lambda columns: packed(np.savez, **columns),
    "hdf5": lambda columns: packed(NAMED_ARRAYS["hdf5"], **columns),
    **{kind: by_astropy(kind) for kind in ("fits", "votable", "ascii.ecsv")},
}


def read(columns, kind="csv", **options):
    return read_table(SOURCES[kind]({"z": Z, "Tb": MK} | columns), unit="mK", **options)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("flags", [BAD, 4 * BAD, 1.0 * BAD], ids=["bool", "int", "float"])
def test_a_flag_is_named_and_then_used(kind, flags):
    columns = {"Tb": SPOILT, "flag": flags}
    with pytest.warns(JboostWarning, match="'flag' may mark bad rows.*flag_column="):
        assert len(read(columns, kind).nu) == 13
    with pytest.warns(JboostWarning, match="left out 2 of 13 rows for a flag"):
        assert_is_the_table(read(columns, kind, flag_column="flag"), ~BAD)
    assert len(read(columns, kind, flag_column="none").nu) == 13


@pytest.mark.parametrize(
    "name",
    [
        "mask",
        "FLAGS",
        "Tb_flag",
        "quality",
        "DQ",
        "isBad",
        "bitmask",
        "rfi",
        "f_Tb",
        "q_Tb",
        "Tb_ul",
    ],
)
def test_other_names_of_flags(name):
    with pytest.warns(JboostWarning, match=f"'{name}' may mark bad rows"):
        read({name: 2 * BAD})


def test_any_column_of_zeros_and_ones_may_be_a_flag():
    with pytest.warns(JboostWarning, match="'status' may mark bad rows"):
        read({"status": 1 * BAD})


@pytest.mark.parametrize("kind", ["csv", "hdf5"])
def test_a_column_that_marks_the_good_rows_is_a_weight(kind):
    columns = {"Tb": SPOILT, "valid": ~BAD}
    with pytest.warns(JboostWarning, match="weight_column="):
        read(columns, kind)
    with pytest.warns(JboostWarning, match="2 of 13 rows for weight 0"):
        assert_is_the_table(read(columns, kind, weight_column="valid"), ~BAD)
    with pytest.raises(JboostError, match=r"every row is flagged.*weight_column="):
        read({"valid": np.ones(13)}, kind, flag_column="valid")


@pytest.mark.parametrize(
    "columns",
    [{"flag": 0 * Z}, {"valid": Z > 0}, {"x_HI": Z / 31, "x_HI_flag": BAD}, {"flag": [""] * 13}],
)
def test_a_flag_that_says_nothing_against_the_spectrum_is_passed_over(columns):
    assert_is_the_table(read(columns))


@pytest.mark.parametrize("kind", ["csv", "frame", "dict", "astropy", "fits"])
@pytest.mark.parametrize(("bad", "good"), [("RFI", ""), ("bad", "ok"), ("1", "0"), ("Y", "N")])
def test_flags_in_words(kind, bad, good):
    with pytest.warns(JboostWarning, match="2 of 13 rows for a flag"):
        table = read({"Tb": SPOILT, "flag": np.where(BAD, bad, good)}, kind, flag_column="flag")
    assert_is_the_table(table, ~BAD)


def test_a_second_flag_is_named_until_it_is_declined():
    columns = {"flag": 0 * Z, "mask": BAD}
    with pytest.warns(JboostWarning, match="'mask' may mark bad rows"):
        read(columns, flag_column="flag")
    assert_is_the_table(read(columns, flag_column=["flag", "none"]))


def test_an_unknown_flag_among_zeros_is_not_zero():
    with pytest.warns(JboostWarning, match="2 of 13 rows for a flag"):
        assert_is_the_table(read({"flag": np.where(BAD, np.nan, 0)}, flag_column=3), ~BAD)


def test_a_flagged_row_may_hold_anything():
    columns = {"Tb": np.where(BAD, "saturated", MK), "err": np.where(BAD, -1, 1), "a": Z == 8}
    with pytest.warns(JboostWarning, match="2 of 13 rows for a flag"):
        assert_is_the_table(read(columns | {"b": Z == 20}, flag_column=["a", "b"]), ~BAD)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("name", ["is_ul", "upper_limit", "uplim", "Tb_ul", "isLimit", "Is UL"])
def test_a_limit_is_a_missing_row(kind, name):
    with pytest.warns(JboostWarning, match="2 of 13 rows for being a limit"):
        assert_is_the_table(read({"Tb": SPOILT, name: BAD}, kind), ~BAD)


@pytest.mark.parametrize("kind", ["csv", "frame", "dict"])
@pytest.mark.parametrize("cell", ["<3.5", "< 3.5", "≤3e-2", ">-1", "$<3.5$"])
def test_a_limit_in_a_cell(kind, cell):
    is_limit = (Z == 6) | (Z == 20) | (Z == 30)
    with pytest.warns(JboostWarning, match="3 of 13 rows"):
        assert_is_the_table(read({"Tb": np.where(is_limit, cell, MK)}, kind), ~is_limit)


def test_gamma_ray_flux_points():
    gev, flux = np.geomspace(1, 100, 13), np.geomspace(1e-7, 1e-12, 13)
    unit = u.Unit("cm-2 s-1 sr-1 GeV-1")
    energies = {"e_min": gev / 1.2, "e_max": gev * 1.2, "e_ref": gev}
    fluxes = {"dnde": flux, "dnde_errn": flux / 10, "dnde_errp": flux / 5, "dnde_ul": 2 * flux}
    table = astropy.table.QTable(
        {name: values * u.GeV for name, values in energies.items()}
        | {name: values * unit for name, values in fluxes.items()}
        | {"ts": Z, "is_ul": BAD}
    )
    with pytest.warns(JboostWarning, match="2 of 13 rows for being a limit"):
        found = read_table(table)
    same(found.nu, (gev[~BAD] * u.GeV).to_value(u.Hz, u.spectral()))
    same(found.sigma / found.t_ant, 0.15)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, SIGMA**2) for name in ("variance", "var", "Tb_var", "VAR", "sigma^2", "var(Tb)")),
        *((name, SIGMA**-2) for name in ("ivar", "inv_var", "Tb_ivar", "InverseVariance")),
        ("variance [K^2]", SIGMA**2 / 1e6),
        ("var (K²)", SIGMA**2 / 1e6),
        ("var_K2", SIGMA**2 / 1e6),
        ("ivar [1/uK2]", SIGMA**-2 / 1e6),
        ("weight [K^-2]", SIGMA**-2 * 1e6),
    ],
)
def test_a_variance_or_its_inverse_gives_sigma(name, values):
    for options in ({}, {"sigma_column": 3}):
        same(read({name: values}, **options).sigma, SIGMA / 1e3)


def test_a_variance_in_a_compound_unit():
    unit = u.MJy / u.sr
    variance = (SIGMA * u.kJy / u.sr) ** 2
    table = read_table({"nu": Z * u.GHz, "I": SIGMA * unit, "I_var": variance})
    same(table.sigma / table.t_ant, 1e-3)


def test_a_squared_unit_says_what_an_unnamed_column_is():
    same(read({"w": SIGMA**-2}, sigma_column="w", sigma_unit="1/mK2").sigma, SIGMA / 1e3)


@pytest.mark.parametrize("others", [{}, {"err": SIGMA}])
def test_an_inverse_variance_of_zero_is_a_missing_row(others):
    with pytest.warns(JboostWarning, match="2 of 13 rows for an inverse variance of 0"):
        table = read({"Tb": SPOILT, "ivar": ~BAD / SIGMA**2} | others)
    assert_is_the_table(table, ~BAD)
    same(table.sigma, SIGMA[~BAD] / 1e3)


@pytest.mark.parametrize("name", ["variance", "ivar"])
def test_a_negative_variance_is_refused_if_it_is_asked_for(name):
    with pytest.raises(JboostError, match=r"line 2 has -1 .* negative"):
        read({name: -SIGMA}, sigma_column=name)


def test_what_is_only_named_like_a_variance_is_none():
    assert_is_the_table(read_table(text("Var1 Var2 Var3", Z, MK, SIGMA), x="z", unit="mK"))
    assert read({"Delta2 [mK^2]": SIGMA}).sigma is None


@pytest.mark.parametrize(
    "names",
    [
        *("err_lo err_hi", "Tb_errn Tb_errp", "e_Tb E_Tb", "err- err+", "-err +err", "errlo errhi"),
        *("lower_error upper_error", "sigma_minus sigma_plus", "Tb_err_down Tb_err_up"),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_lower_and_upper_errors_give_their_mean(names, sign):
    lower, upper = names.split()
    columns = {upper: 3 * SIGMA, lower: sign * SIGMA}
    for options in ({}, {"sigma_column": [lower, upper]}):
        same(read(columns, **options).sigma, 2 * SIGMA / 1e3)


def test_statistical_and_systematic_errors_are_no_pair():
    columns = {"err_stat": SIGMA, "err_sys": 2 * SIGMA}
    with pytest.warns(JboostWarning, match="no errors are read from column 4 'err_sys'"):
        same(read(columns).sigma, SIGMA / 1e3)
    with pytest.raises(JboostError, match="2 columns of errors do not match 1"):
        read(columns, sigma_column="3,4")


@pytest.mark.parametrize(
    "names", ["err_hi", "rel_err", "err[%]", "rms", "Tb_lo Tb_hi", "dTb_lo dTb_hi", "cov", "sigma2"]
)
def test_errors_that_are_not_read_are_named(names):
    columns = dict.fromkeys(names.split(), SIGMA)
    with pytest.warns(JboostWarning, match=r"no errors are read.*sigma_column="):
        assert read(columns, y_column="Tb").sigma is None
    assert read(columns, y_column="Tb", sigma_column="none").sigma is None


def test_weights_that_differ_are_named():
    with pytest.warns(JboostWarning, match="only 0 counts"):
        read({"weight": SIGMA})
    assert_is_the_table(read({"weight": SIGMA}, weight_column="weight"))


def test_each_model_has_its_own_mask_and_errors():
    mask = np.zeros(MODELS.shape, bool)
    mask[3] = BAD
    arrays = {"z": Z, "Tb": MODELS, "mask": mask, "var": (MODELS / 10) ** 2}
    file = TableFile(arrays, unit="mK", y_column="Tb", flag_column="mask")
    assert [len(group) for group in file.alike()] == [19, 1]
    same(file.table(4)[0].sigma, abs(MODELS[4]) / 1e4)
    with pytest.warns(JboostWarning, match="2 of 13 rows for a flag"):
        same(file.table(3)[0].t_ant, MODELS[3, ~BAD] / 1e3)


@pytest.mark.parametrize("values", [MK, MODELS])
def test_an_image_s_other_extensions_give_its_quality(values):
    def source():
        hdus = fits.open(image(values))
        hdus.append(fits.ImageHDU(0 * values + SIGMA**-2, name="IVAR"))
        hdus.append(fits.ImageHDU((0 * values + BAD).astype("i2"), name="MASK"))
        return packed(hdus.writeto)

    with pytest.warns(JboostWarning, match="'MASK'.* may mark bad rows"):
        same(read_table(source()).sigma, 0 * values + SIGMA / 1e3)
    with pytest.warns(JboostWarning, match="2 of 13 rows for a flag"):
        same(read_table(source(), flag_column="mask").t_ant, values[..., ~BAD] / 1e3)


def test_the_user_is_told_what_was_used():
    columns = {"z": Z, "Tb": MK, "var": SIGMA, "is_ul": BAD, "flag": BAD}
    said = TableFile(csv(columns), unit="mK", flag_column="flag").understood()
    for words in (
        "'var' is the variance of",
        "'is_ul' is the mark of a limit",
        "'flag' is the flag",
    ):
        assert words in said


def test_a_frequency_with_two_values_points_to_breaks():
    with pytest.warns(JboostWarning, match="1 repeated frequencies, first line 4.*breaks="):
        table = read_table(text("nu[GHz] T[K]", [1, 2, 2, 3], [1, 1, 5, 5]))
    same(table.t_ant, [1, 3, 5])
