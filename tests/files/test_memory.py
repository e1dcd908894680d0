"""A table in memory gives what the same table in a file does."""

import io
import subprocess
import sys
import warnings

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from files.samples import MK, MODELS, NU, Z, assert_is_the_table, hdf5, packed

import jboost
from jboost import JboostError, JboostWarning, read_table

UNITS = {"x": "z", "unit": "mK"}
FRAME = pandas.DataFrame({"z": Z, "Tb [mK]": MK})
GAP = Z == 8

WITH_UNITS = {
    "frame": FRAME,
    "frame of text": FRAME.astype(str),
    "nullable frame": FRAME.convert_dtypes(),
    "frame with its axis as index": FRAME.set_index("z"),
    "frame with a shuffled index": FRAME.set_axis(range(26, 0, -2)),
    "frame with names and dates": FRAME.assign(read="a", day=pandas.Timestamp("2024-01-01")),
    "frame with two lines of header": pandas.DataFrame({("nu", "Hz"): NU, ("T", "mK"): MK}),
    "series": FRAME.set_index("z")["Tb [mK]"],
    "Table": Table([Z, MK], names=["z", "Tb"], units=[None, "mK"]),
    "QTable": QTable({"when": Time(Z + 5e4, format="mjd"), "Tb": MK * u.mK, "nu": NU * u.Hz}),
    "FITS rows": fits.table_to_hdu(QTable({"z": Z, "Tb": MK * u.mK})).data,
    "dict": {"Tb": MK * u.mK, "z": Z, "seed": 7, "title": "run", "nothing": None},
    "dict of lists": {"z": Z.tolist(), "Tb": [t * u.mK for t in MK]},
    "dict of series": FRAME.to_dict("series"),
    "dict of JAX arrays": {"z": jnp.asarray(Z), "T_mK": jnp.asarray(MK)},
    "nested dict": {"inputs": {"z": Z}, "outputs": {"T_mK": MK}},
    "records": FRAME.to_records(index=False),
}
BARE = {
    "array": np.c_[Z, MK],
    "array in rows": np.stack([Z, MK]),
    "JAX array": jnp.c_[Z, MK],
    "list of rows": np.c_[Z, MK].tolist(),
    "tuple of columns": (Z, MK),
    "frame": pandas.DataFrame(np.c_[Z, MK]),
    "frame in rows": pandas.DataFrame([Z, MK]),
    "frame with an unnamed axis": pandas.DataFrame({"Tb": MK}, index=Z),
}


@pytest.mark.parametrize("name", WITH_UNITS)
def test_names_and_units_count(name):
    assert_is_the_table(read_table(WITH_UNITS[name]))


@pytest.mark.parametrize("name", BARE)
def test_bare_numbers_need_their_units(name):
    assert_is_the_table(read_table(BARE[name], **UNITS))
    with pytest.raises(JboostError, match="nothing gives the unit"):
        read_table(BARE[name])


@pytest.mark.parametrize(
    "source",
    [
        FRAME.mask(np.c_[0 * GAP, GAP] == 1),
        FRAME.convert_dtypes().mask(np.c_[GAP, 0 * GAP] == 1),
        Table({"z": Z, "Tb": MaskedColumn(MK, mask=GAP, unit="mK")}),
        QTable({"z": Z, "Tb": Masked(MK * u.mK, mask=GAP)}),
        {"z": Z, "Tb": Masked(MK * u.mK, mask=GAP)},
        {"z": np.ma.array(Z, mask=GAP), "Tb": MK},
        Table({"z": Z, "Tb": np.where(GAP, None, MK)}),
        {"z": Z, "Tb": [None if gap else t for gap, t in zip(GAP, MK, strict=True)]},
        {"z": Z, "Tb": list(np.ma.array(MK, mask=GAP))},
        np.ma.array(np.c_[Z, MK], mask=np.c_[0 * GAP, GAP]),
        [Z, np.ma.array(MK, mask=GAP)],
    ],
)
def test_a_masked_cell_is_missing(source):
    with pytest.warns(JboostWarning, match="1 of 13 rows for a missing value, first row 2"):
        assert_is_the_table(read_table(source, **UNITS), ~GAP)


def outcome(source, **options):
    """What is read and said, with a file's lines as rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = [
                np.asarray(leaf).tolist() for leaf in jax.tree.leaves(read_table(source, **options))
            ]
        except JboostError as error:
            found = str(error)
    return found, [str(warning.message).partition(", first")[0] for warning in caught]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unit": "mK"},
        {"unit": "K", "y_column": "all"},
        {"y_column": "absent"},
        {"y_column": 3, "unit": "mK", "missing": -93.941},
        {"axis": "z", "unit": "mK", "models": 2},
    ],
)
def test_options_warnings_and_errors_are_a_file_s(options):
    columns = {"z": Z, "Tb [mK]": MK, "T_2": MK, "x_HI": Z / 31, "flag": 1 * GAP}
    frame = pandas.DataFrame(columns)
    assert outcome(frame, **options) == outcome(io.StringIO(frame.to_csv(index=False)), **options)
    assert outcome(columns, **options) == outcome(packed(np.savez, **columns), **options)


@pytest.mark.parametrize("models", [MODELS * u.mK, list(MODELS * u.mK), {"signals": MODELS * u.mK}])
def test_a_training_set_takes_its_axis_apart(models):
    table = read_table(models, axis=(NU * u.Hz).to(u.cm, u.spectral()))
    np.testing.assert_allclose(table.nu, NU)
    np.testing.assert_allclose(table.t_ant, MODELS / 1e3)
    assert table._axis().unit == "cm"


def test_a_frame_s_text_may_have_decimal_commas():
    frame = FRAME.map(lambda number: str(number).replace(".", ","))
    assert_is_the_table(read_table(frame, decimal="comma"))


def test_a_frame_of_models_may_have_its_axis_for_a_header():
    frame = pandas.DataFrame(MODELS, columns=Z)
    np.testing.assert_allclose(read_table(frame, axis=frame.columns, **UNITS).t_ant, MODELS / 1e3)


def test_what_h5py_and_numpy_have_opened():
    assert_is_the_table(read_table(np.load(packed(np.savez, z=Z, T_mK=MK))))
    with h5py.File(packed(hdf5, **{"a/z": Z, "a/Tb": MK}), "r+") as file:
        file["a/Tb"].attrs["units"] = "mK"
        for source, options in ((file, {}), (file["a"], {}), (file["a/Tb"], {"axis": Z, "x": "z"})):
            assert_is_the_table(read_table(source, **options))
    with pytest.raises(JboostError, match="has been closed"):
        read_table(file)


def test_the_source_is_neither_changed_nor_shared():
    array = np.c_[NU, MK][::-1].copy()
    table = read_table(array, x="Hz", unit="K")
    np.testing.assert_array_equal(array, np.c_[NU, MK][::-1])
    array[:] = 0
    np.testing.assert_array_equal(table.t_ant, MK[::-1])


def closed():
    stream = io.StringIO("1 2")
    stream.close()
    return stream


@pytest.mark.parametrize(
    ("source", "message"),
    [
        *((each, "cannot read a table from") for each in (None, 3, b"1 2", {1}, object(), Table)),
        (jboost.Table(NU, MK), "cannot read a table from a Table"),
        (fits.HDUList(), "cannot read a table from a HDUList"),
        (closed(), "closed file"),
        *((each, "no table") for each in ({}, [], Table(), MK, {"z": Z, "Tb": MK[1:]})),
        (np.ones((3, 3, 3)), "no table"),
        (np.c_[Z, MK] * 1j, "no table"),
        (np.array([["1", "a"]] * 3), "'a', which is no number"),
        ([[1, 2], [3]], "ragged"),
        (np.c_[Z, MK] * u.mK, "cannot hold both"),
        (pandas.DataFrame(), "empty"),
        (FRAME["Tb [mK]"], "rename_axis"),
        (pandas.DataFrame({"z": Z, "Tb": np.where(Z == 16, "oops", MK)}), "row 6 has 'oops'"),
    ],
)
def test_anything_else_is_refused(source, message):
    with pytest.raises(JboostError, match=message):
        read_table(source, **UNITS)


def test_a_traced_array_is_refused():
    with pytest.raises(JboostError, match="outside jit"):
        jax.make_jaxpr(lambda t: read_table({"z": Z, "Tb": t}, **UNITS))(MK)


@pytest.mark.slow
def test_neither_pandas_nor_astropy_is_needed_for_arrays():
    program = (
        "import sys, jax; jax.config.update('jax_enable_x64', True)\n"
        "sys.modules['pandas'] = sys.modules['astropy'] = None\n"
        "import jboost; jboost.read_table({'z': [9, 10], 'T_mK': [1, 2]})"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
