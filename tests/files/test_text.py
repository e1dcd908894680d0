"""A text file as people save it gives what a clean one does, or a message with the line."""

import gzip
import io
import re
import warnings

import numpy as np
import pytest

from jboost import JboostError, JboostWarning, read_table

MHZ = np.array([950.25, 1000.5, 1050.75, 1101.0, 1151.25, 1201.5, 1251.75, 1302.0, 1352.25, 1402.5])
MK = np.array([-0.5, -1.25, -30.0, -1250.5, -2.5, 0.125, 1.0, 4.75, 2.5, 0.25])
UNITS = {"x": "MHz", "unit": "mK"}


def rows(pattern="{} {}", change=lambda text: text):
    return "".join(change(pattern.format(a, b)) + "\n" for a, b in zip(MHZ, MK, strict=True))


def with_line(number, line, text=None):
    lines = (text or rows()).splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]]) + "\n"


def commas(text):
    return text.replace(".", ",")


def assert_is_the_table(table, keep=slice(None)):
    np.testing.assert_allclose(table.nu, MHZ[keep] * 1e6, rtol=1e-15)
    np.testing.assert_allclose(table.t_ant, MK[keep] / 1e3, rtol=1e-15)


SAVED = {
    "tabs": rows("{}\t{}"),
    "aligning tabs": rows("{}\t\t{}").replace("950.25\t\t", "950.25\t\t\t"),
    "commas and spaces": rows(" {} , {} "),
    "semicolons": rows("{};{}"),
    "colons": rows("{}: {}"),
    "bare colons": rows("{}:{}"),
    "a time": rows("{} {} 2022:316:14:52:01"),
    "a time among words": rows("freq {} tant {} K 14:52:01 450"),
    "a time and commas": rows("{},{},2024-01-02T14:52:01"),
    "a time and ragged notes": rows("{},{},14:52:01:00").replace(":00\n1", ":00,ok\n1", 3),
    "a list in a cell": rows("a {} b {} c 1|2|3|4"),
    "settings": "beta = 0.001\nT0: 2.725\n" + rows(),
    "markdown": "| a | b |\n|---|--:|\n" + rows("| {} | {} |"),
    "latex": "\\hline\n" + rows("${}$ & ${}$ \\\\") + "\\hline\n",
    "trailing separators": rows("{},{},,"),
    "a leading separator": rows(";{};{}"),
    "quotes": rows('"{}","{}"'),
    "decimal commas and semicolons": rows("{};{}", commas),
    "decimal commas and spaces": rows("{}  {}", commas),
    "decimal commas and tabs": rows("{}\t{}", commas),
    "decimal commas in quotes": rows('"{}","{}"', commas),
    "thousands in quotes": rows('"{:,}","{:,}"'),
    "thousands by points": rows("{:_};{:_}", lambda t: commas(t).replace("_", ".")),
    "thousands by spaces": rows("{:_};{:_}", lambda t: commas(t).replace("_", "\u202f")),
    "fortran D": rows("{:.8E} {:.8E}", lambda t: t.replace("E", "D")),
    "fortran without E": rows("{:.8E} {:.8E}", lambda t: t.replace("E+", "+0").replace("E-", "-0")),
    "fixed width, touching": rows("{:11.5E}{: 11.5E}"),
    "typographic minus": rows().replace("-", "−"),
    "no-break spaces": rows("{}\xa0{}"),
    "comment marks": "% a\n! b 1 2\n; c\n// d\n* e\nC f\n" + rows("{} {}\n# 1 2\n-- g"),
    "trailing comments": rows("{} {}  # was 3 4"),
    "empty rows": "\n" + rows("{},{}\n\n,\n"),
    "titles": "Global signal, run 7\nExported 2024-01-02 12:00\n\n" + rows(),
    "a count": "10\n" + rows(),
    "a count of rows and columns": "10 2\n" + rows(),
    "a count in a wider file": "11,3\n" + rows("{},{},0.5"),
    "footers": rows("{},{}") + "Total,-1276.125\n(10 rows)\nEND\n",
    "a repeated heading": "a b\n" + rows().replace("1151.25", "a b\n1151.25"),
    "quotes round text with spaces": rows('"{}","{}","a","b","site 1 north"'),
    "a line break in a text": rows("{},{},low").replace("-30.0,low", '-30.0,"two\nlines"'),
    "a line break in a heading": '"nu\n[MHz]","T\n[mK]"\n' + rows("{},{}"),
    "stray quotes": rows("{},{},a").replace("-30.0,a", '-30.0,"a').replace("0.125,a", '0.125,a"'),
    "a column of names": rows("model A,{},{}"),
    "notes at the end of a row": rows("{},{}").replace("-30.0", "-30.0,checked"),
    "pandas with no names": "0,1\n" + rows("{},{}"),
    "no last line end": rows().rstrip(),
    "CRLF": rows().replace("\n", "\r\n"),
    "CR": rows().replace("\n", "\r"),
    "DOS end of file": rows() + "\x1a",
    "in rows": f"{' '.join(map(str, MHZ))}\n{' '.join(map(str, MK))}\n",
    "in named rows": f"nu,{','.join(map(str, MHZ))}\nT,{','.join(map(str, MK))}\n",
    "unsorted": "".join(rows().splitlines(True)[n] for n in (3, 1, 9, 0, 2, 8, 4, 6, 5, 7)),
    "exact repeats": rows() + rows(),
    "gzip": gzip.compress(rows().encode(), mtime=0),
    **{
        encoding: ("# Température à ±1 µK près\n" + rows()).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(saved, how):
    assert_is_the_table(read_table(saved(SAVED[how]), **UNITS))


def test_open_files_are_read():
    assert_is_the_table(read_table(io.StringIO(rows()), **UNITS))
    assert_is_the_table(read_table(io.BytesIO(rows().encode()), **UNITS))


def test_a_descending_file_keeps_its_order(saved):
    text = "".join(reversed(rows().splitlines(True)))
    assert_is_the_table(read_table(saved(text), **UNITS), slice(None, None, -1))


@pytest.mark.parametrize("first", ["10 2", "0 1"])
def test_a_row_of_whole_numbers_on_the_grid_is_no_count_line(saved, first):
    start = int(first.split()[0])
    text = first + "\n" + "".join(f"{start + n} 0.5\n" for n in range(1, 11))
    assert read_table(saved(text), x="z", unit="K").nu.size == 11


@pytest.mark.parametrize("line", [1, 4, 10])
@pytest.mark.parametrize(
    "row", ["{},", "{},NaN", "{},n/a", "{},inf", "{},****", "#REF!,1", "{},-999"]
)
def test_a_missing_value_drops_its_row_with_a_count(saved, line, row):
    path = saved(with_line(line, row.format(MHZ[line - 1]), rows("{},{}")))
    with pytest.warns(JboostWarning, match=f"1 of 10 rows for a missing value, first line {line}$"):
        table = read_table(path, missing=-999, **UNITS)
    assert_is_the_table(table, np.arange(10) != line - 1)


def test_conflicting_repeats_are_averaged_after_exact_ones_are_merged(saved):
    path = saved("1 1 3\n2 5 1\n1 1 3\n1 2 4\n3 7 1\n")
    with pytest.warns(JboostWarning, match="at 1 repeated frequencies, first line 4"):
        table = read_table(path, x="Hz", unit="K", sigma_column=3)
    assert table.t_ant.tolist() == [1.5, 5, 7]
    assert table.sigma.tolist() == [2.5, 1, 1]


@pytest.mark.parametrize(
    ("line", "row"),
    [
        (4, "1101.0 -12x0.5"),
        (1, "950.25 -0.5.1"),
        (10, "1402.5 0.2S"),
        (4, "1101.0 1 2"),
        (4, "page 2 of 3"),
        (4, "break"),
        (4, "1101,0 -1,5"),
        (4, "1_101 3"),
        (4, "-5 3"),
    ],
)
def test_a_damaged_row_is_refused_with_its_line_and_the_option(saved, line, row):
    path = saved(with_line(line, row))
    with pytest.raises(JboostError, match=f"^line {line}\\b.*skip_lines={line}$"):
        read_table(path, **UNITS)
    assert_is_the_table(read_table(path, skip_lines=line, **UNITS), np.arange(10) != line - 1)


def test_a_short_row_between_spaces_is_refused(saved):
    with pytest.raises(JboostError, match="line 4"):
        read_table(saved(with_line(4, "1101.0 0.1", rows("{} {} 0.1"))), **UNITS)


@pytest.mark.parametrize(("line", "row"), [(10, "1402.5 0.2"), (1, "~950.25 -0.5 0.1")])
def test_a_damaged_first_or_last_row_is_not_dropped_in_silence(saved, line, row):
    with pytest.warns(JboostWarning, match=f"line {line}"):
        table = read_table(saved(with_line(line, row, rows("{} {} 0.1"))), **UNITS)
    assert table.nu.size == 9


@pytest.mark.parametrize("header", ["", "nu,T,err,note\n"])
@pytest.mark.parametrize("separator", ", \t")
@pytest.mark.parametrize("line", [1, 2, 10])
@pytest.mark.parametrize(
    "row",
    [
        "about 950,-0.5,0.1,low",
        "mean 950.5,below 0.5,0.1,low",
        "about 950.5,below 0.5,ca. 0.1,low",
        "unknown,-0.5,0.1,low",
        "~950,<0.5,~0.1,low",
        "950,weak,0.1,low",
        "*950,-0.5,0.1,low",
        "900,3",
        "900,3,1,4,1,5",
    ],
)
def test_no_row_is_lost_in_silence(saved, header, separator, line, row):
    content = header + with_line(line, row, rows("{},{},0.1,low"))
    with warnings.catch_warnings(action="error"):
        try:
            table = read_table(saved(content.replace(",", separator)), y_column=2, **UNITS)
        except (JboostError, JboostWarning) as problem:
            assert re.search(f"line {line + bool(header)}\\b", str(problem))
        else:
            assert table.nu.size == 10


def test_a_row_that_starts_as_a_fortran_comment_does_is_named(saved):
    with pytest.warns(JboostWarning, match="line 4"):
        read_table(saved(with_line(4, "C band,1101,2", rows("L,{},{}"))), **UNITS)


def test_a_first_row_that_only_may_be_a_count_is_named(saved):
    with pytest.warns(JboostWarning, match="line 1"):
        read_table(saved("4 1\n10 0.5\n12 0.5\n14 0.5\n16 0.5\n"), **UNITS)


def test_every_row_that_is_left_out_is_named(saved):
    content = "".join(f"{n} {'nan' if n in (2, 4, 5, 6, 9) else 1.5}\n" for n in range(1, 13))
    with pytest.warns(JboostWarning, match="first line 2, then 4-6, 9$"):
        read_table(saved(content), **UNITS)


def test_two_tables_in_one_file_are_refused(saved):
    path = saved(rows("{} {} 0.5")[:-1].rsplit("\n", 5)[0] + "\n\n" + rows())
    with pytest.raises(JboostError, match='skip_lines="1-5"'):
        read_table(path, **UNITS)
    assert_is_the_table(read_table(path, skip_lines="1-5", **UNITS))


def test_a_comma_that_could_be_either_mark_needs_the_option(saved):
    path = saved("1,250;2,500\n1,500;3,125\n")
    with pytest.raises(JboostError, match=r'line 1.*decimal="comma"'):
        read_table(path, x="Hz", unit="K")
    assert read_table(path, x="Hz", unit="K", decimal="comma").nu.tolist() == [1.25, 1.5]
    assert read_table(path, x="Hz", unit="K", decimal="point").nu.tolist() == [1250, 1500]


def test_commas_as_both_separator_and_decimal_mark_are_refused(saved):
    for text in (rows("{},{}", commas), "nu,T\n" + rows("{},{}", commas)):
        with pytest.raises(JboostError, match="semicolons"):
            read_table(saved(text), **UNITS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"z,T\n", "no line holds two numbers"),
        (b"1\n2\n3\n", "no line holds two numbers"),
        (b"\x01\x02\x03\x04\x00\x05", "binary"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"\x80\x04abc", "pickle"),
        (gzip.compress(rows().encode(), mtime=0)[:-12] + bytes(4), "damaged"),
    ],
)
def test_what_is_no_table_is_named(saved, content, message):
    with pytest.raises(JboostError, match=message):
        read_table(saved(content), **UNITS)


def test_an_absent_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(JboostError, match="there is no file"):
        read_table(tmp_path / "absent.txt")
    with pytest.raises(JboostError, match="cannot read"):
        read_table(tmp_path)


def test_limits_refuse_before_reading(saved, monkeypatch):
    path = saved("")
    with open(path, "wb") as sparse:
        sparse.truncate(2**30 + 1)
    with pytest.raises(JboostError, match="1025 MiB to read, past the limit of 1024"):
        read_table(path)
    monkeypatch.setattr("jboost._io.files.MAX_ROWS", 9)
    with pytest.raises(JboostError, match="10 rows, past the limit of 9"):
        read_table(saved(rows()))
    monkeypatch.setattr("jboost._io.files.MAX_FILE_BYTES", 2**20)
    for source in (io.BytesIO(bytes(2**21)), io.BytesIO(gzip.compress(bytes(2**21)))):
        with pytest.raises(JboostError, match="2 MiB"):
            read_table(source)
