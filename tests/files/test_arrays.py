"""Tables in .npy, .npz, FITS and ECSV."""

import io
import zipfile

import numpy as np
import pytest
from astropy import table as astropy_table
from astropy import units as u
from astropy.io import fits

from jboost import JboostError, JboostWarning, read_table

MHZ = np.arange(50.0, 62.0)
MK = np.array([3.0, -1, 4, -1, 5, -9, 2, -6, 5, -3, 5, -8])
UNITS = {"x": "MHz", "unit": "mK"}


def assert_is_the_table(table):
    np.testing.assert_allclose(table.nu, MHZ * 1e6, rtol=1e-15)
    np.testing.assert_allclose(table.t_ant, MK / 1e3, rtol=1e-15)


def packed(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("dtype", ["f8", ">f4", "f2", "i2"])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(
    "save", [np.save, np.savez_compressed, lambda f, a: fits.writeto(f, a.astype(float))]
)
def test_a_matrix_lies_in_columns_or_in_rows(save, axis, dtype):
    matrix = np.asfortranarray(np.stack([MHZ, MK], axis).astype(dtype))
    assert_is_the_table(read_table(packed(save, matrix), **UNITS))


def test_a_large_matrix_lies_along_its_ordered_side():
    matrix = np.vstack([MHZ, np.random.default_rng(0).normal(size=(40, 12))])
    for array in (matrix, matrix.T):
        table = read_table(packed(np.save, array), x="Hz", unit="K", y_column="all")
        np.testing.assert_array_equal(table.t_ant, matrix[1:])


def test_many_short_tables_in_rows_are_not_taken_for_one_unsorted_table():
    matrix = np.vstack([MHZ, np.random.default_rng(0).uniform(1, 2, size=(400, 12))])
    with pytest.raises(JboostError, match='layout="rows"'):
        read_table(packed(np.save, matrix), **UNITS)


def test_a_matrix_that_could_lie_either_way_needs_the_option():
    matrix = np.add.outer(np.arange(1.0, 11), 100 * np.arange(12))
    with pytest.raises(JboostError, match='layout="rows"'):
        read_table(packed(np.save, matrix), **UNITS)
    assert read_table(packed(np.save, matrix), layout="rows", **UNITS).nu.size == 12
    assert read_table(packed(np.save, matrix), layout="columns", **UNITS).nu.size == 10


def test_named_arrays_are_columns():
    assert_is_the_table(read_table(packed(np.savez, seed=7, T_mK=MK, freq_MHz=MHZ, note="a")))
    assert_is_the_table(read_table(packed(np.savez, MHZ, MK), **UNITS))
    records = np.rec.fromarrays([MK, MHZ], names="T,nu")
    assert_is_the_table(read_table(packed(np.save, records), **UNITS))


def test_a_named_matrix_beside_its_axis_is_a_batch():
    batch = np.outer([1, 2, 3], MK)
    for signals in (batch, batch.T):
        source = packed(np.savez, parameters=np.ones(3), z=MHZ, signals=signals)
        np.testing.assert_array_equal(read_table(source, unit="K", y_column="signals").t_ant, batch)


@pytest.mark.parametrize("name", ["t.fits", "t.ecsv", "t.fits.gz"])
def test_astropy_tables_give_their_units(tmp_path, name):
    columns = {"id": list("abcdefghijkl"), "NU": MHZ * u.MHz, "T": MK * u.mK, "ERR": abs(MK) * u.uK}
    astropy_table.QTable(columns).write(tmp_path / name)
    table = read_table(tmp_path / name)
    assert_is_the_table(table)
    np.testing.assert_allclose(table.sigma, abs(MK) / 1e6)


@pytest.mark.parametrize("name", ["t.fits", "t.ecsv"])
def test_masked_cells_are_missing(tmp_path, name):
    masked = astropy_table.MaskedColumn(MK.astype(int), mask=MHZ == 52, fill_value=77)
    astropy_table.Table({"nu": MHZ, "T": masked}).write(tmp_path / name)
    with pytest.warns(JboostWarning, match="1 of 12 rows for a missing value, first row 3"):
        assert read_table(tmp_path / name, **UNITS).nu.size == 11


def test_a_fits_extension_is_chosen_by_name_or_number(tmp_path):
    def one_row(name, values):
        columns = [
            fits.Column("FREQ", "12D", "MHz", array=[MHZ]),
            fits.Column("T", "12D", "mK", array=[values]),
        ]
        return fits.BinTableHDU.from_columns(columns, name=name)

    path = tmp_path / "t.fits"
    fits.HDUList([fits.PrimaryHDU(), one_row("A", -MK), one_row("B", MK)]).writeto(path)
    for hdu in (2, "2", "b"):
        assert_is_the_table(read_table(path, hdu=hdu))
    with pytest.raises(JboostError, match="among 1 'A', 2 'B'"):
        read_table(path, hdu=0)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(save):
    with pytest.raises(JboostError, match="pickled"):
        read_table(packed(save, np.array([Tripwire()])), **UNITS)


@pytest.mark.parametrize(
    "array", [MK, np.ones((3, 3, 3)), np.ones((12, 2), complex), np.ones((0, 2)), np.array("a")]
)
def test_an_array_that_is_no_table_is_described(array):
    with pytest.raises(JboostError, match="no table, only arrays of shape"):
        read_table(packed(np.save, array), **UNITS)


def test_a_size_that_a_header_only_claims_is_not_allocated():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    with pytest.raises(JboostError, match="damaged"):
        read_table(packed(np.lib.format.write_array_header_1_0, header), **UNITS)
    content = packed(fits.writeto, np.ones((12, 2))).read()
    claim = content.replace(b"NAXIS2  =                   12", b"NAXIS2  =         999999999999")
    with pytest.raises(JboostError, match="cut short"):
        read_table(io.BytesIO(claim), **UNITS)


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(JboostError, match="spreadsheet"):
        read_table(tmp_path / "t.xlsx")
