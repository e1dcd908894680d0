"""A process dies if it keeps too many compiled programs, so jboost forgets its old ones."""

import gc

import jax.extend
import numpy as np

from jboost._support import compiling


def programs_alive():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def test_old_programs_are_let_go_and_recent_ones_kept(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 4)
    traced = []

    def scale(x, factor):
        traced.append(factor)
        return x * factor

    scaled = compiling.jit_by_size(scale, static_argnums=1)
    scaled(np.float64(2), 0, small=True)
    with_one = programs_alive()
    for factor in range(1, 10):
        assert float(scaled(np.float64(2), factor, small=True)) == 2 * factor
    assert programs_alive() == with_one + 1
    assert float(scaled(np.float64(3), 8, small=True)) == 24
    assert traced == list(range(10))
