import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import spectra

FIXTURES = Path(__file__).parents[1] / "fixtures"
NU = np.geomspace(10e9, 1000e9, 121)
Y = spectra.YDistortion(1e-2)
ANCHOR = f"--anchor 300GHz,{float(Y(300e9)) * 1e3}mK"
QUICK = {"method": jboost.methods.SevenDirections(compensated=False), "lmax": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "unit", "size", "flags"),
    [
        ("antenna", "uK", 1e-6, ""),
        ("thermodynamic", "mK_th", 1e-3, "--amplitude"),
        ("intensity", "MJy/sr", 1e6, "--includes-cmb 2.72548"),
    ],
)
def test_a_table_in_any_unit(command, quantity, unit, size, flags):
    result = jboost.boost(Y, NU, quantity=quantity, **QUICK)
    values = {"": result.delta_a, "--amplitude": result.amplitude}.get(flags, result.a)[1] / size
    rows = np.c_[NU / 1e9, values, np.full_like(NU, 1e-4)]
    np.savetxt("d.txt", rows, header=f"nu [GHz]  dipole [{unit}]  sigma [{unit}]")
    assert command(f"invert d.txt {ANCHOR} {flags} -o t.npz").status == 0
    found = np.load("t.npz")
    assert abs(found["t_ant"] - Y(NU)).max() < 2e-5 * abs(Y(NU)).max()
    sigma = 1e-4 * size * (np.sqrt(4 * np.pi / 3) if flags == "--amplitude" else 1)
    anchor = (300e9, Y(300e9))
    expected = jboost.invert(NU, result.delta_a[1], sigma, anchor=anchor, quantity=quantity)
    np.testing.assert_allclose(found["covariance"], expected.covariance, rtol=1e-6, atol=1e-30)


@pytest.mark.slow
def test_a_result_brings_its_own_physics_and_the_output_reads_back(command):
    result = jboost.boost(Y, NU, quantity="intensity", beta=2e-3, **QUICK)
    jboost.save_result(result, "r.fits")
    done = command(f"invert r.fits {ANCHOR},1uK --sigma 5Jy/sr --plot t.png")
    Path("t.csv").write_text(done.out)
    table = jboost.read_table("t.csv")
    assert abs(table.t_ant - Y(NU)).max() < 2e-5 * abs(Y(NU)).max()
    assert table.sigma is not None and "# anchored: true" in done.out
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")

    done = command("invert r.fits --plot t.svg -q")
    assert "# anchored: false" in done.out and "the least of it" in done.err
    assert "no anchor" in Path("t.svg").read_text()


def test_stored_monopoles_keep_their_form(command):
    Path("d.txt").write_text("60 0\n70 0\n80 0\n")
    for name in ("monopole.csv", "monopole.npz"):
        line = f"invert d.txt --x MHz --unit K --sigma 1uK --anchor 60MHz,6K,0.6K -o {name}"
        assert command(line).status == 0
    stored, now = np.load(FIXTURES / "monopole.npz"), np.load("monopole.npz")
    assert json.loads(str(stored["about"])).keys() <= json.loads(str(now["about"])).keys()
    assert json.loads(str(stored["about"]))["format_version"] == 1
    for name in ("nu", "t_ant", "sigma", "null_mode", "covariance"):
        np.testing.assert_allclose(now[name], stored[name], rtol=1e-12)
    for path in (FIXTURES / "monopole.csv", "monopole.csv"):
        table = jboost.read_table(path)
        expected = jnp.outer(jnp.array([1, 0.1]), jnp.array([6, 7, 8]))
        np.testing.assert_allclose([table.t_ant, table.sigma], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("signal.txt --anchor 1MHz,0K", "outside the band"),
        ("signal.txt --anchor 78MHz", "give NU,T or NU,T,SIGMA"),
        ("signal.txt --anchor 78MHz,1Jy", "give it in K"),
        ("signal.txt --beta 0", "--beta is 0"),
        ("signal.txt --sigma -1uK", "not negative"),
        ("signal.txt -o t.fits", "end its name in .csv, .npz"),
        ("result.csv --unit mK", "drop --unit"),
        ("result.csv --models 7", "choose it by its number with --models"),
        ("cut.csv", "fresh copy"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, options, message):
    whole = (FIXTURES / "result.csv").read_bytes()
    Path("result.csv").write_bytes(whole)
    Path("cut.csv").write_bytes(whole[:-5])
    done = command(f"invert -o t.csv {options}")
    assert done.status == 1 and message in done.err
    assert not Path("t.csv").exists()
