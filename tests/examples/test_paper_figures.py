"""A short form of every figure of the paper."""

import importlib
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytestmark = pytest.mark.slow

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
redraw, backgrounds, cases, figures = map(
    importlib.import_module, ("redraw_paper", "paper.backgrounds", "paper.cases", "paper.figures")
)


@pytest.fixture(scope="module")
def inputs():
    """With fewer panels, and two grids of one length, so that each method compiles once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backgrounds, "LOG_GRID", np.logspace(9, 12, len(backgrounds.REDSHIFT_GRID)))
        whole = figures.multipoles
        patch.setattr(figures, "multipoles", lambda columns, ells: whole(columns, ells[-1:]))
        given = redraw.tabulated_inputs(None, None)
        yield SimpleNamespace(models=given.models[:1], sources=given.sources)


@pytest.mark.parametrize("name", figures.FIGURES)
def test_every_curve_of_a_figure_shows_in_its_panel(name, inputs):
    figure = figures.FIGURES[name](inputs)
    figure.set_layout_engine("none")
    figure.draw_without_rendering()
    for axes in figure.axes:
        (left, right), (bottom, top), shown = axes.get_xlim(), axes.get_ylim(), {}
        for line in axes.lines:
            x, y = line.get_xydata().T
            inside = (left <= x) & (x <= right) & (bottom <= y) & (y <= top)
            shown[line.get_color()] = max(shown.get(line.get_color(), 0), inside.sum())
        assert min(shown.values()) >= 10, axes.get_ylabel()


def test_the_script_writes_a_figure_and_the_ratios_of_times(inputs, tmp_path, capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)

    def boost(_, name):
        clock.now += 0.002 if name == "interpolation" else 0.005

    monkeypatch.setattr(cases, "time", clock)
    monkeypatch.setattr(cases.Case, "boost", boost)
    redraw.main(["-o", str(tmp_path), "--only", "monopoles", "times"])
    assert (tmp_path / "monopoles.png").read_bytes().startswith(b"\x89PNG")
    printed = " ".join(capsys.readouterr().out.split())
    assert "stand in for the 21cmGEM models" in printed
    assert "real space 2.50 2.50 2.2-2.3" in printed and "in ms 2.00 2.00" in printed
