"""The figure shows the result's numbers in the paper's convention."""

import dataclasses
import io
import pickle

import matplotlib
import numpy as np
import pytest
from astropy import units

import jboost
from jboost import JboostError, Result, methods, plot
from jboost._inputs.axis import Axis
from jboost._io.plots.curves import Sample
from jboost._io.plots.multipoles import draw
from jboost._io.plots.style import COLOURS, GREY

NU = np.linspace(150e6, 50e6, 41)
DELTA_A = np.stack([-np.ones(41), np.linspace(-2, 2.1, 41), np.zeros(41)])
RESULT = Result(
    nu=NU,
    delta_a=DELTA_A,
    a=DELTA_A,
    delta_r=np.full(41, 1e-7),
    sigma=np.outer([0.05, 0.05, 0], np.ones(41)),
    valid=NU > 60e6,
    method=methods.RealSpace(),
    beta=np.array(1e-3),
    t0=np.array(2.7),
    quantity="intensity",
)


def drawn(axes, style, grey):
    (line,) = (
        n for n in axes.lines if n.get_linestyle() == style and (n.get_color() == GREY) == grey
    )
    return {round(x, 6): y for x, y in line.get_xydata() if np.isfinite(y)}


def test_on_a_log_scale_positive_is_solid_negative_dotted_and_invalid_grey():
    settings = dict(matplotlib.rcParams)
    monopole, dipole, zero, ratio = plot(RESULT, scale="log").axes
    assert drawn(dipole, "-", grey=False)[62.5] == DELTA_A[1, -6]
    assert drawn(dipole, ":", grey=False)[150] == 2
    assert 150 not in drawn(dipole, "-", grey=False)
    assert 50 not in drawn(dipole, "-", grey=False)
    assert drawn(dipole, "-", grey=True)[50] == 2.1
    assert monopole.collections[-1].get_paths()[0].vertices[:, 1].max() == 1.05
    assert "Jy" in monopole.get_ylabel()
    assert "MHz" in ratio.get_xlabel()
    assert zero.texts[0].get_text() == "zero"
    assert dict(matplotlib.rcParams) == settings


def with_values(values, nu=NU, ells=3, **fields):
    """A result, or a batch, in K with these values at every ℓ."""
    delta_a = np.stack([values] * ells, axis=-2)
    fields = {"valid": np.ones(values.shape, bool), "quantity": "antenna", "sigma": None} | fields
    return dataclasses.replace(RESULT, nu=nu, delta_a=delta_a, a=delta_a, delta_r=values, **fields)


def main_line(axes):
    (line,) = (n for n in axes.lines if n.get_color() == COLOURS[0] and n.get_linestyle() == "-")
    return line.get_ydata()


TROUGH = -0.15 * np.exp(-(((NU - 8e7) / 6e6) ** 2))
WIDE = np.geomspace(1e6, 3e8, 200)


@pytest.mark.parametrize(
    ("factor", "unit", "peak"), [(1, "[mK]", 150), (1e-4, "[µK]", 15), (1e-21, "{-24}$ K]", 150)]
)
def test_a_trough_is_signed_in_a_short_unit_and_invalid_rows_set_no_limit(factor, unit, peak):
    valid = NU < 1.4e8
    axes = plot(with_values(np.where(valid, factor * TROUGH, 1e9), valid=valid)).axes[1]
    assert axes.get_yscale() == "linear" and axes.get_ylabel().endswith(unit)
    assert np.nanmin(main_line(axes)) == pytest.approx(-peak)
    assert -1.2 * peak < axes.get_ylim()[0] < -peak and 0 < axes.get_ylim()[1] < 0.2 * peak


@pytest.mark.parametrize(
    ("nu", "values", "scale"),
    [
        (WIDE, WIDE**-2.5, "log"),
        (WIDE, -(WIDE**-1.0), "log"),
        (WIDE, WIDE**3 / np.expm1(WIDE / 1e7), "log"),
        (NU, NU**-2.5, "linear"),
        (NU, -TROUGH, "linear"),
        (NU[:29], TROUGH[:29], "linear"),
        (WIDE, WIDE**3 * np.exp(-WIDE / 1e7) * (WIDE - 3e7), "linear"),
        (WIDE, -np.exp(-(((WIDE - 8e7) / 2e7) ** 2)), "linear"),
        (WIDE, np.random.default_rng(0).normal(size=200), "linear"),
        (NU[:1], NU[:1], "linear"),
    ],
)
def test_only_a_spectrum_that_spans_decades_gets_a_log_scale(nu, values, scale):
    assert plot(with_values(values, nu)).axes[1].get_yscale() == scale
    axes = plot(with_values(values, nu), scale="linear").axes[1]
    assert axes.get_yscale() == "linear" and len(main_line(axes)) == len(nu)


def test_a_table_that_was_read_by_redshift_gets_that_axis():
    text = "".join(f"{z} {-np.exp(-((z - 16) ** 2) / 9)}\n" for z in np.linspace(6, 30, 49))
    for x, count in (("GHz", 0), ("z", 1)):
        table = jboost.read_table(io.StringIO(text), x=x, unit="mK")
        figure = plot(jboost.boost(table, method=methods.Direct(), lmax=1))
        assert len(figure.axes[0].child_axes) == count
    figure.savefig(io.BytesIO())
    (top,), below = figure.axes[0].child_axes, figure.axes[0]
    assert {10, 20} < set(top.get_xticks())
    for z in top.get_xticks():
        place = below.transData.transform([1420.405751768 / (1 + z), 0])[0]
        assert top.transData.transform([z, 0])[0] == pytest.approx(place)
    assert pickle.loads(pickle.dumps(figure)).axes[0].child_axes


KEV = Axis("energy", "keV", 1.602176634e-16)
HERTZ_PER_KEV = 2.417989242e17


@pytest.mark.parametrize(
    ("own", "x", "label", "ends"),
    [
        (None, None, "[MHz]", (50, 150)),
        (Axis("frequency", "Hz", 1.0), None, "[MHz]", (50, 150)),
        (KEV, None, "$E$ [keV]", (50e6 / HERTZ_PER_KEV, 150e6 / HERTZ_PER_KEV)),
        (Axis("wavelength", "um", 1e-6), None, "[µm]", (1.99861639e6, 5.99584916e6)),
        (KEV, "GHz", "[GHz]", (0.05, 0.15)),
        (KEV, "z", "redshift $z$", (1420.405751768 / 150 - 1, 1420.405751768 / 50 - 1)),
        (Axis.redshift(300e6), "z", "redshift $z$", (1, 5)),
    ],
)
def test_the_axis_is_the_table_s_own_or_the_chosen_one(own, x, label, ends):
    dipole = plot(with_values(TROUGH, ells=2)._with_axis(own), x=x).axes[1]
    assert dipole.get_xlabel().endswith(label)
    np.testing.assert_allclose(dipole.get_xlim(), ends, rtol=1e-8)
    np.testing.assert_allclose(np.sort(dipole.lines[-1].get_xdata())[[0, -1]], ends, rtol=1e-8)


def test_the_redshifts_on_top_follow_a_chosen_axis():
    figure = plot(with_values(TROUGH, ells=2)._with_axis(Axis.redshift(1e9)), x="m")
    figure.savefig(io.BytesIO())
    (top,), below = figure.axes[0].child_axes, figure.axes[0]
    assert 10 in top.get_xticks()
    place = below.transData.transform([0.299792458 * 11, 0])[0]
    assert top.transData.transform([10, 0])[0] == pytest.approx(place)


@pytest.mark.parametrize("band", [(1e8, 2e8), [1.49896229, 2.99792458] * units.m])
def test_the_scale_and_the_limits_follow_the_band(band):
    axes = plot(with_values(WIDE**-2.5 * 1e20, WIDE), band=band).axes[0]
    np.testing.assert_allclose(axes.get_xlim(), (100, 200))
    assert axes.get_yscale() == "linear" and axes.get_ylabel().endswith("[K]")
    assert axes.get_ylim()[1] == pytest.approx(1, rel=0.1)


X_RAYS = np.geomspace(1e11, 1e26, 200)
MICROWAVES = np.geomspace(1e8, 4e12, 500)
WIEN = np.exp(MICROWAVES / 5.68e10)


@pytest.mark.parametrize(
    ("nu", "values"), [(X_RAYS, X_RAYS**-3.5), (MICROWAVES, WIEN / MICROWAVES**2)]
)
def test_a_log_panel_shows_every_row_of_a_spectrum_of_many_decades(nu, values):
    low, high = plot(with_values(values, nu)).axes[1].get_ylim()
    assert low < values.min() and values.max() < high
    assert np.log(high / low) < 1.1 * np.log(values.max() / values.min())


def test_a_dying_tail_and_a_change_of_sign_do_not_set_a_log_scale():
    values = MICROWAVES**3 / WIEN**5
    values[100] = 1e-30
    low, high = plot(with_values(values, MICROWAVES), scale="log").axes[1].get_ylim()
    assert 1e-20 < low / high < 1e-7


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_spikes_of_the_ratio_set_its_scale_only_below_the_wien_tail(scale):
    for row, peak in ((490, 1), (200, 1e6)):
        values = np.ones(500)
        values[row : row + 3] = 1e6
        ratio = plot(with_values(values, MICROWAVES), scale=scale).axes[3]
        in_millions = "10^{6}" in ratio.get_ylabel()
        assert peak < ratio.get_ylim()[1] * (1e6 if in_millions else 1) < 3 * peak


def test_an_axis_of_few_decades_has_ticks_between_the_powers_of_ten():
    nu = np.geomspace(3e10, 9e11, 41)
    figure = plot(with_values(TROUGH, nu, ells=2))
    figure.savefig(io.BytesIO())
    labels = {label.get_text() for label in figure.axes[1].get_xticklabels()}
    assert {"50", "100", "200", "500"} <= labels
    assert pickle.loads(pickle.dumps(figure)).axes


@pytest.mark.parametrize("tables", [(), (30,)])
def test_the_breaks_in_view_are_marked_in_every_panel(tables):
    values = np.broadcast_to(TROUGH, (*tables, len(NU)))
    figure = plot(with_values(values, method=methods.Exact(breaks=[7e7, 9e7, 9e9])), x="GHz")
    for axes in figure.axes:
        marks = [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == "--"]
        np.testing.assert_allclose(marks, [0.07, 0.09])
    assert "break" in [text.get_text() for text in figure.legends[0].texts]


def test_the_dipole_alone_has_large_type_and_no_diagnostic_panel():
    figure = plot(with_values(TROUGH, ells=2))
    figure.savefig(io.BytesIO())
    _, dipole = figure.axes
    texts = [dipole.xaxis.label, *dipole.get_xticklabels(), *dipole.get_yticklabels()]
    assert min(text.get_fontsize() for text in texts) >= 14


def test_a_large_batch_is_drawn_as_the_percentiles_of_its_valid_tables():
    depths = np.r_[np.linspace(1, 3, 201), 1e6][:, None]
    batch = with_values(depths * TROUGH, valid=depths + 0 * NU < 10)
    axes = plot(batch).axes[1]
    np.testing.assert_allclose(main_line(axes), 2e3 * TROUGH[::-1])
    lowest = [b.get_paths()[0].vertices[:, 1].min() for b in axes.collections if b.get_paths()]
    np.testing.assert_allclose(lowest, [-150 * 2.95, -150 * 2.68])
    assert len(axes.lines) < 10
    axes = plot(batch, scale="log").axes[1]
    np.testing.assert_allclose(axes.lines[3].get_ydata().max(), 0.3)
    labels = [text.get_text() for text in plot({"set": batch, "one": batch[0]}).legends[0].texts]
    assert labels[-2:] == ["set median of 202", "one"]


def test_a_bounded_sample_stands_for_the_whole_of_a_sorted_batch():
    sample = Sample(False, most_values=500 * 4 * len(NU))
    for depths in np.linspace(1, 3, 5000).reshape(10, -1, 1):
        sample.add(with_values(depths * TROUGH), [""] * 500)
    assert len(sample.kept) == 500
    figure = draw([sample], None, None, "auto")
    assert main_line(figure.axes[1]).min() == pytest.approx(-300, rel=0.05)
    assert figure.legends[0].texts[-1].get_text() == "median of 5000"


def test_tables_on_different_grids_share_one_median():
    grids = [np.linspace(5e7, 1.5e8, rows) for rows in range(20, 45)]
    axes = plot({str(len(nu)): with_values(nu / 1e8, nu) for nu in grids}).axes[1]
    np.testing.assert_allclose(main_line(axes), grids[-1] / 1e8)


def test_a_users_text_is_not_taken_for_tex(tmp_path):
    text = "_a $\\oops{$ 1%\n信号"
    figure = plot({text: RESULT, "b": RESULT}, tmp_path / "out.pdf", title=text)
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")
    assert [label.get_text()[:2] for label in figure.legends[0].texts[-2:]] == ["_a", "b"]


def test_a_batch_gets_a_curve_for_each_table():
    twice = {
        name: np.stack([getattr(RESULT, name)] * 2)
        for name in ("delta_a", "delta_r", "sigma", "valid")
    }
    figure = plot(dataclasses.replace(RESULT, **twice))
    assert [label.get_text() for label in figure.legends[0].texts[-2:]] == ["table 1", "table 2"]


def test_what_cannot_be_drawn_is_refused(tmp_path):
    with pytest.raises(JboostError, match="differ in quantity"):
        plot({"a": RESULT, "b": dataclasses.replace(RESULT, quantity="antenna")})
    with pytest.raises(JboostError, match="unknown scale"):
        plot(RESULT, scale="symlog")
    with pytest.raises(JboostError, match=r"unknown axis unit 'K'"):
        plot(RESULT, x="K")
    for band in ((60, 90), (6e7,), (6e7, 6e7), (0, 9e7), (6e7, np.inf)):
        with pytest.raises(JboostError, match="give band= in Hz, or with a unit"):
            plot(RESULT, band=band)
    with pytest.raises(JboostError, match="no result"):
        plot(DELTA_A)
    with pytest.raises(JboostError, match=r"\.png"):
        plot(RESULT, tmp_path / "out.doc")
