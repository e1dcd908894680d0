"""One small table, and a training set made of it, in every format."""

import io
import warnings

import astropy.table
import h5py
import numpy as np
from astropy import units as u
from astropy.io import fits
from scipy.io import savemat

Z = np.linspace(6, 30, 13)
NU = 1420.405751768e6 / (1 + Z)
MK = np.round(-100 * np.exp(-(((Z - 17) / 4) ** 2)), 3)
MODELS = np.linspace(1, 2, 20)[:, None] * MK


def assert_is_the_table(table, rows=slice(None)):
    np.testing.assert_allclose(table.nu, NU[rows], rtol=1e-14)
    np.testing.assert_allclose(table.t_ant, MK[rows] / 1e3, rtol=1e-14)


def packed(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return io.BytesIO(stream.getvalue())


def text(header, *columns):
    rows = (" ".join(map(str, row)) for row in zip(*columns, strict=True))
    return io.StringIO("\n".join([header, *rows, ""]))


def hdf5(stream, **arrays):
    with h5py.File(stream, "w") as file:
        file.update(arrays)


def matlab_7_3(stream, **arrays):
    """HDF5 behind a header of 512 bytes, with every array a matrix in Fortran's order."""
    with h5py.File(stream, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            data = file.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip")
            data.attrs["MATLAB_class"] = np.bytes_("char" if data.dtype == "u2" else "double")
    stream.seek(0)
    stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _matlab(stream, arrays, **how):
    savemat(stream, arrays, **how)
    if how.get("format") != "4":
        stream.seek(0)
        stream.write(b"MATLAB 5.0 MAT-file".ljust(116))  # in place of today's date


NAMED_ARRAYS = {
    "npz": np.savez,
    "hdf5": hdf5,
    "mat4": lambda stream, **arrays: _matlab(stream, arrays, format="4"),
    "mat5": lambda stream, **arrays: _matlab(stream, arrays),
    "mat7": lambda stream, **arrays: _matlab(stream, arrays, do_compression=True),
    "mat7.3": matlab_7_3,
}
CATALOGUES = {
    "mrt": {"format": "ascii.mrt"},
    "ipac": {"format": "ascii.ipac"},
    "votable": {"format": "votable"},
    "binary votable": {"format": "votable", "tabledata_format": "binary2"},
    "astropy hdf5": {"format": "hdf5", "path": "group/table", "serialize_meta": True},
}


def catalogue(kind):
    """Names, a redshift, a temperature with a null in its second row, and errors of 5 µK."""
    columns = {
        "name": list("abcdefghijklm"),
        "z": Z,
        "Tb": astropy.table.MaskedColumn(MK, mask=Z == 8, unit="mK"),
        "e_Tb": np.full(13, 5.0) * u.uK,
    }
    table, how = astropy.table.Table(columns), CATALOGUES[kind]
    stream = io.StringIO() if how["format"].startswith("ascii") else io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if how["format"] == "hdf5":
            with h5py.File(stream, "w") as file:
                table.write(file, **how)
        else:
            table.write(stream, **how)
    content = stream.getvalue()
    return content.encode() if isinstance(content, str) else content


def image(values, **cards):
    """A FITS image whose first axis runs from 50 MHz in steps of 1 MHz, unless `cards` differ."""
    axis = {"CTYPE1": "FREQ", "CUNIT1": "MHz", "CRVAL1": 52.0, "CDELT1": 1.0, "CRPIX1": 3.0}
    return packed(fits.writeto, values, fits.Header(axis | {"BUNIT": "mK"} | cards))
