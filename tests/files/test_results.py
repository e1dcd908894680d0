"""What jboost writes, it loads back equal, and other tools can read."""

import csv
import dataclasses
import io
import json
import os
import shutil
import stat
import subprocess
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table as AstropyTable
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jboost
from jboost import JboostError, Result, load_method, load_result, methods, save_method, save_result
from jboost._inputs.axis import Axis
from jboost._io.files import atomic_write
from jboost._io.storing.record import to_record
from jboost._io.storing.results import save_record

ENDINGS = [".csv", ".ecsv", ".fits", ".npz", ".h5"]
FIXTURES = Path(__file__).parents[1] / "fixtures"
METHODS = [
    methods.Direct("interpolation"),
    methods.RealSpace(np.linspace(0.1, 0.2, 6), None, window=5, kernel="moving-average"),
    methods.Fourier(1 / 3, sequential=False, prefilter_kind="real-space"),
    methods.Amplified(),
    methods.LogPolynomial(4),
    methods.Exact(),
    methods.Exact(breaks=[1e11]),
    methods.Exact(2, breaks=np.geomspace(1e9, 1e11, 9)),
    methods.SevenDirections(compensated=False),
    methods.Taylor(),
]
AXES = [None, Axis.redshift(115.27e9), Axis("wavelength", "Å", 1e-10)]


def small_result(quantity="linearised"):
    """The result that tests/fixtures holds in each format."""
    delta_a = np.array([[1, -2, 3], [0.1, 0.2, 1 / 3]])
    return Result(
        nu=np.array([3e9, 2e9, 1e9]),
        delta_a=delta_a,
        a=delta_a + 10,
        delta_r=np.array([1e-7, 5e-324, -1e-9]),
        sigma=abs(delta_a) / 8,
        valid=np.array([True, True, False]),
        method=methods.RealSpace(sigma_g=0.06, prefilter=None),
        beta=np.array(0.01),
        t0=np.array(2.725),
        quantity=quantity,
    )


def result_of_version_4():
    """The batch that tests/fixtures holds as result_4. Its method is method_4."""
    one = small_result()
    arrays = ("delta_a", "a", "delta_r", "sigma", "valid")
    twice = {name: np.stack([getattr(one, name)] * 2) for name in arrays}
    method = methods.Exact(breaks=[1.5e9, 2.5e9])
    batch = dataclasses.replace(one, method=method, _missed=np.array([False, True]), **twice)
    return batch._with_axis(Axis("wavelength", "µm", 1e-6))


def assert_equal(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for left, right in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_array_equal(np.asarray(left), np.asarray(right), strict=True)


@st.composite
def results(draw):
    batch = draw(array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=2))
    ells, n = draw(st.integers(1, 12)), draw(st.integers(1, 5))
    spectra = arrays(float, (*batch, ells, n))
    return Result(
        nu=draw(arrays(float, n, elements=st.floats(1e-3, 1e30))),
        delta_a=draw(spectra),
        a=draw(spectra),
        delta_r=draw(arrays(float, (*batch, n))),
        sigma=draw(st.none() | spectra),
        valid=draw(arrays(bool, (*batch, n))),
        method=draw(st.sampled_from(METHODS)),
        beta=np.array(draw(st.floats(-0.9, 0.9))),
        t0=np.array(draw(st.floats(1e-3, 1e3))),
        quantity=draw(st.sampled_from(["thermodynamic", "antenna", "linearised", "intensity"])),
        _missed=draw(st.none() | arrays(bool, batch)),
    )._with_axis(draw(st.sampled_from(AXES)))


@pytest.mark.parametrize("ending", ENDINGS)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(result=results())
def test_write_then_read_is_the_identity(tmp_path_factory, ending, result):
    path = tmp_path_factory.getbasetemp() / f"identity{ending}"
    save_result(result, path)
    loaded = load_result(path)
    assert_equal(loaded, result)
    assert loaded._axis() == result._axis()


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_method_loads_back_equal(tmp_path, method):
    save_method(method, tmp_path / "method.json")
    assert eqx.tree_equal(load_method(tmp_path / "method.json"), method)


class Fitted(methods.Method):
    """Stands for any method that holds what it found in a table."""

    noise: np.ndarray
    weights: np.ndarray
    spaces: tuple = eqx.field(static=True)


@pytest.mark.parametrize("ending", ENDINGS)
def test_fitted_arrays_keep_every_digit_and_stay_out_of_the_header(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(methods, "Fitted", Fitted, raising=False)
    monkeypatch.setattr(methods, "__all__", ["Fitted"])
    noise = np.random.default_rng(0).normal(size=(2, 40))
    noise[1, :3] = np.nan, np.inf, -np.inf
    method = Fitted(noise, np.array([[0.1], [np.inf], [-np.inf], [np.nan]]), ("log", "linear"))
    result = dataclasses.replace(small_result(), method=method)
    save_result(result, tmp_path / f"out{ending}")
    save_method(method, tmp_path / "method.json")
    assert_equal(load_result(tmp_path / f"out{ending}"), result)
    assert_equal(load_method(tmp_path / "method.json"), method)
    if ending == ".csv":
        assert len((tmp_path / "out.csv").read_text().partition("nu_Hz")[0]) < 600

    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    stored = json.loads((tmp_path / "method.json").read_text(), parse_constant=refuse)
    assert stored["parameters"]["weights"] == [[0.1], ["Infinity"], ["-Infinity"], ["NaN"]]


@pytest.mark.parametrize("ending", ENDINGS)
def test_an_empty_selection_keeps_its_grid_and_the_shapes_of_its_fits(tmp_path, ending):
    one = load_result(FIXTURES / "auto_3.npz")
    batch = dataclasses.replace(
        jax.tree.map(lambda leaf: np.asarray(leaf)[None], one), nu=one.nu, beta=one.beta, t0=one.t0
    )
    empty = batch[np.zeros(1, bool)]
    save_result(empty, tmp_path / f"out{ending}")
    assert_equal(load_result(tmp_path / f"out{ending}"), empty)


@pytest.mark.parametrize("ending", ENDINGS)
def test_stored_results_still_load(ending):
    assert_equal(load_result(FIXTURES / f"result{ending}"), small_result())


@pytest.mark.parametrize("ending", ENDINGS)
def test_stored_results_of_version_4_still_load(ending):
    loaded, expected = load_result(FIXTURES / f"result_4{ending}"), result_of_version_4()
    assert_equal(loaded, expected)
    assert loaded._axis() == expected._axis()


def test_a_stored_batch_that_grew_table_by_table_still_loads():
    batch, one = load_result(FIXTURES / "batch.h5"), small_result()
    for name in ("delta_a", "a", "delta_r", "sigma", "valid"):
        np.testing.assert_array_equal(getattr(batch, name), [getattr(one, name)] * 2, strict=True)
    assert_equal(batch.method, one.method)


def test_the_stored_method_still_loads():
    assert_equal(load_method(FIXTURES / "method.json"), small_result().method)
    assert_equal(load_method(FIXTURES / "method_4.json"), result_of_version_4().method)


def test_the_csv_is_as_documented(tmp_path):
    save_result(small_result(), tmp_path / "out.CSV")
    lines = (tmp_path / "out.CSV").read_text().splitlines()
    about = dict(line[2:].split(": ", 1) for line in lines if line.startswith("#"))
    assert json.loads(about["jboost_version"]) == jboost.__version__
    assert (about["unit"], about["beta"], about["t0"]) == ('"K_CMB"', "0.01", "2.725")
    assert json.loads(about["parameters"])["sigma_g"] == 0.06
    header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    assert " ".join(header) == "nu_Hz delta_a_0 delta_a_1 delta_r valid sigma_0 sigma_1 a_0 a_1"
    assert [row[4] for row in rows] == ["0", "1", "1"]
    assert [float(cell) for cell in rows[0][:3]] == [1e9, 3, 1 / 3]


@pytest.mark.parametrize("ending", [".ecsv", ".fits"])
def test_astropy_reads_the_columns_with_their_units(tmp_path, ending):
    save_result(small_result("intensity"), tmp_path / f"out{ending}")
    table = AstropyTable.read(tmp_path / f"out{ending}")
    assert table["nu_Hz"].quantity.to_value("GHz").tolist() == [1, 2, 3]
    assert table["delta_a_0"].quantity.to_value("Jy/sr").tolist() == [3, -2, 1]
    meta = {key.lower(): value for key, value in table.meta.items()}
    assert (meta["quantity"], meta["beta"], meta["method"]) == ("intensity", 0.01, "RealSpace")


@pytest.mark.parametrize(("quantity", "unit"), [("intensity", "Jy/sr"), ("linearised", "K")])
def test_to_table_has_the_files_columns(tmp_path, quantity, unit):
    save_result(small_result(quantity), tmp_path / "out.csv")
    stored = AstropyTable.read(tmp_path / "out.csv", comment="#", fast_reader=False)
    table = small_result(quantity).to_table()
    assert table.colnames == stored.colnames
    for name in stored.colnames:
        np.testing.assert_array_equal(np.asarray(table[name]), stored[name])
    assert table["delta_a_1"].unit == table["sigma_0"].unit == table["a_1"].unit == unit
    assert table[table["valid"]]["nu_Hz"].to_value(units.GHz).tolist() == [2, 3]
    assert table.meta["quantity"] == quantity
    assert load_result(FIXTURES / "batch.h5").to_table()["table"].tolist() == [1, 1, 1, 2, 2, 2]


def test_an_hdf5_result_loads_while_it_is_open(tmp_path):
    save_result(small_result(), tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5"):
        assert_equal(load_result(tmp_path / "out.h5"), small_result())


def test_numpy_reads_the_npz_without_pickle(tmp_path):
    save_result(small_result(), tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz", allow_pickle=False) as entries:
        np.testing.assert_array_equal(entries["delta_a"], small_result().delta_a)
        assert json.loads(str(entries["about"]))["quantity"] == "linearised"


def test_h5py_reads_the_arrays_with_their_units():
    with h5py.File(FIXTURES / "batch.h5") as file:
        np.testing.assert_array_equal(file["delta_a"][1], small_result().delta_a)
        assert (file["nu"].attrs["unit"], file["delta_a"].attrs["unit"]) == ("Hz", "K_CMB")
        assert (file.attrs["format_version"], file.attrs["beta"]) == (1, 0.01)
        assert file["number"][:].tolist() == [1, 3]
        assert file["source"].asstr()[1] == "set.npy, model 3"


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.parametrize("quantity", ["thermodynamic", "linearised", "intensity"])
def test_fitsverify_finds_no_error_or_warning(tmp_path, quantity):
    fitted = load_result(FIXTURES / "auto.npz")
    for result in (small_result(quantity), dataclasses.replace(fitted, quantity=quantity)):
        save_result(result, tmp_path / "out.fits")
        done = subprocess.run(["fitsverify", tmp_path / "out.fits"], capture_output=True, text=True)
        assert "0 warning(s) and 0 error(s)" in done.stdout, done.stdout + done.stderr


def test_an_hdf5_result_is_held_to_its_version_and_to_the_size_limit(tmp_path):
    path, record = tmp_path / "out.h5", to_record(small_result())
    save_record(record._replace(about=record.about | {"format_version": 99}), path)
    with pytest.raises(JboostError, match=r"format version 99.*upgrade jboost"):
        load_result(path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("fitted/vast", (10**6, 10**6), "f8")
    with pytest.raises(JboostError, match="MiB to read, past the limit of 1024"):
        load_result(path)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_users_text_stays_text(tmp_path, ending):
    text = '=cmd()\n1,2,3\r# beta: 0.5\u2028,=HYPERLINK("x");@SUM(1),"+1",\t-2 µ \udcff !!python/x'
    path = tmp_path / f"out{ending}"
    save_record(to_record(small_result(), source=text, sources=[text, text]), path)
    assert_equal(load_result(path), small_result())
    if ending == ".fits":
        with fits.open(path, checksum=True) as hdus:
            hdus.verify("exception")
    if ending.endswith("csv"):
        comments = [line for line in path.read_text("ascii").splitlines() if line[0] == "#"]
        assert len(path.read_text().splitlines()) == len(comments) + 4
        for separator in ",;\t":
            cells = [cell for row in csv.reader(comments, delimiter=separator) for cell in row]
            assert not [cell for cell in cells if cell.lstrip(" \"'")[:1] in tuple("=+-@")]


def test_a_newer_format_is_refused(saved):
    for load, name in (
        (load_result, "result.csv"),
        (load_result, "result.ecsv"),
        (load_method, "method.json"),
    ):
        text = (FIXTURES / name).read_text()
        newer = text.replace("format_version: 1", "format_version: 99").replace(
            'version": 1,', 'version": 99,'
        )
        with pytest.raises(JboostError, match=r"format version 99.*upgrade jboost"):
            load(saved(newer))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RealSpace", "Method2", "unknown method"),
        ("window", "door", "no parameter 'door'"),
        ("0.06", "-0.06", "sigma_g"),
        ("jboost method", "other", "no jboost method"),
        ("}\n", "", "damaged"),
    ],
)
def test_a_bad_method_file_is_named(saved, old, new, message):
    with pytest.raises(JboostError, match=message):
        load_method(saved((FIXTURES / "method.json").read_text().replace(old, new)))


def test_a_result_that_lost_rows_or_digits_is_refused(saved):
    text = (FIXTURES / "result.csv").read_text()
    for cut in (text[:-2], text[: text.rindex("\n", 0, -1) + 1]):
        with pytest.raises(JboostError, match="fresh copy"):
            load_result(saved(cut))
    with pytest.raises(JboostError, match="no jboost result"):
        load_result(io.StringIO("# note: a table\n1,2\n"))


def test_what_cannot_be_saved_is_named(tmp_path):
    with pytest.raises(JboostError, match=r"end its name in \.csv"):
        save_result(small_result(), tmp_path / "out.xlsx")
    with pytest.raises(JboostError, match="does not exist"):
        save_result(small_result(), tmp_path / "absent" / "out.csv")
    with pytest.raises(JboostError, match="tracing"):
        jax.jit(lambda result: save_result(result, tmp_path / "out.csv"))(small_result())
    with pytest.raises(JboostError, match="vmap"):
        save_result(jax.tree.map(lambda leaf: leaf[None], small_result()), tmp_path / "out.csv")
    with pytest.raises(JboostError, match="an instance"):
        save_method(methods.RealSpace, tmp_path / "method.json")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, tmp_path):
    path = saved("old")
    with pytest.raises(JboostError, match="No space left"), atomic_write(path) as stream:
        stream.write(b"half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_write_goes_through_a_link_and_keeps_the_permissions(saved, tmp_path):
    path = saved("old")
    path.chmod(0o640)
    os.symlink(path, tmp_path / "link")
    with atomic_write(tmp_path / "link") as stream:
        stream.write(b"new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o640)
