"""Damaged files give a result or jboost's own error, never anything else.

A reader that refused everything would do that too, so each file is also read whole, and light
damage must leave some copies readable.
"""

import io
import itertools
import warnings
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from files.samples import CATALOGUES, MK, MODELS, NAMED_ARRAYS, Z, catalogue, image, packed
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jboost import JboostError, JboostWarning, load_method, load_result, read_table

NU21 = 1420.405751768e6
FIXTURES = Path(__file__).parents[1] / "fixtures"
PIECES = [*(bytes([byte]) for byte in b'\0\n\r\t ,;|."#*-+[]()e019\xff\xb5'), b"nan", b"1e999", b""]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), min_size=1, max_size=6
)
QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def npy():
    stream = io.BytesIO()
    np.save(stream, np.arange(1.0, 25).reshape(2, 12))
    return stream.getvalue()


TABLES = {
    "spaces": b"# title\n# z  T [mK]\n9 2\n"
    + b"".join(b"%d.5 -1.%dD-1\n" % (n, n) for n in range(9)),
    "commas": b'"nu [MHz]";T;err;weight\r\n'
    + b"".join(b"%d,5;-2,5;0,1;1\r\n" % n for n in range(9)),
    "npy": npy(),
}


def damaged(content, edits):
    for place, length, piece in edits:
        at = int(place * len(content))
        content = content[:at] + piece + content[at + length :]
    return io.BytesIO(content)


def outcome(load, source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JboostWarning)
        try:
            return load(source, **options)
        except JboostError as error:
            assert len(str(error).splitlines()) == 1
            return None


def assert_is_usable(table):
    assert np.isfinite(table.t_ant).all()
    assert np.min(np.asarray(table.nu)) > 0


# The options that read each file, and the values that it holds.
WHOLE = {
    "spaces": ({"x": "MHz", "unit": "K", "y_column": 2}, [-0.1 - n / 100 for n in range(9)]),
    "commas": ({"x": "MHz", "unit": "K", "y_column": 2}, [-2.5] * 9),
    "npy": ({"x": "MHz", "unit": "K", "y_column": 2}, range(13, 25)),
} | {
    name: ({"x": "Hz", "unit": "K", "y_column": column}, None)
    for name, column in (("result.ecsv", 2), ("result.fits", 2), ("result.npz", "delta_r"))
}


@pytest.mark.parametrize("name", WHOLE)
@QUICK
@given(edits=EDITS)
@example(edits=[])
def test_a_damaged_table_is_read_or_refused(name, edits):
    content = TABLES.get(name) or (FIXTURES / name).read_bytes()
    options, values = WHOLE[name]
    table = outcome(read_table, damaged(content, edits), **options)
    if table is not None:
        assert_is_usable(table)
    if not edits:
        if values is None:
            result = load_result(FIXTURES / name)
            values = result.delta_r if name.endswith("npz") else result.delta_a[0]
        np.testing.assert_allclose(np.sort(table.t_ant), np.sort(values))


def test_damage_to_one_line_spoils_no_other_row():
    # No one edit can turn a redshift into another's, which would be averaged with it.
    rows = list(zip(np.round(1.011 * Z, 3).tolist(), MK.tolist(), strict=True))
    lines = [b"z T[mK]", *(b"%r %r" % row for row in rows)]
    others = set(rows) - {rows[5]}
    read = 0
    for place, piece in itertools.product(np.linspace(0, 1, 8), PIECES):
        line = damaged(lines[6], [(place, 1, piece)]).read()
        table = outcome(read_table, io.BytesIO(b"\n".join([*lines[:6], line, *lines[7:]])))
        if table is not None:
            z = np.round(NU21 / np.asarray(table.nu) - 1, 9)
            assert others <= set(zip(z, np.round(1e3 * np.asarray(table.t_ant), 9), strict=True))
            read += 1
    assert 40 < read < 8 * len(PIECES) - 40


def overwritten(content, seed):
    """A few bytes changed where they stand, which a binary format survives for longer."""
    random, changed = np.random.default_rng(seed), np.frombuffer(content, np.uint8).copy()
    places = random.choice(np.flatnonzero(changed), random.integers(1, 4))
    places = np.minimum(places + random.integers(0, 2, len(places)), len(content) - 1)
    changed[places] = random.choice([0, 1, 48, 57, 127, 255, random.integers(256)], len(places))
    return io.BytesIO(
        changed[: random.integers(len(content)) if seed % 10 == 0 else None].tobytes()
    )


def sample(kind):
    if kind in CATALOGUES:
        return catalogue(kind)
    if kind == "fits image":
        return image(MODELS[:2]).read()
    return packed(NAMED_ARRAYS[kind], z=Z, T=np.stack([MK, MK])).read()


@pytest.mark.parametrize("kind", [*NAMED_ARRAYS, *CATALOGUES, "fits image"])
def test_an_overwritten_table_is_read_or_refused(kind):
    content = sample(kind)
    options = {"unit": "mK", "y_column": "T" if kind in NAMED_ARRAYS else None}
    whole = outcome(read_table, io.BytesIO(content), **options)
    np.testing.assert_allclose(np.atleast_2d(whole.t_ant)[0, -5:], MK[-5:] / 1e3)

    tables = [outcome(read_table, overwritten(content, seed), **options) for seed in range(50)]
    readable = [table for table in tables if table is not None]
    for table in readable:
        assert_is_usable(table)
    # Some bytes of every format are padding, comments or digits, and others are vital.
    assert 0 < len(readable) < len(tables)


@pytest.mark.parametrize("name", ["result.h5", "batch.h5"])
def test_an_overwritten_hdf5_result_is_refused_or_has_lost_nothing(name):
    content, whole = (FIXTURES / name).read_bytes(), load_result(FIXTURES / name)
    assert eqx.tree_equal(outcome(load_result, io.BytesIO(content)), whole)
    for seed in range(50):
        loaded = outcome(load_result, overwritten(content, seed))
        assert loaded is None or eqx.tree_equal(loaded, whole)


STORED = dict.fromkeys(
    ["method.json", "result.csv", "result.ecsv", "result.fits", "result.npz"], "RealSpace"
) | {"auto.npz": "Auto"}


@pytest.mark.parametrize("name", STORED)
@QUICK
@given(edits=EDITS)
@example(edits=[])
def test_a_damaged_stored_file_is_loaded_or_refused(name, edits):
    load = load_method if name.endswith(".json") else load_result
    loaded = outcome(load, damaged((FIXTURES / name).read_bytes(), edits))
    if loaded is not None or not edits:
        assert type(getattr(loaded, "method", loaded)).__name__ == STORED[name]


@QUICK
@given(
    z=st.lists(st.floats(0, 1e3), min_size=2, max_size=12, unique_by=lambda z: round(z, 3)),
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=12, max_size=12),
    separator=st.sampled_from([" ", "\t", ";", "|", ","]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_numbers_written_as_text_read_back_exactly(z, values, separator, mark, encoding, end):
    rows = [(round(a, 3), b) for a, b in zip(sorted(z), values, strict=False)]
    cells = [[f'"{number:.17e}"'.replace(".", mark) for number in row] for row in rows]
    text = end.join(separator.join(row) for row in [["z", "T[K]"], *cells])
    table = read_table(
        io.BytesIO((text if separator == mark else text.replace('"', "")).encode(encoding))
    )
    assert np.asarray(table.t_ant).tolist() == [b for _, b in rows]
