"""Public objects print their numbers briefly, and a warning points at the user's line."""

import inspect
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import JboostWarning, methods, sky, spectra
from jboost._support.showing import brief

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (np.float64(7.83e7), "Hz", "78.3 MHz"),
        (2e20, "Hz", "2e+20 Hz"),
        (np.array([1e8, np.nan, 2e9]), "Hz", "[100, nan, 2000] MHz"),
        (np.geomspace(5e7, 2e9, 9), "Hz", "<9 values from 50 MHz to 2 GHz>"),
        (np.linspace(-1, 2, 8).reshape(2, 4), "K", "<2 × 4 values from -1 to 2 K>"),
        (np.zeros(7), "K", "<7 values, all 0 K>"),
        (np.full(7, np.nan), "K", "<7 values, none finite>"),
        (np.arange(10) > 3, "", "<10 values, 6 true>"),
        (np.zeros((0, 3)), "", "[]"),
        (np.broadcast_to(1.0, (10**6, 10**6)), "K", "<1000000 × 1000000 values in K>"),
        ("antenna", "", "'antenna'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_value_is_shown_briefly(value, unit, text):
    assert brief(value, unit) == text


def test_a_deleted_array_shows_its_shape():
    array = jnp.asarray(np.ones(3))
    array.delete()
    assert brief(array, "K") == "<3 values in K>"


def test_none_is_shown_only_where_it_overrides_a_default():
    assert repr(methods.Auto()) == "Auto()"
    assert repr(methods.Auto(a_err=1e-3)) == "Auto(a_err=0.001 K)"
    assert "prefilter=None" in repr(methods.Fourier(prefilter=None))


def test_a_result_shows_its_numbers_and_units():
    assert repr(jboost.load_result(FIXTURES / "result.npz")).split("\n  ") == [
        "Result(",
        "nu=[3, 2, 1] GHz,",
        "delta_a=[[1, -2, 3], [0.1, 0.2, 0.333333]] K_CMB,",
        "sigma=[[0.125, 0.25, 0.375], [0.0125, 0.025, 0.0416667]] K_CMB,",
        "valid=[True, True, False],",
        "method=RealSpace,",
        "beta=0.01,",
        "t0=2.725 K,",
        "quantity='linearised'\n)",
    ]


def test_every_public_class_has_a_repr_of_its_own():
    for module in (jboost, methods, sky, spectra):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and not issubclass(value, Exception):
                owner = next(base for base in value.__mro__ if "__repr__" in vars(base))
                assert owner.__module__.startswith("jboost"), name
                assert "__create_fn__" not in inspect.unwrap(value.__repr__).__qualname__, name


def test_a_repr_is_brief_and_safe_on_tracers():
    result = jboost.load_result(FIXTURES / "auto_3.npz")
    table = jboost.Table(result.nu, np.ones((50, result.nu.size)))
    signal = spectra.Edges() + 2 * spectra.PowerLaw()
    for value in (result, result.method, table, signal, methods.RealSpace(), sky.top_hat(8e7, 1e6)):
        texts = [repr(value)]
        eqx.filter_eval_shape(lambda traced, texts=texts: texts.append(repr(traced)), value)
        for text in texts:
            assert len(text) < 800 and not re.search(r"f64\[|None|Tracer|[( ]_\w+=", text), text


@pytest.mark.parametrize(
    "slip",
    [
        lambda: jboost.Table([70, 80], [1.0, 1.0]),
        lambda: sky.top_hat(80, 1),
        lambda: jax.eval_shape(lambda t_ant: jboost.Table([70, 80], t_ant), np.ones(2)),
    ],
)
def test_a_warning_points_at_the_user_s_line(slip):
    with pytest.warns(JboostWarning) as caught:
        slip()
    assert (caught[0].filename, caught[0].lineno) == (__file__, slip.__code__.co_firstlineno)
