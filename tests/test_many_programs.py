"""A process dies if it keeps too many compiled programs, so jboost forgets its old ones."""

import gc

import jax
import jax.extend
import numpy as np

from jboost._support import compiling
from jboost._support.compiling import compiled


def programs_alive():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def test_the_bound_is_on_the_whole_process_and_spares_a_program_in_use():
    compiling._program.cache_clear()
    traces = []
    steady = compiled(lambda x: traces.append(x.shape) or -x)
    growing = [compiled(lambda x: x + 1), compiled(lambda x: x + 1)]
    steady(2.0, small=True)
    others = programs_alive() - 1
    for size in range(compiling.MOST_PROGRAMS + 8):
        assert np.asarray(growing[size % 2](np.ones(size), small=True)).sum() == 2 * size
        assert float(steady(3.0, small=True)) == -3
    assert programs_alive() - others <= compiling.MOST_PROGRAMS
    assert len(traces) == 1


def test_numbers_are_traced_and_other_leaves_are_static():
    traces = []

    @compiled
    def apply(x, how):
        traces.append(how["name"])
        return how["function"](x[: how["count"]]) * how["factor"]

    how = {"name": "sum", "function": jax.numpy.sum, "count": 2}
    assert apply(np.arange(4.0), how=how | {"factor": 2.0}) == 2
    assert apply(np.ones(4), how=how | {"factor": 3.0}) == 6
    assert traces == ["sum"]
    assert apply(np.ones(4), how=how | {"factor": 3.0, "count": 3}) == 9


def test_a_callers_strict_modes_stay_outside():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = compiled(lambda x, y: x + y)(np.ones((2, 2)), np.arange(2))
    assert found.tolist() == [[1, 2], [1, 2]]


def test_a_donated_argument_is_overwritten():
    first, second = jax.numpy.ones(3), jax.numpy.ones(3)
    assert compiled(lambda x, y: x + y, donate=True)(first, second).tolist() == [2, 2, 2]
    assert first.is_deleted() and not second.is_deleted()
