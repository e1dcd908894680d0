"""HDF5, MATLAB, journals' and archives' tables, and what FITS headers state."""

import errno
import io
import struct
import sys
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from astropy.io import fits
from files.samples import (
    CATALOGUES,
    MK,
    MODELS,
    NAMED_ARRAYS,
    Z,
    assert_is_the_table,
    catalogue,
    hdf5,
    image,
    matlab_7_3,
    packed,
)

from jboost import JboostError, JboostWarning, read_table

C = 299792458.0
STEPS = np.arange(13)


@pytest.mark.parametrize("kind", NAMED_ARRAYS)
def test_named_arrays_are_columns(kind):
    source = packed(NAMED_ARRAYS[kind], seed=np.array([7.0]), T_mK=MK, z=Z.astype("i2"))
    assert_is_the_table(read_table(source))


@pytest.mark.parametrize("kind", CATALOGUES)
def test_a_catalogue_gives_its_units_nulls_and_errors(kind):
    with pytest.warns(JboostWarning, match="1 of 13 rows for a missing value, first row 2"):
        table = read_table(io.BytesIO(catalogue(kind)))
    assert_is_the_table(table, Z != 8)
    np.testing.assert_allclose(table.sigma, 5e-6)


def test_a_journal_s_own_null_and_logarithm():
    rule = "-" * 80
    lines = ["Title: A spectrum", "=" * 80, "Byte-by-byte Description of file: t.txt", rule]
    lines += ["   Bytes Format Units  Label  Explanations", rule]
    lines += ["   1-  3 F3.1   [GHz]  logNu  Frequency", "   5-  9 F5.1   mK     T  ?=-99.0 Sky"]
    lines += [rule, "0.0   4.5", "1.0 -99.0", "2.0  -1.5", ""]
    with pytest.warns(JboostWarning, match="1 of 3 rows"):
        table = read_table(io.StringIO("\n".join(lines)))
    np.testing.assert_allclose([table.nu, table.t_ant], [[1e9, 1e11], [4.5e-3, -1.5e-3]])


def test_an_ipac_row_that_would_lose_digits_is_refused():
    table = "|   nu|     T|\n| real|  real|\n|  MHz|     K|\n  50.0    1.5\n  60.0-1234.5\n"
    with pytest.raises(JboostError, match="line 5 of the IPAC table"):
        read_table(io.StringIO(table))


def test_hdf5_groups_and_unit_attributes():
    stream = packed(hdf5, **{"a/z": Z, "a/T": -MK, "b/z": Z, "b/deep/T": MK})
    with h5py.File(stream, "r+") as file:
        file["b/deep/T"].attrs["units"] = "mK"
    with pytest.raises(JboostError, match="hdu= among 'a', 'b'"):
        read_table(io.BytesIO(stream.getvalue()))
    for choice in ({"hdu": "b"}, {"y_column": "/b/deep/T"}):
        assert_is_the_table(read_table(io.BytesIO(stream.getvalue()), **choice))


def test_matlab_s_structs_are_groups_and_its_text_is_no_column():
    struct = {"z": Z, "note": "thirteen long", "cells": np.array([1, "a"], object), "T_mK": MK}
    assert_is_the_table(read_table(packed(NAMED_ARRAYS["mat7"], run=struct), hdu="run"))
    letters = np.full(13, 65, "u2")
    assert_is_the_table(read_table(packed(matlab_7_3, a=letters, b=MK, z=Z), unit="mK"))


def test_without_h5py_the_error_says_how_to_get_it(monkeypatch):
    source = packed(hdf5, z=Z, T_mK=MK)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(JboostError, match="`pip install h5py`"):
        read_table(source)


@pytest.mark.parametrize(
    ("cards", "nu"),
    [
        ({}, 5e7 + 1e6 * STEPS),
        ({"CD1_1": -2.0}, 5.6e7 - 2e6 * STEPS),
        ({"CTYPE1": "WAVE", "CUNIT1": "um"}, C / (50e-6 + 1e-6 * STEPS)),
        ({"CTYPE1": "FREQ-LOG"}, 52e6 * np.exp((STEPS - 2) / 52)),
        ({"CTYPE1": "VRAD", "CUNIT1": "km/s", "RESTFRQ": 1e9}, 1e9 * (1 - (50 + STEPS) * 1e3 / C)),
    ],
)
def test_an_image_s_spectral_axis(cards, nu):
    for values in (MK, MODELS, MODELS[:13]):
        table = read_table(image(values, **cards))
        np.testing.assert_allclose(table.nu, nu, rtol=1e-12)
        np.testing.assert_allclose(table.t_ant, values / 1e3)


def test_a_cube_has_a_spectrum_in_each_pixel():
    cards = {"CTYPE1": "X", "CTYPE3": "FREQ", "CUNIT3": "GHz", "CRVAL3": 1.0, "CRPIX3": 1.0}
    table = read_table(image(MODELS.T.reshape(13, 4, 5), **cards))
    np.testing.assert_allclose(table.nu, 1e9 + 1e9 * STEPS)
    np.testing.assert_allclose(table.t_ant, MODELS / 1e3)


@pytest.mark.parametrize(
    ("kind", "forms", "null"),
    [(fits.BinTableHDU, "DI", -99), (fits.TableHDU, ["F6.1", "I5"], "-99")],
)
def test_a_null_is_the_number_as_stored_before_scaling(kind, forms, null):
    columns = [
        fits.Column("FREQ", forms[0], "MHz", array=[60.0, 70, 80]),
        fits.Column("T", forms[1], "mK", null=null, array=np.array([10, -99, -1000], "i2")),
    ]
    content, end = packed(kind.from_columns(columns).writeto).read(), b"END".ljust(80)
    cards = (fits.Card("TSCAL2", 0.1).image + fits.Card("TZERO2", 1.0).image).encode()
    at = content.index(end, 2880)
    with pytest.warns(JboostWarning, match="first row 2"):
        table = read_table(io.BytesIO(content[:at] + cards + end + content[at + 240 :]))
    np.testing.assert_allclose(table.t_ant, [2e-3, -99e-3])


@pytest.mark.parametrize("link", ["external", "virtual", "raw"])
def test_hdf5_s_links_to_other_files_are_not_followed(tmp_path, link):
    hdf5(tmp_path / "other.h5", T=MK)
    MK.tofile(tmp_path / "other.raw")
    with h5py.File(tmp_path / "t.h5", "w") as file:
        if link == "external":
            file["T"] = h5py.ExternalLink(tmp_path / "other.h5", "T")
        elif link == "raw":
            file.create_dataset("T", (13,), "f8", external=tmp_path / "other.raw")
        else:
            layout = h5py.VirtualLayout((13,), "f8")
            layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "T", (13,))
            file.create_virtual_dataset("T", layout)
    with pytest.raises(JboostError, match="links to other files are never followed"):
        read_table(tmp_path / "t.h5", axis=Z, x="z", unit="mK")


def votable(data, table="", field="", doctype=""):
    fields = f'<FIELD name="z" datatype="double"/><FIELD name="T" datatype="double" {field}/>'
    body = f"<RESOURCE><TABLE {table}>{fields}<DATA>{data}</DATA></TABLE></RESOURCE>"
    return io.StringIO(f'<?xml version="1.0"?>{doctype}<VOTABLE version="1.3">{body}</VOTABLE>')


def test_a_votable_s_links_are_not_followed(saved):
    other = saved(np.c_[Z, MK].astype(">f8").tobytes()).as_uri()
    with pytest.raises(JboostError, match="links are never followed"):
        read_table(votable(f'<BINARY><STREAM href="{other}"/></BINARY>'), unit="mK")
    with pytest.raises(JboostError, match="entities"):
        read_table(votable("&e;", doctype=f'<!DOCTYPE v [<!ENTITY e SYSTEM "{other}">]>'))


def empty_hdf5(stream, shape, **how):
    with h5py.File(stream, "w") as file:
        file.create_dataset("z", shape[:1], "f8")
        file.create_dataset("T", shape, "f8", **how)


def matlab_that_claims(size):
    variable = zlib.compress(struct.pack("<II", 14, size) + bytes(64))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    return io.BytesIO(header + struct.pack("<II", 15, len(variable)) + variable)


def mrt_of_nulls(columns, rows):
    rule = "-" * 80 + "\n"
    described = "".join(f" {n:5}-{n:5} I1 --- c{n} ? none\n" for n in range(1, columns + 1))
    head = f"Byte-by-byte Description of file: t\n{rule} Bytes Format Units Label Explanations\n"
    return io.StringIO(head + rule + described + rule + "1\n" * rows)


ROW = "<TABLEDATA><TR><TD>1</TD><TD/></TR></TABLEDATA>"
CLAIMS = {
    "hdf5 rows": lambda: packed(empty_hdf5, (10**8,)),
    "hdf5 size": lambda: packed(empty_hdf5, (10**6, 10**7)),
    "hdf5 chunk": lambda: packed(empty_hdf5, (9,), chunks=(2**28,), maxshape=(None,)),
    "mat4": lambda: io.BytesIO(struct.pack("<5i", 0, 10**5, 10**4, 0, 2) + b"T\0" + bytes(80)),
    "mat7": lambda: matlab_that_claims(2**31),
    "votable rows": lambda: votable(ROW, table='nrows="1000000000"'),
    "votable cells": lambda: votable(ROW, field='arraysize="100000x10000"'),
    "mrt": lambda: mrt_of_nulls(2000, 10**5),
    "ipac": lambda: io.StringIO("|a" * 2000 + "|\n" + "|i" * 2000 + "|\n" + " 1\n" * 10**5),
    "ecsv": lambda: io.StringIO(
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: z, datatype: float64}\n"
        "# - {name: T, datatype: string, subtype: 'float64[200000000]'}\nz T\n1 \"\"\n"
    ),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_size_that_a_file_only_claims_is_not_allocated(name):
    source = CLAIMS[name]()
    tracemalloc.start()
    try:
        with pytest.raises(JboostError, match=r"thin it|damaged"):
            read_table(source, x="z", unit="K")
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_hdf5_file_that_is_open(tmp_path, mode, locking):
    hdf5(path := tmp_path / "t.h5", z=Z, T_mK=MK)
    with h5py.File(path, mode, locking=locking) as file:
        assert_is_the_table(read_table(path))
        np.testing.assert_array_equal(file["z"], Z)


def test_an_hdf5_file_that_is_still_being_written(tmp_path):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file.update({"z": Z, "T_mK": MK})
        assert_is_the_table(read_table(path))


def test_an_hdf5_file_that_the_library_cannot_lock(tmp_path, monkeypatch):
    hdf5(path := tmp_path / "t.h5", z=Z, T_mK=MK)
    opened = h5py.File

    def without_locks(source, *arguments, **keywords):
        if not hasattr(source, "read"):
            raise OSError(errno.ENOLCK, "unable to lock file")
        return opened(source, *arguments, **keywords)

    monkeypatch.setattr(h5py, "File", without_locks)
    assert_is_the_table(read_table(path))


@pytest.mark.parametrize("size", [512, 8192, 2**20])
def test_an_hdf5_file_behind_a_user_block(tmp_path, size):
    with h5py.File(path := tmp_path / "t.h5", "w", userblock_size=size) as file:
        file.update({"z": Z, "T_mK": MK})
    with open(path, "r+b") as stream:
        stream.write(b"# Run 7\n1 2\n3 4\n")
    assert_is_the_table(read_table(path))
    assert_is_the_table(read_table(io.BytesIO(path.read_bytes())))
