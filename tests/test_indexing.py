"""Picking tables from a batch, or from its result."""

import copy
import dataclasses
import pickle
from collections.abc import Iterable, Sized
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import JboostError, Table, methods
from jboost._inputs.axis import Axis

NU = np.linspace(5e7, 1e8, 40)
T_ANT = np.arange(1.0, 7.0)[:, None] * (NU / 7e7) ** -2
ONE = jboost.load_result(Path(__file__).parent / "fixtures" / "auto_2.npz")
INDICES = [3, -1, np.int8(2), slice(1, 4), slice(None, None, -2), [4, 0, -2], [], range(2)]
INDICES += [np.arange(6) % 2 == 0, [True] * 6, jnp.array([5, 1]), jnp.array(2), (..., 1)]


def boost(table):
    # Six values, as many as there are tables, so that they could be taken for a batch's.
    return jboost.boost(table, method=methods.RealSpace(np.full(6, 0.01)), lmax=1)


def fitted(*batch):
    """A result like Auto's for a batch, in which each array of table n is n times the first's."""
    factors = np.arange(1.0, np.prod(batch) + 1).reshape(batch)
    stack = jax.tree.map(lambda y: np.multiply.outer(factors, y).astype(y.dtype), ONE)
    return dataclasses.replace(stack, nu=ONE.nu, beta=ONE.beta, t0=ONE.t0), factors


@pytest.mark.parametrize("index", INDICES, ids=repr)
def test_an_index_means_what_it_means_to_numpy(index):
    table, which = Table(NU, T_ANT, sigma=NU / 1e9), np.arange(6)[index]
    np.testing.assert_array_equal(table[index].t_ant, T_ANT[which])
    np.testing.assert_array_equal(table[index].sigma, 0 * T_ANT[which] + NU / 1e9)
    np.testing.assert_array_equal(table[index].nu, NU)
    whole = boost(table)
    for name in ("delta_a", "a", "delta_r", "valid"):
        expected = np.asarray(getattr(whole, name))[which]
        np.testing.assert_array_equal(getattr(whole[index], name), expected)
    assert eqx.tree_equal(whole[index].method, whole.method) and whole[index].sigma is None


@pytest.mark.parametrize("index", [1, (1, 2), (slice(None), 0), (..., 1), np.eye(2, 3) > 0])
def test_each_table_takes_its_own_fit_from_a_stored_batch(index, tmp_path):
    batch, factors = fitted(2, 3)
    jboost.save_result(batch, tmp_path / "all.npz")
    picked = jboost.load_result(tmp_path / "all.npz")[index]
    for found, one in ((picked.sigma, ONE.sigma), (picked.method.noise, ONE.method.noise)):
        np.testing.assert_array_equal(found, np.multiply.outer(factors[index], one))


def test_a_traced_index_and_a_stack_from_vmap():
    batch, _ = fitted(4)
    np.testing.assert_array_equal(
        jax.jit(lambda n: batch[n].method.noise)(2), batch[2].method.noise
    )
    np.testing.assert_array_equal(
        jax.jit(lambda t, n: t[[n, 0]].t_ant)(Table(NU, T_ANT), 4), T_ANT[[4, 0]]
    )
    tables = jax.vmap(lambda t_ant: Table(NU, t_ant))(T_ANT)
    assert eqx.tree_equal(tables[2], Table(NU, T_ANT[2]))
    picked, alone = jax.vmap(boost)(tables)[2], boost(tables[2])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8), picked, alone)


@pytest.mark.parametrize(
    "index", [6, -7, [0, 6], jnp.array(6), [True], (0, 0), 1.0, "a", slice(0.5)]
)
def test_a_bad_index_is_refused(index):
    for batch in (Table(NU, T_ANT), fitted(6)[0]):
        with pytest.raises(IndexError, match=r"batch of shape \(6,\)") as refusal:
            batch[index]
        assert isinstance(refusal.value, JboostError)


def test_a_loop_ends_and_one_table_says_that_it_is_no_batch():
    np.testing.assert_array_equal([table.t_ant for table in Table(NU, T_ANT)], T_ANT)
    for one in (Table(NU, T_ANT[0]), ONE):
        with pytest.raises(JboostError, match="no batch"):
            one[0]
        with pytest.raises(TypeError):
            list(one)


def test_neither_passes_for_a_sequence():
    for each in (ONE, fitted(2)[0], Table(NU, T_ANT[0]), Table(NU, T_ANT)[:0]):
        assert each and not isinstance(each, Iterable | Sized)
        assert np.asarray(each).shape == () and np.array([each, each]).shape == (2,)


def test_the_amplitude_s_error():
    expected = np.sqrt(3 / (4 * np.pi)) * ONE.sigma[1]
    np.testing.assert_allclose(fitted(2)[0].amplitude_sigma[1, 1], 2 * expected)
    assert boost(Table(NU, T_ANT)).amplitude_sigma is None


def test_a_tables_own_axis_is_no_part_of_the_tree():
    axis = Axis.redshift(1.42e9)
    plain, noted = Table(NU, T_ANT), Table(NU, T_ANT)._with_axis(axis)
    assert noted[1:][0]._axis() == axis and plain._axis() is None
    for same in (noted, pickle.loads(pickle.dumps(noted)), copy.deepcopy(noted)):
        assert eqx.tree_equal(same, plain)
