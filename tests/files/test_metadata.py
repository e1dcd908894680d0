"""What a file says of its numbers is applied, or refused by name, and may be said again."""

import io
import itertools
import warnings

import astropy.table
import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from files.samples import MK, MODELS, NU, Z, assert_is_the_table, hdf5, image, packed, text

from jboost import JboostError, JboostWarning, read_table

C, STEPS = 299792458.0, np.arange(13)
MHZ = 50.0 + STEPS
same = np.testing.assert_allclose


def written(kind, columns):
    """`columns` maps each name to its values and unit. Some formats have units in names."""
    named = {f"{name} [{unit}]": values for name, (values, unit) in columns.items()}
    if kind == "csv":
        return (
            text(" ".join(name.replace(" [", "[") for name in named), *named.values())
            .read()
            .encode()
        )
    if kind == "npz":
        return packed(np.savez, **named).read()
    if kind == "npy":
        with warnings.catch_warnings(action="ignore"):  # that names outside Latin-1 need version 3
            return packed(np.save, np.rec.fromarrays([*named.values()], names=[*named])).read()
    stream = io.BytesIO()
    if kind == "hdf5":
        with h5py.File(stream, "w") as file:
            for name, (values, unit) in columns.items():
                file.create_dataset(name, data=values).attrs["units"] = unit
        return stream.getvalue()
    table = astropy.table.Table({name: v * u.Unit(unit) for name, (v, unit) in columns.items()})
    stream = io.StringIO() if kind.startswith("ascii") else stream
    with warnings.catch_warnings(action="ignore"):
        table.write(stream, format=kind)
    return stream.getvalue().encode() if kind.startswith("ascii") else stream.getvalue()


KINDS = ["csv", "npz", "npy", "hdf5", "fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt"]


def assert_repeats_change_nothing(content, **repeats):
    plain = read_table(io.BytesIO(content))
    subsets = [*itertools.combinations(repeats, 1), *itertools.combinations(repeats, 2), repeats]
    for keys in subsets:
        table = read_table(io.BytesIO(content), **{key: repeats[key] for key in keys})
        same([table.nu, table.t_ant], [plain.nu, plain.t_ant], rtol=1e-14, err_msg=str(keys))
        np.testing.assert_array_equal(table.sigma, plain.sigma)
    return plain


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("x", "name", "unit"), [("MHz", "T", "mK"), ("cm", "T_th", "uK")])
def test_an_option_that_repeats_a_table_changes_nothing(kind, x, name, unit):
    columns = {"err": (abs(MK), "K"), name: (MK, unit), "band": (MHZ, x)}
    plain = assert_repeats_change_nothing(
        written(kind, columns),
        **{"x": x, "unit": unit, "sigma_unit": "K", "layout": "columns", "decimal": "point"},
        **{"x_column": "band", "y_column": name, "sigma_column": "err"},
    )
    same(plain.nu, (MHZ * u.Unit(x)).to_value("Hz", u.spectral()))


@pytest.mark.parametrize(
    ("header", "base"),
    [
        ("log10(nu/MHz) log10(T/K)", 10),
        ("lognu[MHz] logT[K]", 10),
        ("nu[log10(MHz)] T[dex(K)]", 10),
        ("ln(nu)[MHz] ln(T/K)", np.e),
    ],
)
def test_a_logarithm_in_a_heading_holds_whether_or_not_the_option_repeats_it(header, base):
    content = text(header, Z / 10, MK / 100).read().encode()
    name = "ln" if base == np.e else "log10"
    for x, unit in (("MHz", "K"), (f"{name}(MHz)", f"{name}(K)")):
        plain = assert_repeats_change_nothing(content, x=x, unit=unit)
    same([plain.nu, plain.t_ant], [1e6 * base ** (Z / 10), base ** (MK / 100)])


LOG = {"CRVAL1": 3.6, "CDELT1": 1e-3, "CRPIX1": 1.0, "DC-FLAG": 1}
LOG_HZ = C * 1e10 / 10 ** (3.6 + 1e-3 * STEPS)
IRAF = {
    "CTYPE1": "LINEAR",
    "CUNIT1": "",
    "WAT1_001": "wtype=linear label=Wavelength units=angstroms",
}
VELOCITY = {"CUNIT1": "km/s", "RESTFRQ": 1e9}
AXES = [
    ({}, "MHz", MHZ * 1e6),
    ({}, "Hz", MHZ * 1e6),
    ({"CTYPE1": "Frequency", "CUNIT1": "GHz"}, "GHz", MHZ * 1e9),
    ({"CTYPE1": "FREQ-LSR", "CUNIT1": "MHZ"}, "MHz", MHZ * 1e6),
    ({"CTYPE1": "", "CUNIT1": "GHz"}, "GHz", MHZ * 1e9),
    ({"CTYPE1": "WAVELENGTH", "CUNIT1": "Microns"}, "um", C / MHZ * 1e6),
    ({"CTYPE1": "LAMBDA", "CUNIT1": "A"}, "Angstrom", C / MHZ * 1e10),
    ({"CTYPE1": "WAVE", "CUNIT1": "nanometers"}, "nm", C / MHZ * 1e9),
    ({"CTYPE1": "WAVN", "CUNIT1": "cm-1"}, "cm-1", C * MHZ * 100),
    ({"CTYPE1": "ENERGY", "CUNIT1": "keV"}, "keV", MHZ * 2.417989242084918e17),
    ({"CTYPE1": "REDSHIFT", "CUNIT1": ""}, "z", 1420.405751768e6 / (1 + MHZ)),
    ({"CTYPE1": "ZOPT", "CUNIT1": "", "RESTFRQ": 1e9}, "z", 1e9 / (1 + MHZ)),
    ({"CTYPE1": "VRAD"} | VELOCITY, "MHz", 1e9 * (1 - MHZ * 1e3 / C)),
    ({"CTYPE1": "VOPT", "CUNIT1": "KM/S", "RESTWAV": 0.2}, "Hz", C / 0.2 / (1 + MHZ * 1e3 / C)),
    (IRAF, "Angstrom", C / MHZ * 1e10),
    (IRAF | LOG, "Angstrom", LOG_HZ),
    ({"CTYPE1": "WAVE", "CUNIT1": "Angstrom"} | LOG, "log10(Angstrom)", LOG_HZ),
    ({"PC1_1": 2.0}, "MHz", (48 + 2 * STEPS) * 1e6),
    ({"CD2_2": 5.0, "CDELT1": 2.0}, "MHz", (48 + 2 * STEPS) * 1e6),
    ({"CD1_1": 1.0, "CD1_2": 3.0, "CRPIX2": 0.0}, "MHz", (MHZ + 3) * 1e6),
    ({"CDELT2": 0.0, "CDELT3": 0.0, "CTYPE2": "RA---SIN", "CUNIT2": "DEGREES"}, "MHz", MHZ * 1e6),
]


@pytest.mark.filterwarnings("ignore:read the unit")
@pytest.mark.parametrize(("cards", "x", "nu"), AXES)
def test_an_image_s_axis_as_observatories_write_it_and_as_an_option_repeats_it(cards, x, nu):
    content = image(MK.reshape(1, 1, 13), **cards).read()
    table = assert_repeats_change_nothing(content, x=x, unit="mK", hdu=0, layout="rows")
    same([table.nu, table.t_ant], [nu, MK / 1e3], rtol=1e-12)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "AWAV", "CUNIT1": "nm", "CRVAL1": 500.0},
        {"CTYPE1": "WAVE-F2W", "CUNIT1": "mm"},
        {"CTYPE1": "VELO", "CRVAL1": 5e4} | VELOCITY,
        {"CTYPE1": "VOPT-F2W", "CRVAL1": 5e4, "CDELT1": 1e3} | VELOCITY,
        {"CTYPE1": "FELO-HEL", "CRVAL1": 5e4, "CDELT1": 1e3} | VELOCITY,
        {"CTYPE1": "VELO-LSR", "CRVAL1": 5e4, "VELREF": 257} | VELOCITY,
    ],
)
def test_other_axes_agree_with_wcslib_s_own_translation(cards):
    with warnings.catch_warnings(action="ignore"):
        world = WCS(fits.getheader(image(MK, **cards)))
    world.wcs.sptr("FREQ-???")
    same(read_table(image(MK, **cards)).nu, world.wcs_pix2world(STEPS, 0)[0], rtol=1e-9)


def test_an_axis_that_is_looked_up_in_a_table():
    cards = {"CTYPE1": "FREQ-TAB", "CRVAL1": 3.0, "PS1_0": "WCS-TAB", "PS1_1": "NU"}
    column = fits.Column("NU", "13D", "MHz", dim="(1,13)", array=NU.reshape(1, 13, 1) / 1e6)
    hdus = fits.open(image(MK, **cards))
    hdus.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
    assert_is_the_table(assert_repeats_change_nothing(packed(hdus.writeto).read(), x="MHz"))


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ({"CTYPE1": "MULTISPE"}, "MULTISPE"),
        ({"CTYPE1": "FREQ-XYZ"}, "FREQ-XYZ"),
        ({"CTYPE1": "LAMBDA-LOG", "CUNIT1": "nm"}, "LAMBDA-LOG"),
        ({"DC-FLAG": 2}, "DC-FLAG"),
        ({"CDELT1": 0.0}, "CDELT"),
        ({"PC1_2": 0.5}, "PC1_"),
        ({"CTYPE1": "VRAD", "CUNIT1": "km/s"}, "RESTFRQ"),
    ],
)
def test_an_axis_that_is_not_read_is_named_and_the_remedy_works(cards, name):
    with pytest.raises(JboostError, match=f"{name}.*axis="):
        read_table(image(MODELS, **cards))
    same(read_table(image(MODELS, **cards), axis=Z, x="z").t_ant, MODELS / 1e3)


@pytest.mark.parametrize("kind", ["TIME", "PIXEL", "RA---SIN"])
def test_an_axis_of_another_type_is_not_spectral(kind):
    with pytest.raises(JboostError, match="axis="):
        read_table(image(MK, CTYPE1=kind, CUNIT1=""), x="MHz")


def test_repeating_an_ambiguous_unit_does_not_settle_it():
    with pytest.warns(JboostWarning, match="thermodynamic or linearised"):
        read_table(text("z T_CMB[uK]", Z, MK), unit="uK")


def test_an_option_corrects_an_image_s_unit_or_supplies_it():
    with pytest.warns(JboostWarning, match="says frequency in MHz"):
        same(read_table(image(MK), x="GHz").nu, MHZ * 1e9)
    same(read_table(image(MK, CUNIT1=""), x="MHz").nu, MHZ * 1e6)
    with pytest.warns(JboostWarning, match="no CUNIT1"):
        same(read_table(image(MK, CTYPE1="WAVE", CUNIT1="")).nu, C / MHZ)


@pytest.mark.parametrize(
    ("scale", "zero", "blank"), [(1e-6, 2725.0, -7), (1, 32768, -7), (1, 0, 0)]
)
def test_an_image_s_integers_are_scaled_in_double_precision(scale, zero, blank):
    stored = np.where(Z == 8, blank, STEPS + 1).astype("i2")
    hdus = fits.open(image(stored))
    hdus[0].header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    content = hdus[0].header.tostring().encode() + image(stored).read()[2880:]
    with pytest.warns(JboostWarning, match="first row 2"):
        table = read_table(io.BytesIO(content))
    same(table.t_ant * 1e3, ((STEPS + 1) * scale + zero)[Z != 8], rtol=1e-14)


def test_extensions_are_chosen_by_name_or_else_with_a_warning():
    def extensions(**arrays):
        header = fits.getheader(image(MK))
        hdus = [fits.ImageHDU(array, header, name) for name, array in arrays.items()]
        return packed(fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto)

    same(read_table(extensions(ERR=abs(MK), SCI=MK)).t_ant, MK / 1e3)
    with pytest.warns(JboostWarning, match="hdu= among 1 'A', 2 'B'"):
        read_table(extensions(A=MK, B=MK))


def netcdf(stored, **attributes):
    stream = packed(hdf5, z=Z, Tb=stored, nv=np.zeros(13, "f4"))
    with h5py.File(stream, "r+") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["nv"].attrs["NAME"] = np.bytes_(
            "This is a netCDF dimension but not a netCDF variable."
        )
        file["Tb"].attrs.update({"units": "K"} | attributes)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize(
    ("dtype", "odd", "attributes"),
    [
        ("i2", -99, {"_FillValue": np.int16(-99)}),
        ("i2", -32767, {}),
        (">i4", -2147483647, {}),
        ("f4", 9.9692099683868690e36, {}),
        ("f8", 9.9692099683868690e36, {"missing_value": -1.0}),
        ("f4", -999.9, {"missing_value": [-1.0, -999.9]}),
        ("f8", -999, {"missing_value": "-999"}),
        ("i2", 101, {"valid_range": np.array([0, 100], "i2")}),
        ("i2", 101, {"valid_max": 53.0}),
        ("f8", -1, {"valid_min": 0.0}),
    ],
)
def test_netcdf_s_packed_and_missing_values(dtype, odd, attributes):
    stored = np.where(Z == 8, odd, 8 * STEPS).astype(dtype)
    with pytest.warns(JboostWarning, match="1 of 13 rows for a missing value, first row 2"):
        table = read_table(netcdf(stored, scale_factor=0.5, add_offset=[3.0], **attributes))
    same(table.t_ant, (4 * STEPS + 3)[Z != 8])


def test_netcdf_s_unsigned_bytes():
    stored, ends = (20 * STEPS).astype("u1").view("i1"), np.array([0, 230], "u1").view("i1")
    with pytest.warns(JboostWarning, match="first row 13"):
        table = read_table(netcdf(stored, _Unsigned="true", valid_range=ends))
    same(table.t_ant, 20 * STEPS[:12])


def journal(columns, *rows):
    rule = "-" * 80
    head = ["Byte-by-byte Description of file: t", rule, " Bytes Format Units Label Explanations"]
    return io.StringIO("\n".join([*head, rule, *columns, rule, *rows, ""]))


def test_a_null_is_a_number_however_it_is_written():
    columns = [" 1- 3 F3.1 0.1GHz nu Frequency", " 5- 9 F5.1 10-3K T [-99/9]?=-99 Sky"]
    ipac = (
        "| nu|    T|\n|  r|    r|\n|GHz|   mK|\n|  0|  -99|\n 0.1   4.5\n 0.2 -99.0\n 0.3  -1.5\n"
    )
    for source in (journal(columns, "1.0   4.5", "2.0 -99.0", "3.0  -1.5"), io.StringIO(ipac)):
        with pytest.warns(JboostWarning, match="first row 2"):
            table = read_table(source)
        same([table.nu, table.t_ant], [[1e8, 3e8], [4.5e-3, -1.5e-3]])


def test_a_journal_s_limit_is_no_value():
    columns = [" 1- 3 F3.1 GHz nu Frequency", "    5 A1 --- l_T Limit", " 6- 8 F3.1 K T Sky"]
    with pytest.warns(JboostWarning, match="first row 2"):
        same(read_table(journal(columns, "1.0  4.5", "2.0 <3.5", "3.0  1.5")).t_ant, [4.5, 1.5])


def test_a_journal_s_columns_are_counted_in_bytes():
    columns = [" 1- 4 A4 --- Ref Source", " 6- 9 F4.1 GHz nu Frequency", "11-14 F4.1 K T Sky"]
    table = read_table(journal(columns, "Abel 11.0 24.5", "Lê  12.0 23.5", "Lê   13.0 22.5"))
    same([table.nu / 1e9, table.t_ant], [[11, 12, 13], [24.5, 23.5, 22.5]])


@pytest.mark.parametrize(
    "kind", ["csv", "npz", "npy", "hdf5", "votable", "ascii.ecsv", "ascii.ipac"]
)
def test_names_and_units_outside_ascii(kind):
    columns = {"λ": (C / NU * 1e10, "Å"), "other": (Z, "K"), "温度é": (MK * 1e3, "µK")}
    assert_is_the_table(read_table(io.BytesIO(written(kind, columns)), y_column="温度é"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_units_outside_ascii_where_a_format_expects_none(encoding):
    micro = "µK".encode(encoding)
    for stored in (np.bytes_(micro), np.array(micro, h5py.string_dtype("ascii"))):
        assert_is_the_table(read_table(netcdf(MK * 1e3, units=stored)))
    content = written("fits", {"nu": (NU, "Hz"), "T": (MK * 1e3, "mK")})
    assert_is_the_table(read_table(io.BytesIO(content.replace(b"mK ", micro.ljust(3)))))


def test_only_what_is_read_counts_against_the_limit(tmp_path):
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file.update({"z": Z, "Tb": MK})
        file.create_dataset("lightcone", (2000, 2000, 13), "f8")[0, 0, 0] = 1
        file.create_dataset("skewers", (13, 10**8), "f4", chunks=True)
        file.create_dataset("halos", (10**9,), [("mass", "f8")], chunks=True)
    with open(path, "r+b") as sparse:
        sparse.truncate(2**31)
    assert_is_the_table(read_table(path, unit="mK"))
    with pytest.raises(JboostError, match="past the limit"):
        read_table(path, unit="mK", y_column="skewers")


@pytest.mark.parametrize("name", ["Tb", "Tb_err", "weight", "x_HI"])
def test_a_missing_filter_is_named_if_its_array_is_needed(name):
    stream = packed(
        hdf5, **{key: array for key, array in {"z": Z, "Tb": MK}.items() if key != name}
    )
    with h5py.File(stream, "r+") as file:
        how = {"chunks": (13,), "compression": 511, "allow_unknown_filter": True}
        file.create_dataset(name, (13,), "f8", **how).id.write_direct_chunk((0,), MK.tobytes())
    stream.seek(0)
    if name == "x_HI":
        assert_is_the_table(read_table(stream, unit="mK"))
    else:
        with pytest.raises(JboostError, match=f"{name}' is compressed with HDF5 filter 511.*pip"):
            read_table(stream, unit="mK")


@pytest.mark.parametrize(
    "arrays",
    [
        {"df/axis1": STEPS, "df/block0_values": np.c_[Z, MK]},
        {
            "df/table": np.zeros(13, [("index", "i8"), ("values_block_0", "f8", 2)]),
            "df/_i_table/index/sorted": np.zeros((1, 13)),
        },
    ],
)
def test_a_frame_from_pandas_is_named(arrays):
    for options in ({}, {"y_column": "Tb"}, {"hdu": "df"}):
        with pytest.raises(JboostError, match=r"pandas' to_hdf.*to_csv"):
            read_table(packed(hdf5, **arrays), x="z", unit="mK", **options)


@pytest.mark.parametrize("key", ["PC001001", "PC01_01", "PC1_01", "CD001001", "CD01_01"])
def test_older_spellings_of_the_matrix(key):
    same(read_table(image(MK, **{key: 2.0})).nu, (48 + 2 * STEPS) * 1e6)
    same(read_table(image(MK, **{key: 2.0, f"{key[:2]}1_1": 1.0})).nu, MHZ * 1e6)


@pytest.mark.parametrize("unit", ["K", ""])
@pytest.mark.parametrize("start", [0, 1])
def test_an_image_s_values_may_count_up(unit, start):
    same(read_table(image(start + STEPS * 1.0, BUNIT=unit), unit="K").t_ant, start + STEPS)


@pytest.mark.parametrize("kind", ["double", "doub", "d", "real", "flo"])
@pytest.mark.parametrize(("null", "cell"), [("-99.0", "-99.0"), ("-99", "-99.0"), ("null", "null")])
def test_an_ipac_null_however_the_type_is_cut_short(kind, null, cell):
    head = f"|    nu|     T|\n|{kind:>6}|{kind:>6}|\n|   GHz|     K|\n|  null|{null:>6}|\n"
    with pytest.warns(JboostWarning, match="first row 2"):
        table = read_table(
            io.StringIO(f"{head}    1.0    0.0\n    2.0 {cell:>6}\n    3.0    1.5\n")
        )
    same(table.t_ant, [0, 1.5])


def test_a_journal_s_blanks_nulls_and_limits_are_all_missing():
    columns = [
        " 1- 3 F3.1 GHz nu Frequency",
        "    5 A1 --- l_T Limit",
        " 6-10 F5.1 K T ?=-99.0 Sky",
    ]
    rows = ["1.0    4.5", "2.0  -99.0", "3.0 <  3.5", "4.0       ", "5.0 ~  0.0"]
    with pytest.warns(JboostWarning, match="left out [12] of 5"):
        same(read_table(journal(columns, *rows)).t_ant, [4.5, 0])


def test_a_votable_s_null_among_floats():
    fields = '<FIELD name="z" datatype="double"/><FIELD name="T" datatype="double" unit="K">'
    rows = "".join(f"<TR><TD>{z}</TD><TD>{t}</TD></TR>" for z, t in enumerate([0, -99.0, "", 2]))
    table = f'{fields}<VALUES null="-99"/></FIELD><DATA><TABLEDATA>{rows}</TABLEDATA></DATA>'
    source = io.StringIO(f"<VOTABLE><RESOURCE><TABLE>{table}</TABLE></RESOURCE></VOTABLE>")
    with pytest.warns(JboostWarning, match="2 of 4 rows"):
        same(read_table(source).t_ant, [0, 2])


def test_a_fits_table_s_blank_or_its_null_among_floats():
    def content(kind, form):
        values = np.where(Z == 8, -99.0, MK)
        columns = [fits.Column("z", form, array=Z), fits.Column("T", form, "mK", array=values)]
        hdu = kind.from_columns(columns)
        hdu.header["TNULX2"] = -99  # astropy refuses to write a TNULL here
        return packed(hdu.writeto).read()

    blank = content(fits.TableHDU, "F8.3").replace(b" -99.000", b" " * 8)
    for each in (blank, content(fits.BinTableHDU, "D").replace(b"TNULX", b"TNULL")):
        with pytest.warns(JboostWarning, match="first row 2"):
            assert_is_the_table(read_table(io.BytesIO(each)), Z != 8)
