import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jboost
from jboost import sky, spectra
from jboost._cli import main

# healpy has no wheel for Windows.
healpy = pytest.importorskip("healpy")

SAMPLE = str(Path(__file__).parents[2] / "examples" / "sample_21cm.txt")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(*words):
    assert main(["map", "--nside", "4", "-o", "sky.fits", *" ".join(words).split()]) == 0
    pixels, header = healpy.read_map("sky.fits", h=True)
    return pixels, dict(header)


def test_a_map_of_two_spectra_holds_the_doppler_shifted_signal():
    pixels, header = written(
        "--spectrum edges --spectrum power-law:10mK,pivot=70MHz --nu 70MHz --quantity antenna",
        "--frame ecliptic --towards 30,-60 --date 2030-03-20 --nest --lmax 4 --plot sky.png",
    )
    velocity = 1.2336e-3 * sky.direction(30, -60) + sky.earth_velocity("2030-03-20", "ecliptic")
    towards = np.array(healpy.pix2vec(4, np.arange(192)))
    doppler = (1 - velocity @ towards) / np.sqrt(1 - velocity @ velocity)
    spectrum = spectra.Edges() + spectra.PowerLaw(0.01, pivot=70e6)
    np.testing.assert_allclose(pixels, spectrum(70e6 * doppler) / doppler, rtol=0, atol=1e-9)
    described = [header[key] for key in ("ORDERING", "COORDSYS", "QUANTITY", "TUNIT1", "FREQ")]
    assert described == ["NESTED", "E", "antenna", "K", 70e6]
    assert Path("sky.png").read_bytes().startswith(b"\x89PNG")


def test_a_map_of_a_table_in_a_channel():
    pixels, header = written(
        SAMPLE, "--nu 78MHz --width 2MHz --quantity intensity --method direct --lmax 1 --without 0"
    )
    channel = sky.top_hat(78e6, 2e6)
    options = {"method": jboost.methods.Direct(), "lmax": 1, "quantity": "intensity"}
    result = channel.boost(jboost.read_table(SAMPLE), **options)
    monopole, dipole = healpy.fit_dipole(pixels)
    expected = result.delta_a[1, 0] * np.sqrt(3 / (4 * np.pi)) * sky.direction(264.021, 48.253)
    np.testing.assert_allclose([monopole, *dipole], [0, *expected], atol=1e-9)
    assert (header["ELLS"], header["TUNIT1"], header["VALID"]) == ("1", "Jy/sr", True)


def test_without_healpy_the_error_gives_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "healpy", None)
    assert main(["map", "--blackbody", "--nu", "1e11", "-o", "sky.fits"]) == 1
    assert "pip install healpy" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--blackbody", "nothing to write"),
        ("-o a.fits", "nothing to map"),
        ("--blackbody -o a.png", "end its name in .fits"),
        ("--blackbody -o a.fits --nside 0", "nside is 0"),
        ("--blackbody -o a.fits --towards 10", "give two angles"),
        ("--blackbody -o a.fits --frame fk5", "unknown frame"),
        ("--blackbody -o a.fits --date soon", "cannot read the time"),
        ("--blackbody -o a.fits --method fourier", "methods are for tables"),
        ("--blackbody -o a.fits --ells 1 --without 1", "no multipole is left"),
        ("--blackbody -o a.fits --nu 3K", "give it in Hz"),
        ("table.txt --spectrum edges -o a.fits", "drop one"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(options, message, capsys):
    assert main(["map", "--nu", "70MHz", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert not any(Path().iterdir())


@pytest.mark.parametrize("nside", [1, 12, 16])
def test_a_map_at_any_nside_is_valid_fits(nside):
    name = "edges:" + ",".join(
        f"{k}=0.500000000000000000000000000000" for k in ("amplitude", "tau")
    )
    pixels, header = written(f"--spectrum {name} --nu 70MHz --lmax 1 --nside {nside}")
    seen = sky.observe(spectra.Edges(0.5, tau=0.5), [70e6], lmax=1)
    np.testing.assert_allclose(pixels, healpy.alm2map(np.array(seen.alm()[0]), nside), rtol=1e-12)
    assert header["SOURCE"] == name
    if shutil.which("fitsverify"):
        assert subprocess.run(["fitsverify", "-q", "sky.fits"]).returncode == 0


def test_a_map_through_a_bandpass(capsys):
    Path("band.txt").write_text("0 0\n70 0\n75 1\n80 -0.01\n85 0\n900 1e-9\n")
    options = "--bandpass band.txt --quantity intensity --method direct --lmax 1 --ells 0"
    assert main(["map", SAMPLE, *options.split(), "-o", "sky.fits"]) == 1
    assert "--bandpass-x GHz" in capsys.readouterr().err
    pixels, header = written(SAMPLE, options, "--bandpass-x MHz")
    table, nu = jboost.read_table(SAMPLE), np.linspace(70e6, 85e6, 301)
    tau = np.interp(nu, [70e6, 75e6, 80e6, 85e6], [0, 1, -0.01, 0])
    dense = jboost.boost(table, nu, method=jboost.methods.Direct(), lmax=1, quantity="intensity")
    np.testing.assert_allclose(pixels, np.average(dense.amplitude[0], weights=tau), rtol=1e-3)
    assert header["BANDPASS"] == "band.txt"
    assert "e-08 of its weight, in the wings, is left out" in capsys.readouterr().err
