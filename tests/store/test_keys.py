"""A stored program is never stale or foreign."""

import functools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import methods, spectra
from jboost._numerics import padding
from jboost._support import environment
from jboost._support.compiling import compiled
from jboost._support.store import keys

DEVICE = jax.devices()[0]
NU = np.geomspace(5e7, 2e8, 24)
last_row = compiled(padding.last_row)


def key(call=padding.last_row):
    return keys.key(call, DEVICE)


def test_a_program_is_loaded_only_for_arrays_of_its_own_type(store):
    grids = [
        np.arange(4.0),
        np.arange(5.0),
        np.arange(5, dtype=np.float32),
        jax.device_put(np.arange(5.0), DEVICE),
    ]
    for _ in range(2):
        found = [last_row(grid) for grid in grids]
        assert list(map(int, found)) == [3, 4, 4, 4]
        assert [row.committed for row in found] == [False, False, False, True]
        store.restart()
    assert len(store.compiled) == len(store.entries()) == 4

    assert last_row(jnp.asarray(np.arange(5.0))) == 4
    assert len(store.compiled) == 4, "NumPy's and JAX's arrays share a program"


def test_a_setting_that_changes_within_a_process_gets_its_own_program(store, setting):
    assert last_row(np.arange(4, dtype=np.float32)).dtype == np.int64
    setting("jax_enable_x64", False)
    assert last_row(np.arange(4, dtype=np.float32)).dtype == np.int32


def test_every_static_value_and_structure_has_its_own_key():
    calls = [
        *(1, 1.0, True, "1", None, (1,), [1], {"1": 1}, padding.last_row, padding.mask),
        *map(jax.tree.structure, (methods.Direct(), methods.Direct(stencil=11), methods.Fourier())),
    ]
    assert len({key(call) for call in calls}) == len(calls)


def test_the_key_follows_the_flags_the_settings_and_the_cores(monkeypatch, setting):
    seen = [key()]
    with jax.log_compiles():
        assert key() == seen[0]
    with jax.default_matmul_precision("bfloat16"):
        seen.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    seen.append(key())
    monkeypatch.setattr(keys, "_hardware", keys._hardware.__wrapped__)
    monkeypatch.setattr(environment, "usable_cores", lambda: 1000)
    seen.append(key())
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize("name", ["jax", "jaxlib", "equinox", "numpy", "scipy", "sys"])
def test_the_key_follows_each_version(name, monkeypatch):
    before = key()
    monkeypatch.setattr(keys, "_software", keys._software.__wrapped__)
    assert key() == before
    monkeypatch.setattr(f"{name}.{'version' if name == 'sys' else '__version__'}", "another")
    assert key() != before


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="it reads Linux's list of features")
def test_the_key_holds_the_features_of_the_cpu():
    features = set(Path("/proc/cpuinfo").read_text().split()) & {"avx2", "fma", "avx512f", "sve"}
    if not features:
        pytest.skip("this CPU has none of the features that the test knows")
    for feature in features:
        assert f"+{feature}" in repr(keys._hardware(DEVICE))


class Scaled(spectra.Gaussian):
    def t_ant(self, nu):
        return 2 * super().t_ant(nu)


@functools.wraps(padding.last_row)
def impostor(grid):
    return grid.sum()


@pytest.mark.parametrize(
    "call",
    [
        lambda grid: grid,
        impostor,
        functools.partial(padding.cut, rows=2),
        Path().exists,
        last_row,
        jax.tree.structure(Scaled()),
        {1, 2},
        np.arange(2),
    ],
    ids=["lambda", "wrapped", "partial", "bound", "closure", "subclass", "object", "array"],
)
def test_code_or_state_that_the_key_cannot_hold_has_no_key(call):
    with pytest.raises(keys.NoKey):
        key((padding.last_row, [call]))


@pytest.mark.slow
def test_jboosts_own_spectra_are_stored_and_a_users_are_not(store):
    def dipole(spectrum, **options):
        method = methods.SevenDirections()
        return jboost.boost(spectrum, NU, method=method, lmax=1, quantity="antenna", **options)

    first = dipole(spectra.Gaussian())
    stored, count = store.entries(), len(store.compiled)
    store.restart()
    np.testing.assert_array_equal(dipole(spectra.Gaussian()).delta_a, first.delta_a)
    assert len(store.compiled) == count > 0

    np.testing.assert_allclose(dipole(Scaled()).delta_a, 2 * first.delta_a, atol=1e-15)
    dipole(spectra.Gaussian(), reference=lambda nu: 1e8 / nu)
    assert store.entries() == stored


@pytest.mark.slow
def test_an_edit_of_the_source_is_never_served_an_old_program(python, tmp_path):
    # The copy is in the working folder, so it is the one that is imported.
    shutil.copytree(Path(jboost.__file__).parent, tmp_path / "jboost-copy" / "jboost")
    program = """if True:
        import pathlib, sys
        sys.path.insert(0, "jboost-copy")
        sys.dont_write_bytecode = True
        import numpy as np
        from jboost._numerics import padding
        from jboost._support.compiling import compiled

        last_row, source = compiled(padding.last_row), pathlib.Path(padding.__file__)
        print(last_row(np.arange(4.0)))
        # An edit while the process runs, which keeps the old code in memory.
        source.write_bytes(source.read_bytes().replace(b"(x < x[-1]).sum()", b"(x > x[-1]).sum()"))
        print(last_row(np.arange(5.0)))
    """
    assert python(program).split() == ["3", "4"]
    assert len(list(tmp_path.glob("jboost/*.program"))) == 1
    assert python(program).split() == ["0", "0"]
