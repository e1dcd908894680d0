"""Rules that few files meet, each against an answer of its own."""

import io

import astropy.table
import numpy as np
import pytest
from astropy.io import fits
from files.samples import MK, MODELS, Z, assert_is_the_table, hdf5, image, packed, text

from jboost import JboostError, JboostWarning, read_table
from jboost._io.reading.tables import TableFile, read_transmission

same = np.testing.assert_allclose


def test_the_limit_on_size_is_for_all_the_arrays_read_and_the_chosen_one_comes_first(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("jboost._io.files.MAX_FILE_BYTES", 2**20)
    models = np.tile(MK, (6000, 1))  # 0.6 MiB
    hdf5(path := tmp_path / "sets.h5", z=Z, a=models, b=2 * models)
    same(read_table(path, unit="K", y_column="b", models=1).t_ant, 2 * MK)
    with pytest.raises(JboostError, match="past the limit"):
        read_table(path, unit="K", y_column=["a", "b"])


def test_a_pc_matrix_comes_before_a_cd_matrix():
    same(np.diff(read_table(image(MK, PC1_1=2.0, CDELT1=0.5, CD1_1=3.0)).nu), 1e6)


def test_a_compressed_image_is_named():
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(MODELS)])
    with pytest.raises(JboostError, match="tile-compressed"):
        read_table(packed(hdus.writeto), axis=Z, x="z", unit="mK")


def test_errors_in_another_kind_of_unit_are_about_the_included_blackbody():
    source = text("nu[GHz] T[K] err[K_th]", [300, 400], [30, 30], [0.1, 0.1])
    x = 6.62607015e-34 * np.array([3e11, 4e11]) / (1.380649e-23 * 10)
    same(read_table(source, includes_cmb=10).sigma, 0.1 * x**2 * np.exp(x) / np.expm1(x) ** 2)


def test_errors_in_dex():
    table = read_table(text("z log10(T/K) err[dex]", [10, 11], [1, 2], [0.1, 0.1]))
    same(table.sigma, np.log(10) * np.array([1, 10]))


def test_spectra_are_batched_by_the_rows_that_they_and_their_errors_have():
    errors = np.where(Z == 8, np.nan, 1)
    source = text("z A A_err B B_err C C_err", Z, MK, Z, MK, errors, MK, Z)
    assert TableFile(source, unit="mK", y_column="all").alike() == [[0, 2], [1]]


def test_a_bandpass_may_start_at_zero():
    nu, tau = read_transmission(io.StringIO("0 0\n90 0.5\n100 1\n"), "GHz", None)
    same([nu, tau], [[9e10, 1e11], [0.5, 1]])


def test_a_model_that_is_only_near_the_axis_is_kept():
    table = read_table(packed(np.save, np.c_[1.01 * Z, MK]), axis=Z, x="z", unit="K")
    same(table.t_ant, [1.01 * Z, MK])


def test_a_mask_that_astropy_stores_beside_its_column():
    table = astropy.table.Table({"z": Z, "T": astropy.table.MaskedColumn(MK, mask=Z == 8)})
    source = packed(table.write, format="fits", serialize_method="data_mask")
    with pytest.warns(JboostWarning, match="first row 2"):
        assert_is_the_table(read_table(source, unit="mK"), Z != 8)
