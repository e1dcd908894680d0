"""Names choose the axis and the spectrum, wherever they stand."""

import itertools

import numpy as np
import pytest
from files.samples import MK, NAMED_ARRAYS, NU, Z, assert_is_the_table, hdf5, packed, text

from jboost import JboostError, JboostWarning, read_table

UNITS = {"x": "z", "unit": "mK"}
RISING = np.linspace(0.1, 0.9, 13)  # as good an axis as any, but for its name
OTHERS = "x_HI xHI J_21_LW Tk T_s spin_temperature kinetic_temp_neutral neutralFraction tau_21 "
OTHERS += "SFRD ionisation_rate_G12 time mean_free_path temperature_gas lightcone_distances"


def csv(stream, **columns):
    np.savetxt(stream, np.c_[*columns.values()], delimiter=",", header=",".join(columns))


def records(stream, **columns):
    np.save(stream, np.rec.fromarrays(list(columns.values()), names=list(columns)))


SAVERS = {"csv": csv, "records": records} | {k: NAMED_ARRAYS[k] for k in ("npz", "hdf5", "mat5")}


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize(
    ("axis", "signal"),
    [("z", "Tb"), ("node_redshifts", "brightness_temp"), ("z_grid", "mean_dTb"), ("x", "y")],
)
def test_the_order_of_named_columns_means_nothing(kind, axis, signal):
    for other in OTHERS.split():
        for columns in itertools.permutations({axis: Z, signal: MK, other: RISING}.items()):
            assert_is_the_table(read_table(packed(SAVERS[kind], **dict(columns)), **UNITS))


@pytest.mark.parametrize("kind", SAVERS)
def test_what_is_named_as_something_else_is_neither_axis_nor_spectrum(kind):
    for other in OTHERS.split():
        with pytest.raises(JboostError, match=f"named as an axis.*'{other}'.*x_column="):
            read_table(packed(SAVERS[kind], **{other: RISING, "Tb": MK}), **UNITS)
        with pytest.raises(JboostError, match=f"named as a spectrum.*'{other}'.*y_column="):
            read_table(packed(SAVERS[kind], z=Z, **{other: RISING}), **UNITS)
    assert_is_the_table(read_table(packed(SAVERS[kind], z=Z, Tk=MK), y_column="Tk", **UNITS))


@pytest.mark.parametrize("kind", ["npz", "hdf5", "mat5"])
@pytest.mark.parametrize(
    ("arrays", "option"),
    [
        ({"Z": Z, "early": RISING, "late": MK}, "y_column"),
        ({"Z": Z, "early": RISING, "late": MK, "x_HI": RISING}, "y_column"),
        ({"Z": Z, "temp_early": RISING, "temp_late": MK}, "y_column"),
        ({"Z": Z, "temp_early": RISING, "z_late_brightness": MK}, "y_column"),
        ({"early_redshifts": Z + 1, "late_redshifts": Z, "Tb": MK}, "x_column"),
    ],
)
def test_where_no_name_decides_among_arrays_the_user_does(kind, arrays, option):
    with pytest.raises(JboostError, match=f"early.*late.*{option}="):
        read_table(packed(SAVERS[kind], **arrays), **UNITS)
    late = next(name for name in arrays if "late" in name)
    assert_is_the_table(read_table(packed(SAVERS[kind], **arrays), **UNITS, **{option: late}))


def test_an_unknown_name_among_other_quantities_may_be_one_more():
    with pytest.raises(JboostError, match="y_column="):
        read_table(packed(hdf5, z=Z, clumping=RISING, x_HI=RISING), **UNITS)
    with pytest.raises(JboostError, match="x_column="):
        read_table(packed(hdf5, clumping=RISING, signal=MK, x_HI=RISING), **UNITS)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("csv", "z S flux"),
        ("csv", "epoch Tb z_mean"),
        ("npz", "z S x_HI"),
        ("npz", "epoch Tb x_HI"),
    ],
)
def test_a_mere_hint_does_not_overrule_the_author_s_order_in_silence(kind, names):
    columns = dict(zip(names.split(), (Z, MK, RISING), strict=True))
    with pytest.warns(JboostWarning, match="_column="):
        assert_is_the_table(read_table(packed(SAVERS[kind], **columns), **UNITS))


def test_two_axes_in_one_unit_are_not_chosen_between_in_silence():
    with pytest.warns(JboostWarning, match=r"could hold the axis.*x_column="):
        read_table(text("nu_lo[Hz] nu_hi[Hz] T[mK]", NU, NU + 1, MK))
    assert_is_the_table(read_table(text("nu[Hz] z T[mK]", NU, Z, MK)))
    assert_is_the_table(read_table(text("H[1/s] z T[mK]", RISING, Z, MK)))


@pytest.mark.parametrize("rival", ["T_cmb[K]", "T_rad[mK]", "t", "n_H[cm-3]", "rho[cm-3]"])
def test_the_signal_comes_before_a_background_s_temperature(rival):
    assert_is_the_table(read_table(text(f"z {rival} Tb[mK]", Z, RISING, MK)))


@pytest.mark.parametrize("name", ["Tb_no_spin", "T21_tau_0.05", "tau=0.05", "T_radio", "model"])
def test_a_spectrum_may_be_named_for_its_model(name):
    assert_is_the_table(read_table(text(f"z {name}", Z, MK), unit="mK"))


@pytest.mark.parametrize("title", ["Brightness temperature", "Signal model", "Tb data", "a b"])
def test_a_title_is_no_header(title):
    assert_is_the_table(read_table(text(title, Z, MK), **UNITS))


def test_a_group_takes_its_axis_from_outside():
    arrays = {"inputs/node_redshifts": Z, "out/clumping": RISING, "out/Tb": MK}
    for options in (
        {},
        {"axis": "node_redshifts", "y_column": "Tb"},
        {"x_column": "inputs/node_redshifts"},
    ):
        assert_is_the_table(read_table(packed(hdf5, **arrays), hdu="out", **options, **UNITS))


def test_two_spectra_on_their_own_axes_are_not_chosen_between_by_length():
    arrays = {"z_coarse": Z[:9], "signal_coarse": MK[:9], "z_fine": Z, "signal_fine": MK}
    with pytest.raises(JboostError, match=r"signal_coarse.*y_column="):
        read_table(packed(np.savez, **arrays), **UNITS)
    table = read_table(packed(np.savez, **arrays), y_column="signal_coarse", **UNITS)
    assert_is_the_table(table, slice(9))


def test_another_group_s_errors_are_not_the_spectrum_s():
    arrays = {"z": Z, "a/Tb": MK, "b/Tb": MK, "b/Tb_err": RISING}
    assert read_table(packed(hdf5, **arrays), y_column="a/Tb", **UNITS).sigma is None
    table = read_table(packed(hdf5, **arrays), y_column="b/Tb", **UNITS)
    np.testing.assert_allclose(table.sigma, RISING / 1e3)


@pytest.mark.parametrize(
    "mark",
    ["^a", "$^{a}$", "^{a,b}", "*", "†", "ᵇ", " (a)", "[b]", r"\tablenotemark{c}", "¹", "^3"],
)
@pytest.mark.parametrize(
    "header",
    [
        "Frequency@ (Hz)\tTemperature@ (mK)\tUncertainty@ (uK)\tWeight@",
        "Frequency (Hz)@\tTemperature (mK)@\tUncertainty (uK)@\tWeight",
        "Frequency@\tTemperature@\tError@\tWeight@\n(Hz)@\t(mK)@\t(uK)\t-",
    ],
)
def test_a_footnote_s_mark_hides_nothing(saved, header, mark):
    rows = "".join(f"{nu}\t{t}\t5\t{int(z != 8)}\n" for nu, t, z in zip(NU, MK, Z, strict=True))
    with pytest.warns(JboostWarning, match="weight 0"):
        table = read_table(saved(header.replace("@", mark) + "\n" + rows))
    assert_is_the_table(table, Z != 8)
    np.testing.assert_allclose(table.sigma, 5e-6)


def test_a_square_is_no_footnote():
    with pytest.raises(JboostError, match="unit"):
        read_table(text("z P(mK)^2", Z, MK))


@pytest.mark.parametrize("kind", ["csv", "npz"])
def test_a_lone_column_is_read_where_its_name_cannot_be_a_21_cm_code_s(kind):
    with pytest.warns(JboostWarning, match="'T_s' is named as another quantity"):
        assert_is_the_table(read_table(packed(SAVERS[kind], nu=NU, T_s=MK), x="Hz", unit="mK"))
    with pytest.warns(JboostWarning, match="'density' is named as another quantity"):
        assert len(read_table(packed(SAVERS[kind], z=Z, density=-MK), unit="erg/cm3").nu) == 13


@pytest.mark.parametrize("name", ["T_var", "Tb_masked", "T_good", "T_lim", "limit"])
def test_a_spectrum_may_be_named_like_a_flag_or_a_variance(name):
    whole = np.round(MK)
    table = read_table(text(f"z {name} err", Z, whole, RISING), unit="K")
    np.testing.assert_array_equal([table.t_ant, table.sigma], [whole, RISING])


def test_pandas_first_row_is_no_row_of_redshifts():
    source = text("index nu T", range(13), NU[::-1], NU[::-1] + 1)
    assert len(read_table(source, x="Hz", unit="K").nu) == 13


@pytest.mark.parametrize("name", ["var", "variance", "dz", "width"])
@pytest.mark.parametrize("other", ["note", "f", "x_HI", "weight", "z_err"])
@pytest.mark.parametrize("values", [MK, 1000 - MK], ids=["negative", "positive"])
def test_a_name_alone_does_not_set_the_spectrum_aside(name, other, values):
    with pytest.warns(JboostWarning, match=f"'{name}'.*y_column="):
        table = read_table(text(f"z {name} {other}", Z, values, np.full(13, 0.5)), unit="K")
    np.testing.assert_allclose(table.t_ant, values)
    assert table.sigma is None


@pytest.mark.parametrize("name", ["var", "dz"])
def test_such_a_spectrum_may_follow_the_rows_numbers(name):
    with pytest.warns(JboostWarning, match=f"'{name}' is named like"):
        assert_is_the_table(read_table(text(f"index z {name}", range(13), Z, MK), unit="mK"))


@pytest.mark.parametrize("name", ["var", "dz"])
def test_a_mere_hint_sets_a_column_aside_with_a_warning(name):
    with pytest.warns(JboostWarning, match=f"'{name}' is named like .* is not read"):
        assert_is_the_table(read_table(text(f"z {name} y", Z, RISING, MK), unit="mK"))


def test_a_variance_after_a_spectrum_of_any_name_gives_sigma():
    table = read_table(text("z S var", Z, MK, RISING**2), unit="K")
    np.testing.assert_allclose([table.t_ant, table.sigma], [MK, RISING])


@pytest.mark.parametrize("name", ["var", "Tb_var", "ivar"])
def test_negative_numbers_are_no_variance(name):
    with pytest.warns(JboostWarning, match=f"no errors are read from column 3 '{name}'"):
        table = read_table(text(f"z Tb {name}", Z, MK, 2 * MK), unit="mK")
    assert_is_the_table(table)
    assert table.sigma is None


@pytest.mark.parametrize(("kind", "name"), [*((kind, "time") for kind in SAVERS), ("npz", "t")])
def test_the_unit_makes_an_axis_of_the_only_column_that_can_be_one(kind, name):
    with pytest.warns(JboostWarning, match=f"'{name}' is read as one.*x_column="):
        table = read_table(packed(SAVERS[kind], **{name: NU, "Tb": MK}), x="Hz", unit="mK")
    assert_is_the_table(table)


def test_the_options_may_settle_which_other_quantity_is_the_spectrum():
    for source, options in (
        (text("nu T_k tau", NU, MK, RISING), {"x": "Hz"}),
        (text("z density", Z, MK), {}),
        (packed(np.savez, T_s=MK), {"axis": Z, "x": "z"}),
    ):
        with pytest.warns(JboostWarning, match="named as another quantity.*y_column="):
            assert_is_the_table(read_table(source, unit="mK", **options))


def test_a_column_after_the_spectrum_is_not_made_the_axis():
    with pytest.raises(JboostError, match="no column is named as an axis"):
        read_table(text("index Tb time", range(13), MK, RISING), y_column="Tb", x="Hz", unit="mK")
