"""`jboost run` on one table."""

import dataclasses
import inspect
import io
import os
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jboost
from jboost import methods
from jboost._cli import _parser, console, options
from jboost._cli.inputs import choose_methods
from jboost._io.storing.record import to_columns, to_record
from jboost._support.errors import Argument, MethodName, Option

RUN = "run signal.txt --method real-space"


def test_the_result_is_the_librarys_and_the_run_says_what_it_understood(command):
    ran = command(f"{RUN} --x z --unit mK --beta -2e-3 --t0 2.7 --sigma-g 0.1")
    expected = jboost.boost(
        jboost.read_table("signal.txt"), method=methods.RealSpace(0.1), beta=-2e-3, t0=2.7
    )
    assert ran.status == 0
    assert eqx.tree_equal(jboost.load_result(io.StringIO(ran.out)), expected)
    assert "column 1 'z' is redshift" in ran.err
    assert "column 2 'T_b [mK]' is antenna temperature in mK" in ran.err
    assert "451 rows" in ran.err
    assert "thermodynamic [K]" in ran.err
    assert expected.summary() in ran.err


def test_standard_input_to_a_file_and_a_figure(command, folder, monkeypatch):
    with open("signal.txt") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        ran = command("run - --method real-space -q -o out.fits --plot out.png")
    assert (ran.status, ran.out, ran.err) == (0, "", "")
    assert jboost.load_result("out.fits").delta_a.shape == (7, 451)
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ending", [".csv", ".ecsv", ".fits", ".npz", ".h5"])
def test_a_file_with_amplitudes_loads_to_the_same_result(command, ending):
    assert command(f"{RUN} -o plain{ending}").status == 0
    assert command(f"{RUN} --amplitude -o more{ending}").status == 0
    assert eqx.tree_equal(*(jboost.load_result(name + ending) for name in ("plain", "more")))


def test_the_amplitudes_are_the_coefficients_of_the_legendre_polynomials(command):
    stored = jboost.load_result(Path(__file__).parents[1] / "fixtures" / "auto.npz")
    _, columns = to_columns(to_record(stored, amplitude=True))
    for ours, theirs in (("amplitude_1", "delta_a_1"), ("amplitude_sigma_1", "sigma_1")):
        np.testing.assert_allclose(columns[ours], np.sqrt(3 / (4 * np.pi)) * columns[theirs])
    assert ",amplitude_0,amplitude_1," in command(f"{RUN} --amplitude").out


@pytest.mark.slow
def test_a_bandpass_averages_each_table_s_intensity(command):
    mhz = np.geomspace(40, 200, 451)
    np.savetxt("laws.txt", np.c_[mhz, np.outer((mhz / 100) ** -3, [1, 2])])
    np.savetxt("band.txt", [[70, 1], [90, 1], [90.001, 1e-9], [300, 1e-9]], header="nu[MHz] tau")
    options = "--x MHz --unit Jy/sr --y-column all --method log-polynomial --lmax 1 --beta 1e-5"
    ran = command(f"run laws.txt {options} --quantity intensity --bandpass band.txt -o out.h5")
    result = jboost.load_result("out.h5")
    # I ∝ ν⁻³ has the dipole β(3 + 3) I.
    mean = 100**3 * (70.0**-2 - 90.0**-2) / 2 / 20
    expected = np.outer([1, 2], [mean, 6e-5 * mean])
    np.testing.assert_allclose(np.asarray(result.amplitude)[..., 0], expected, rtol=1e-4)
    assert ran.status == 0
    assert ran.err.count("of its weight, in the wings, is left out") == 1
    np.savetxt("edge.txt", [[200, 1], [236, 1]], header="nu[MHz] tau")
    ran = command(f"{RUN} --quantity antenna --bandpass edge.txt --lmax 1")
    assert ran.err.count("the mean is not valid") == 1


@pytest.mark.parametrize(
    "given",
    [
        "60:80:10MHz",
        "60MHz:0.08GHz:1e4kHz",
        "6e7:8e7:1e7",
        "60,70,80MHz",
        "6e7Hz,70MHz,3.747405725m",
        "hz.npy",
        "mhz.txt",
    ],
)
def test_the_observed_frequencies_are_a_range_a_list_or_a_file(command, given):
    nu = np.array([6e7, 7e7, 8e7])
    np.save("hz.npy", nu)
    np.savetxt("mhz.txt", nu / 1e6, header="nu [MHz]")
    result = jboost.load_result(io.StringIO(command(f"{RUN} --lmax 1 --nu {given}").out))
    expected = jboost.boost(jboost.read_table("signal.txt"), nu, method=methods.RealSpace(), lmax=1)
    np.testing.assert_allclose(result.nu, nu, rtol=1e-14)
    np.testing.assert_allclose(result.delta_a, expected.delta_a, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "per_mhz", "per_mk"), [("", 1, 1), ("nu[GHz] T[K]", 1e-3, 1e-3)]
)
def test_a_reference_has_its_header_s_units_or_else_the_table_s(command, header, per_mhz, per_mk):
    mhz = np.geomspace(40, 200, 451)
    signal, galaxy = -100 * np.exp(-(((mhz - 80) / 20) ** 2)), 1e6 * (mhz / 100) ** -2.5
    np.savetxt("t.txt", np.c_[mhz, signal])
    np.savetxt("ref.txt", np.c_[per_mhz * mhz, per_mk * galaxy], header=header)
    options = "--x MHz --unit mK --method direct --lmax 1 --nu 1e8 --quantity antenna"
    ran = command(f"run t.txt --reference ref.txt {options}")
    result = jboost.load_result(io.StringIO(ran.out))
    # T ∝ ν^α has the dipole β(1 − α)T, and the CMB adds 2.72548 K β.
    dipole = np.sqrt(3 / (4 * np.pi)) * (result.a - result.delta_a)[1, 0]
    assert dipole == pytest.approx(1.2336e-3 * (3500 + 2.72548), rel=1e-4)
    assert "ref.txt: column 1" in ran.err


@pytest.mark.slow
def test_the_scale_reaches_the_figure(command, folder):
    for line in (f"{RUN} -o out.csv", "compare signal.txt --method real-space"):
        for scale, is_signed in (("", True), ("--scale log", False)):
            assert command(f"{line} --lmax 1 --plot out.svg {scale}").status == 0
            drawn = (folder / "out.svg").read_text()
            assert "redshift" in drawn and ("[mK]" in drawn) == is_signed


def test_the_axis_and_the_band_reach_the_figure(command, folder):
    for line in (f"{RUN} -o out.csv", "compare signal.txt --method real-space"):
        assert command(f"{line} --lmax 1 --plot out.svg --plot-x cm --plot-band 3,5m").status == 0
        drawn = (folder / "out.svg").read_text()
        assert "[cm]" in drawn and "{300}" in drawn and "{600}" not in drawn
    ran = command(f"{RUN} --lmax 1 -o kept.csv --plot no.svg --plot-band 60,90")
    assert ran.status == 1 and "give --plot-band in Hz, or with a unit" in ran.err
    assert os.path.exists("kept.csv")


def test_starlight_gets_a_warning_only_if_no_quantity_was_chosen(command):
    np.savetxt("stars.txt", np.c_[np.geomspace(0.4, 4, 451), np.full(451, 10)])
    line = "run stars.txt --x um --unit nW/m2/sr --method direct --lmax 1"
    assert "--quantity intensity" in command(line).err
    assert "warning" not in command(f"{line} --quantity Thermodynamic").err


def chosen(line):
    args = _parser().parse_args(["run", "file", *line.split()])
    return choose_methods([args.method], options.method_parameters(args))[0]


@pytest.mark.parametrize(
    ("line", "method"),
    [
        ("direct --scheme interpolation --prefilter 0.2", methods.Direct("interpolation", 0.2)),
        ("fourier --no-sequential --prefilter none", methods.Fourier(0.1, False, None)),
        ("Fourier --f 1,.2,.3,.4,.5,.6", methods.Fourier((1, 0.2, 0.3, 0.4, 0.5, 0.6))),
        (
            "real-space --window 5 --kernel moving-average",
            methods.RealSpace(window=5, kernel="moving-average"),
        ),
        (
            "amplified --stencil 11 --prefilter-kind real-space",
            methods.Amplified(stencil=11, prefilter_kind="real-space"),
        ),
        ("log-polynomial --degree 4", methods.LogPolynomial(4)),
    ],
)
def test_flags_set_a_methods_parameters(line, method):
    assert eqx.tree_equal(chosen(f"--method {line}"), method)


def test_breaks_are_a_list_in_any_units():
    args = _parser().parse_args(["run", "file", "--breaks", "1,121.6nm,1keV,100GHz"])
    breaks = methods.Exact(**options.method_parameters(args)).breaks
    np.testing.assert_allclose(breaks, [1e9, 299792458 / 121.6e-9, 2.417989242e17, 1e11])


def test_every_parameter_has_a_flag_and_every_flag_a_parameter():
    kinds = [getattr(methods, name) for name in options.METHOD_NAMES.values() if name != "Auto"]
    fields = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    flags = {*options._PARAMETERS, *options._SWITCHES}
    # Auto's other fields are fitted.
    assert fields <= flags <= fields | {field.name for field in dataclasses.fields(methods.Auto)}


def test_every_option_of_read_table_has_a_flag():
    assert set(inspect.signature(jboost.read_table).parameters) == {
        *options.READING,
        "source",
        "t0",
    }


def test_a_saved_method_is_loaded_and_flags_change_it(command):
    assert command(f"{RUN} --sigma-g 0.2 -o out.npz --save-method m.json").status == 0
    assert eqx.tree_equal(chosen("--method m.json --prefilter 0.3"), methods.RealSpace(0.2, 0.3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.txt", "there is no file 'absent.txt'"),
        ("run short.txt --x z --unit K", "too few rows"),
        ("run short.txt --unit K", "as in --x z or --x MHz"),
        ("run short.txt --x MHz --unit K", "line 1 has 0 in column 1"),
        (f"{RUN} --unit parsec", "unknown unit 'parsec'"),
        (f"{RUN} --y-column y_column=3", "no column 'y_column=3': choose --y-column"),
        (f"{RUN} --beta 1", "between -1 and 1"),
        (f"{RUN} --lmax 1000", "--lmax"),
        (f"{RUN} --lmax two", "--lmax"),
        (f"{RUN} --quantity heat", "--quantity"),
        (f"{RUN} --sigma-g wide", "number"),
        (f"{RUN} --breaks 80MHz", "--breaks is not a parameter of real-space"),
        ("run signal.txt --breaks edge", "cannot read 'edge' as --breaks"),
        (f"{RUN} --degree 3", "use --method log-polynomial"),
        (f"{RUN} --bandpass cold.txt", "give --quantity intensity"),
        (f"{RUN} --bandpass cold.txt --quantity antenna", "--bandpass-x GHz"),
        (f"{RUN} --nu 60:80MHz", "as 50:150:1MHz"),
        (f"{RUN} --nu 80:60:1MHz", "START:STOP:STEP"),
        (f"{RUN} --nu 60:70,80:1MHz", "cannot read '70,80'"),
        (f"{RUN} --nu 60,70mK", "--nu is in mK"),
        (f"{RUN} --nu 60,70", "as 50:150:1MHz"),
        (f"{RUN} --nu absent.txt", "no file"),
        (f"{RUN} --nu 1GHz", "outside the table"),
        (f"{RUN} --nu 70MHz --bandpass cold.txt --quantity antenna", "drop --nu or --bandpass"),
        (f"{RUN} --reference cold.txt", "in the reference 'cold.txt'"),
        (f"{RUN} --reference cold.txt --save-method cold.txt", "is an input"),
        (f"{RUN} --plot out.doc", ".png"),
        (f"{RUN} --plot out.png --plot-x mK", "as in --plot-x MHz"),
        (f"{RUN} --plot out.png --plot-band 60MHz", "give --plot-band"),
        (f"{RUN} --plot out.png --plot-band 60,90mK", "--plot-band is in mK"),
        (f"{RUN} --plot-x GHz", "name its file with --plot"),
        (f"{RUN} --plot absent/out.png", "does not exist"),
        (f"{RUN} --save-method out.csv", "same name"),
        ("run signal.txt --method best", "use one of auto, direct"),
        ("run cold.txt --method real-space --x z --unit K", "--quantity antenna"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(command, folder, line, message):
    (folder / "short.txt").write_text("0 1.5\n1 2.5\n2 3.5\n")
    np.savetxt("cold.txt", np.loadtxt("signal.txt"))
    ran = command(f"{line} -q -o out.csv")
    assert ran.status in (1, 2)
    assert ran.err.startswith("jboost: error: ")
    assert ran.err.count("\n") == 1
    assert message in ran.err
    assert sorted(os.listdir()) == ["cold.txt", "short.txt", "signal.txt"]


@pytest.mark.parametrize(
    "line",
    ["signal.csv -o signal.csv", "signal.csv -o link.csv", "signal.csv -o .", "- -o signal.csv"],
)
def test_the_input_is_never_replaced(command, folder, monkeypatch, line):
    os.rename("signal.txt", "signal.csv")
    os.symlink("signal.csv", "link.csv")
    before = (folder / "signal.csv").read_bytes()
    with open("signal.csv") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        ran = command(f"run {line} --method real-space")
    assert ran.status == 1
    assert "is an input" in ran.err
    assert (folder / "signal.csv").read_bytes() == before


def test_a_warning_is_one_line_and_a_name_cannot_add_another(command):
    os.rename("signal.txt", "a\nb\x1b.txt")
    ran = command("run 'a\nb\x1b.txt' --method real-space --unit mk -o out.csv")
    assert ran.err.splitlines()[0] == "jboost: warning: read the unit 'mk' as mK"
    assert ran.err.splitlines()[1].startswith(r"a\nb\x1b.txt: column 1")


@pytest.mark.parametrize(
    ("parts", "shown"),
    [
        (["use ", Option("quantity", "antenna")], "use --quantity antenna"),
        ([Option("sequential", False), " ", Option("f", None)], "--no-sequential --f none"),
        ([Argument("beta"), " is 2: use ", MethodName("Auto")], "--beta is 2: use --method auto"),
        (["give ", Option("unit", "log10(K)")], "give --unit 'log10(K)'"),
        (["no column 'Auto x=1'"], "no column 'Auto x=1'"),
    ],
)
def test_messages_spell_arguments_as_flags(capsys, parts, shown):
    console.report(jboost.JboostError(*parts))
    assert capsys.readouterr().err == f"jboost: error: {shown}\n"
