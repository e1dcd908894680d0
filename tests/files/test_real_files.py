"""Published tables, as they stand, through `jboost run`."""

import shlex

import h5py
import numpy as np
import pytest

import jboost
from jboost._cli import main

MILLIKELVIN = "--x z --unit mK"
PER_HZ = "W/m2/Hz/sr"
H, K, C, EV = 6.62607015e-34, 1.380649e-23, 299792458.0, 1.602176634e-19

# The options, the rows to expect, and one row's frequency and value as the file prints them.
FILES = {
    "ares_fiducial_model.txt": (
        f"{MILLIKELVIN} --quantity antenna",
        490,
        1420.405751768e6 / 7,
        -1.921046e-5,
    ),
    "ares_fiducial_model_noise_5.txt": (
        f"{MILLIKELVIN} --quantity antenna",
        490,
        1420.405751768e6 / 7,
        -8.132349e-4,
    ),
    "globalemu_paper_models_A-F.txt": (
        f"{MILLIKELVIN} --y-column 7 --quantity antenna",
        451,
        1420.405751768e6 / 6,
        1.225843e-3,
    ),
    "edges_figure1_plotdata.csv": (
        "--y-column 'd: Tmodel [K]' --quantity antenna",
        123,
        62.512207e6,
        -0.005811,
    ),
    "firas_monopole_spec_v1.txt": (
        "--y-column 3 --sigma-column 4 --quantity intensity",
        43,
        318 * C,
        15e3,
    ),
    "recombination_total_spectrum.dat": ("--quantity intensity", 5000, 0.100215e9, 4.2827e-3),
    "class_PIXIE_distortions_shapes.dat": (
        f"--x GHz --unit '1e-18 {PER_HZ}' --y-column 3 --quantity intensity",
        66,
        45e9,
        -3.052635e8,
    ),
    "LWA1_with_err.npy": (
        "--x Hz --unit K --sigma-column 3 --includes-cmb 2.725 --quantity antenna",
        15,
        22e6,
        19212 - 2.7245,
    ),
    "crpropa_CRB_Biermann96_z0": (
        f"--x 'log10(GHz)' --unit 'log10({PER_HZ})' --quantity intensity",
        180,
        10**8.791988,
        10**3.7644,
    ),
    "crpropa_EBL_Dole2006_0.0": ("--quantity intensity", 113, C / 1e-7, 1.81888e17 / (C / 1e-7)),
    "class_lcdm_sd_distortions.dat": (
        "--y-column SD_tot --quantity intensity",
        500,
        5.679027320597e8,
        -4.449690489808e-2,
    ),
    "ame.npy": (f"--x Hz --unit {PER_HZ} --quantity intensity", 3000, 1.001e12, 8.498176e-15),
    "ebl_dominguez11.out": (
        "--x um --unit nW/m2/sr --quantity intensity",
        50,
        C / 0.21404e-6,
        2.2365149e17 / (C / 0.21404e-6),
    ),
    "EBL_proper_baseline.dat": (
        "--x um --unit nW/m2/sr --y-column 'z = 0.02' --quantity intensity",
        100,
        C / 1.12e-9,
        0.0826e17 / (C / 1.12e-9),
    ),
    "gilmore_eblflux_fiducial.dat": (
        "--unit erg/s/cm2/ang/sr --y-column 2 --quantity intensity",
        101,
        C / 1e-8,
        2.927353e-15 * 100 * 1e23 / (C / 1e-8),
    ),
    "finke22_z0.00.dat": (
        "--x eV --unit erg/cm3 --quantity intensity",
        199,
        1e-3 * EV / H,
        2.168545e-17 * C / (4 * np.pi) * 1e26 / (1e-3 * EV / H),
    ),
    "edges3_spe0.txt": ("--x MHz --unit K --quantity antenna", 359, 50.396729e6, 307.437843),
    "maxsmooth_y.npy": (
        "--axis maxsmooth_x.npy --x MHz --unit K --quantity antenna",
        100,
        50000000,
        2828.4271,
    ),
    "21cmEMU_Tb_100models.npz": (
        "--unit mK --models 100 --quantity antenna",
        84,
        1420.405751768e6 / (1 + 14.23676),
        -0.03082358,
    ),
    "echo21_default_and_tight.txt": (
        "--unit mK --y-column 3 --quantity antenna",
        451,
        1420.405751768e6 / 51,
        -2.377381390547694e-2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_each_file_runs_as_it_stands(real_data, tmp_path, monkeypatch, name):
    monkeypatch.chdir(real_data)
    options, rows, nu, value = FILES[name]
    out = str(tmp_path / "out.csv")
    # At rest and unfiltered, Δa_00 is √4π times the file's own value.
    at_rest = "--method direct --beta 0 --lmax 0"
    assert main(["run", name, *shlex.split(f"{options} {at_rest}"), "-o", out]) == 0
    result = jboost.load_result(out)
    (row,) = np.flatnonzero(np.isclose(result.nu, nu, rtol=1e-9))
    assert result.nu.size == rows
    assert np.asarray(result.delta_a)[0, row] / np.sqrt(4 * np.pi) == pytest.approx(value, rel=1e-6)


def test_firas_less_its_blackbody_is_its_own_residual(real_data):
    path = real_data / "firas_monopole_spec_v1.txt"
    with pytest.warns(jboost.JboostWarning, match="no errors are read from column 4"):
        table = jboost.read_table(path, y_column=2, includes_cmb=2.725)
    kilojansky = np.asarray(table.t_ant) * 2 * K * np.asarray(table.nu) ** 2 / C**2 / 1e-23
    np.testing.assert_allclose(kilojansky, np.loadtxt(path)[:, 2], rtol=0, atol=10)


@pytest.mark.slow
def test_the_dole_background_reaches_the_ultraviolet(real_data):
    table = jboost.read_table(real_data / "crpropa_EBL_Dole2006_0.0")
    result = jboost.boost(table, method=jboost.methods.Direct(), lmax=1, quantity="thermodynamic")
    nu = C / 1e-7
    occupation = 1.81888e-9 * C**2 / (2 * H * nu**4)
    t_th = H * nu / K / np.log1p(1 / occupation)
    assert np.isfinite(result.a).all()
    assert np.asarray(result.a)[0, 0] / np.sqrt(4 * np.pi) == pytest.approx(t_th, rel=1e-4)


def test_21cmfast_s_own_file_gives_its_brightness_temperature(real_data):
    with h5py.File(path := real_data / "21cmfast_global_evolution.h5") as file:
        z, signal = (
            file["InputParameters/node_redshifts"][()],
            file["quantities/brightness_temp"][()],
        )
    table = jboost.read_table(path, x="z", unit="mK")
    np.testing.assert_allclose([table.nu, table.t_ant], [1420.405751768e6 / (1 + z), signal / 1e3])
