"""Files that hold many spectra, with their axis somewhere else."""

import io

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from files.samples import MK, MODELS, NAMED_ARRAYS, NU, Z, packed, text

from jboost import JboostError, JboostWarning, read_table

UNITS = {"x": "z", "unit": "mK"}
PARAMETERS = np.random.default_rng(0).uniform(size=(20, 3))
BARE = {"txt": np.savetxt, "npy": np.save, "fits": fits.writeto} | {
    kind: lambda stream, array, save=save: save(stream, signals=array)
    for kind, save in NAMED_ARRAYS.items()
}


def assert_holds(table, millikelvin):
    np.testing.assert_allclose(table.nu, NU, rtol=1e-14)
    np.testing.assert_allclose(table.t_ant, millikelvin / 1e3, rtol=1e-14, strict=True)


@pytest.mark.parametrize("kind", BARE)
def test_the_models_lie_along_the_side_that_the_axis_does_not_fit(kind):
    for stored, models in ((MODELS, MODELS), (MODELS.T, MODELS), (MK, MK)):
        assert_holds(read_table(packed(BARE[kind], stored), axis=Z, **UNITS), models)


@pytest.mark.parametrize("kind", BARE)
def test_a_square_set_needs_its_layout(kind):
    square = MODELS[:13]
    with pytest.raises(JboostError, match=r'fits both sides.*layout="rows"'):
        read_table(packed(BARE[kind], square), axis=Z, **UNITS)
    for layout, models in (("rows", square), ("columns", square.T)):
        assert_holds(read_table(packed(BARE[kind], square), axis=Z, layout=layout, **UNITS), models)


def test_every_way_to_give_the_axis(tmp_path):
    np.save(tmp_path / "z.npy", Z)
    np.savetxt(tmp_path / "row.txt", Z[None], delimiter=",")
    np.savetxt(tmp_path / "two.txt", np.c_[MK, Z], header="T z")
    files = [tmp_path / "z.npy", str(tmp_path / "row.txt"), tmp_path / "two.txt"]
    for axis in (Z, Z.tolist(), "6:30:2", "grid", *files):
        source = packed(np.savez, parameters=PARAMETERS, signals=MODELS, grid=Z)
        assert_holds(read_table(source, axis=axis, y_column="signals", **UNITS), MODELS)
    assert_holds(read_table(packed(np.save, MK), axis=NU / 1e6 * u.MHz, unit="mK"), MK)


def test_steps_reach_their_stop_either_way():
    for steps, ends in (("5:50:0.1", [5, 50]), ("50:5:-0.1", [50, 5])):
        table = read_table(packed(np.save, np.ones(451)), axis=steps, x="MHz", unit="K")
        np.testing.assert_allclose(np.asarray(table.nu)[[0, -1]] / 1e6, ends)


def test_the_file_s_own_copy_of_the_axis_is_no_model():
    z = np.round(np.linspace(5, 6.2, 13), 1).astype("f4")
    table = read_table(packed(np.save, np.vstack([z, MODELS])), axis="5:6.2:0.1", **UNITS)
    np.testing.assert_allclose(table.t_ant, MODELS / 1e3)


def test_the_numbers_that_pandas_adds_are_no_values():
    rows = [["", *range(13)], *([n, *model] for n, model in enumerate(MODELS))]
    source = io.StringIO("".join(",".join(map(str, row)) + "\n" for row in rows))
    assert_holds(read_table(source, axis=Z, **UNITS), MODELS)


def test_a_separator_may_end_each_line(saved):
    axis = saved("z,note,\n" + "".join(f"{z},low,\n" for z in Z))
    for stored in (MODELS, MODELS.T):
        source = io.StringIO("".join(",".join(map(str, row)) + ",\n" for row in stored))
        assert_holds(read_table(source, axis=axis, unit="mK"), MODELS)


@pytest.mark.parametrize(
    ("models", "kept"),
    [(3, 2), ([3], [2]), ("2-4,20", [1, 2, 3, 19]), (range(1, 3), [0, 1]), ("all", slice(None))],
)
def test_models_count_from_one_in_their_own_array(models, kept):
    for how in ({"axis": "z"}, {}):
        source = packed(np.savez, z=Z, x_HI=0 * MODELS, Tb=MODELS)
        table = read_table(source, y_column="Tb", unit="mK", models=models, **how)
        assert_holds(table, MODELS[kept])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": "6:28:2"}, r"12 values.*\(20, 13\)"),
        ({"axis": "6:30:0"}, "START:STOP:STEP"),
        ({"axis": "0:1:1e-12"}, "2 to 10000000 values"),
        ({"axis": "absent.txt"}, "no file and names no one array.*'signals'"),
        ({"axis": MODELS}, "one flat list"),
        ({"axis": Z * np.nan}, "NaN"),
        ({"axis": Z, "models": 0}, "count from 1"),
        ({"axis": Z, "models": "1-21"}, "the file has 20"),
    ],
)
def test_a_wrong_axis_or_model_is_named(options, message):
    with pytest.raises(JboostError, match=message):
        read_table(packed(np.savez, signals=MODELS), **options, **UNITS)


def test_of_two_sets_one_must_be_chosen():
    sets = {"train": MODELS, "test": MODELS[:5]}
    with pytest.raises(JboostError, match=r"2 arrays could hold the spectra.*y_column="):
        read_table(packed(np.savez, **sets), axis=Z, **UNITS)
    assert_holds(read_table(packed(np.savez, **sets), axis=Z, y_column="test", **UNITS), MODELS[:5])


@pytest.mark.parametrize(
    "source",
    [
        lambda: packed(np.save, MK),
        lambda: text("", MK),
        lambda: packed(np.save, MODELS),
        lambda: packed(np.save, -MODELS.T),
        lambda: text("", *MODELS[:3]),
        lambda: packed(np.save, np.linspace(1, 2, 20)[:, None] * Z**-2.5),
        lambda: packed(np.save, np.hstack([PARAMETERS, MODELS])),
        lambda: packed(np.savez, parameters=PARAMETERS, signals=MODELS),
        lambda: packed(np.savez, tau=PARAMETERS[:, 0], signals=MODELS),
        lambda: packed(np.savez, f_star=np.geomspace(0.01, 1, 20), signals=MODELS),
    ],
)
def test_a_file_with_no_axis_is_refused(source):
    with pytest.raises(JboostError, match="axis="):
        read_table(source(), **UNITS)


def test_an_oddly_named_axis_along_the_rows_is_taken_with_a_warning():
    with pytest.warns(JboostWarning, match="'epochs' is taken for the axis"):
        table = read_table(packed(np.savez, epochs=Z, Tb=MODELS), y_column="Tb", **UNITS)
    assert_holds(table, MODELS)
