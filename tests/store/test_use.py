"""What the store does for a script or a notebook."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jboost
from jboost import methods
from jboost._numerics import padding
from jboost._physics import harmonics
from jboost._support import compiling
from jboost._support.compiling import compiled

SAMPLE = Path(__file__).parents[2] / "examples" / "sample_21cm.txt"

SCRIPT = f"""if True:
    import hashlib, jax, numpy as np, jboost
    from jboost._support.store import executables

    compiled, compile_afresh = [], executables.compile_afresh
    executables.compile_afresh = lambda lowered: compiled.append(1) or compile_afresh(lowered)
    settings = jax.config.values
    result = jboost.boost(jboost.read_table({str(SAMPLE)!r}), lmax=2)
    assert all(jax.config.values[name] == value for name, value in settings.items())
    arrays = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result))
    print(len(compiled), hashlib.sha256(arrays).hexdigest())
"""


@pytest.mark.slow
def test_a_second_script_compiles_nothing_and_gets_the_same_bits(python):
    """The fit calls LAPACK, which nothing but the store binds in the second process."""
    count, first = python(SCRIPT).split()
    assert int(count) > 0
    assert python(SCRIPT).split() == ["0", first]


@pytest.mark.slow
def test_operators_and_inversions_are_stored(store):
    nu = np.geomspace(1e8, 2e8, 40)

    def work():
        operator = jboost.prepare(nu, method=methods.Direct(), lmax=1, quantity="antenna")
        delta_a = operator((nu / 1e8) ** -2.5)
        return jax.tree.leaves((delta_a, jboost.invert(nu, delta_a[1], quantity="antenna")))

    first, count = work(), len(store.compiled)
    store.restart()
    for again, before in zip(work(), first, strict=True):
        assert np.asarray(again).tobytes() == np.asarray(before).tobytes()
    programs = compiling._program.cache_info().misses
    assert len(store.compiled) == len(store.entries()) == count == programs


@pytest.mark.slow
def test_other_options_never_compile_the_fit_again(monkeypatch):
    table, jobs, program = jboost.read_table(SAMPLE), set(), compiling._program

    def recorded(job, settings):
        if settings is not None and "fit" in job.function.__name__:
            jobs.add(job)
        return program(job, settings)

    monkeypatch.setattr(compiling, "_program", recorded)
    jboost.boost(table)
    fits = set(jobs)
    jboost.boost(table, table.nu[200:203], lmax=1, quantity="antenna")
    assert jobs == fits and fits


def test_a_traced_call_and_a_debugging_mode_run_the_function_itself(store):
    last_row, grid = compiled(padding.last_row), np.arange(4.0)
    assert jax.jit(lambda: last_row(grid))() == 3
    assert jax.vmap(last_row)(grid[None]) == 3
    with jax.disable_jit():
        assert last_row(grid) == 3
    assert not store.compiled


def test_the_search_for_nans_works_on_a_program_that_is_already_loaded(store):
    lorentz_factor = compiled(harmonics.lorentz_factor)
    assert np.isnan(lorentz_factor(2.0))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        lorentz_factor(2.0)


@pytest.mark.slow
def test_a_stored_program_and_a_batchs_threads_follow_the_default_device(python):
    program = """if True:
        import jax, numpy as np
        from jboost._numerics import batches, padding
        from jboost._support.compiling import compiled

        def device_of(grid, _=None):
            return np.int64(compiled(padding.last_row)(grid).device.id)

        grids, second = np.ones((3, 4)), jax.devices()[1]
        print(device_of(grids[0]), device_of(jax.device_put(grids[0], second)))
        with jax.default_device(second):
            found = batches.each_table(device_of, grids, None, 1)
            print(device_of(grids[0]), found.device.id, *found)
    """
    for _ in ("compiled", "loaded"):
        assert python(program, JAX_NUM_CPU_DEVICES="2").split() == list("0111111")
