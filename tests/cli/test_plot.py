"""The figure shows the result's numbers in the paper's convention."""

import dataclasses

import matplotlib
import numpy as np
import pytest

from jboost import JboostError, Result, methods, plot
from jboost._io.plots.style import GREY

NU = np.linspace(150e6, 50e6, 41)
DELTA_A = np.stack([-np.ones(41), np.linspace(-2, 2.1, 41), np.zeros(41)])
RESULT = Result(
    nu=NU,
    delta_a=DELTA_A,
    a=DELTA_A,
    delta_r=np.full(41, 1e-7),
    sigma=np.full((3, 41), 0.05),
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


def test_positive_is_solid_negative_dotted_and_invalid_grey():
    settings = dict(matplotlib.rcParams)
    monopole, dipole, zero, ratio = plot(RESULT).axes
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
    with pytest.raises(JboostError, match="no result"):
        plot(DELTA_A)
    with pytest.raises(JboostError, match=r"\.png"):
        plot(RESULT, tmp_path / "out.doc")
