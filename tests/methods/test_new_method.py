"""Adding a method takes a class, and two entries that name it. These tests add one."""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from truth import peak_error

import jboost
from jboost import JboostError, Table, methods, spectra
from jboost._cli import main, options
from jboost._numerics import stencils
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost.methods._base import Plan, Smoothing, TableMethod, leaf
from jboost.methods._linear import LinearMethod, OneStencil, field_expansion

SAMPLE = str(Path(__file__).parents[2] / "examples" / "sample_21cm.txt")
NU = np.linspace(50e6, 110e6, 301)
T_ANT = np.asarray(spectra.Edges()(NU))
DIPOLE = np.sqrt(4 * np.pi / 3)


class SlopePlan(Plan):
    grid: Array
    nu: Array
    observer: Observer

    def __call__(self, t_ant):
        excess, beta = self.observer.excess(t_ant, self.grid), self.observer.beta
        rest = jnp.interp(self.nu, self.grid, excess)
        slope = jnp.interp(self.nu, self.grid, jnp.gradient(excess, self.grid))
        motion = jnp.stack([0 * rest, DIPOLE * beta * (rest - self.nu * slope)])
        return Multipoles(rest, motion[: self.observer.lmax + 1], self.valid)


class Slope(TableMethod):
    """The dipole to first order in β, by central differences: any method for tables."""

    _highest_ell = 1

    def _fewest_rows(self):
        return 3

    def _plan(self, grid, nu, observer):
        return SlopePlan(grid, nu, observer, valid=(nu > grid[0]) & (nu < grid[-1]))


class LinearSlope(LinearMethod):
    """The same as a linear method, which inherits a pre-filter, `valid`, linear maps and `tune`."""

    _highest_ell = 1
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=0.5)
    prefilter_kind: str = eqx.field(static=True, default="fourier")
    stencil: int = eqx.field(static=True, default=7)

    def _formula(self, grid, nu, observer):
        rows = stencils.rows_around(stencils.nearest_row(grid, nu), self.stencil, grid)
        value, slope = field_expansion(grid, nu, rows, 1).weights
        motion = jnp.stack([0 * value, -DIPOLE * observer.beta * slope])
        return OneStencil.of(rows, value, motion[: observer.lmax + 1])


@pytest.mark.parametrize(
    ("method", "form"), [(Slope(), "PlainForm"), (LinearSlope(0.2), "Banded")], ids=repr
)
def test_the_class_alone_serves_boost_and_prepare(method, form):
    expected = np.asarray(jboost.boost(spectra.Edges(), NU, lmax=1).delta_a)
    out = jboost.boost(Table(NU, [T_ANT, 2 * T_ANT]), method=method, lmax=1)
    assert peak_error(out.delta_a[0], expected).max() < 0.01
    assert out.valid[0, 150] and not out.valid[0, 0]
    operator = jboost.prepare(NU, method=method, lmax=1)
    assert type(operator._form).__name__ == form
    assert peak_error(operator(T_ANT), np.asarray(out.delta_a[0])).max() < 1e-6
    with pytest.raises(JboostError, match="stops at l = 1"):
        jboost.boost(Table(NU, T_ANT), method=method)


def test_a_linear_one_can_be_tuned():
    tuned = jboost.tune(LinearSlope(), spectra.Edges(), NU, r_err=1e-2, lmax=1, starts=1, draws=2)
    assert tuned.error_after[1] < tuned.error_before[1] / 2


def test_two_entries_make_it_storable_and_give_it_a_flag(monkeypatch, tmp_path):
    # In jboost/methods/__init__.py:
    monkeypatch.setattr(methods, "LinearSlope", LinearSlope, raising=False)
    monkeypatch.setattr(methods, "__all__", [*methods.__all__, "LinearSlope"])
    # In jboost/_cli/options.py:
    monkeypatch.setitem(options.METHOD_NAMES, "linear-slope", "LinearSlope")

    flags = ["--method", "linear-slope", "--prefilter", "0.2", "--lmax", "1"]
    assert main(["run", SAMPLE, *flags, "-o", str(tmp_path / "out.npz")]) == 0
    stored = jboost.load_result(tmp_path / "out.npz")
    assert eqx.tree_equal(stored.method, LinearSlope(0.2))
    again = jboost.boost(jboost.read_table(SAMPLE), method=stored.method, lmax=1)
    np.testing.assert_array_equal(again.delta_a, stored.delta_a)


def test_a_user_may_subclass_a_public_method():
    class Gentle(methods.Direct):
        prefilter: Smoothing = eqx.field(converter=leaf, default=0.2)

    own, plain = (
        jboost.boost(Table(NU, T_ANT), method=method, lmax=1).delta_a
        for method in (Gentle(), methods.Direct(prefilter=0.2))
    )
    np.testing.assert_array_equal(own, plain)


def test_a_subclass_of_the_bare_base_is_told_so():
    class Empty(methods.Method):
        pass

    for spectrum in (Table(NU, T_ANT), spectra.Edges()):
        with pytest.raises(JboostError, match="Empty subclasses Method, which computes nothing"):
            jboost.boost(spectrum, NU, method=Empty())
