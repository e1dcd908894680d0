"""One spectrum, written in every unit with astropy's and mpmath's help, reads as the same table."""

import io

import mpmath
import numpy as np
import pytest
from astropy import constants as c
from astropy import units as u

import jboost
from jboost import JboostError, JboostWarning, read_table
from jboost._io.reading.units import _COMMON, _by_astropy

T0, CMB = 2.72548, 2.725
NU = np.geomspace(20e9, 400e9, 60)
T_ANT = 0.01 * (NU / 1e11) ** -0.7
QUANTUM = (c.h * NU * u.Hz / c.k_B).to_value(u.K)
X = QUANTUM / T0
I_NU = (T_ANT * u.K).to(u.Jy / u.sr, u.brightness_temperature(NU * u.Hz))
WAVELENGTH = c.c / (NU * u.Hz)


def thermodynamic(t_cmb, less=0):
    with mpmath.workdps(40):
        totals = (
            q / mpmath.log1p(1 / (1 / mpmath.expm1(mpmath.mpf(q) / t_cmb) + t / q))
            for q, t in zip(QUANTUM, T_ANT, strict=True)
        )
        return np.array([float(total - less) for total in totals])


def spectral(unit):
    return (NU * u.Hz).to_value(unit, u.spectral())


AXES = {
    **{
        unit: spectral(unit)
        for unit in (
            "Hz",
            "GHz",
            "THz",
            "m",
            "mm",
            "um",
            "nm",
            "Angstrom",
            "cm-1",
            "1/m",
            "eV",
            "meV",
            "J",
            "erg",
            "1/s",
        )
    },
    "z": 1420.405751768e6 / NU - 1,
    "1+z": 1420.405751768e6 / NU,
    "µm": spectral("um"),
    "cm^-1": spectral("cm-1"),
    "log10(GHz)": np.log10(NU / 1e9),
    "1e9 Hz": NU / 1e9,
}
ENERGY = c.h * NU * u.Hz
PER_LN_E = I_NU / c.h  # photons for each unit of area, time, solid angle and ln E
DENSITY = PER_LN_E * 4 * np.pi * u.sr / c.c
VALUES = {
    "1/m3/eV": (DENSITY / ENERGY).to_value("m-3 eV-1"),
    "photons cm^-3 Hz^-1": (DENSITY / (NU * u.Hz)).to_value("cm-3 Hz-1"),
    "ph/cm3/um": (DENSITY / WAVELENGTH).to_value("cm-3 um-1"),
    "ph cm-2 s-1 sr-1 keV-1": (PER_LN_E / ENERGY).to_value("cm-2 s-1 sr-1 keV-1"),
    "1/(MeV cm2 s sr)": (PER_LN_E / ENERGY).to_value("cm-2 s-1 sr-1 MeV-1"),
    "photons/cm2/sec/sr/A": (PER_LN_E / WAVELENGTH).to_value("cm-2 s-1 sr-1 AA-1"),
    "R/Angstrom": (PER_LN_E * u.ph / WAVELENGTH).to_value("R/AA"),
    "keV/cm2/s/sr/keV": PER_LN_E.to_value("cm-2 s-1 sr-1"),
    "keV2 ph/cm2/s/deg2/keV": (PER_LN_E * ENERGY).to_value("keV cm-2 s-1 deg-2"),
    "ergs/cm2/s/sr/cm-1": (I_NU * c.c).to_value("erg cm-1 s-1 sr-1"),
    "erg/cm3/Hz": (DENSITY * c.h).to_value("erg cm-3 Hz-1"),
    "J/m3/um": (DENSITY * ENERGY / WAVELENGTH).to_value("J m-3 um-1"),
    "ln(K)": np.log(T_ANT),
    "mK": T_ANT * 1e3,
    "μK_RJ": T_ANT * 1e6,
    "log10(K)": np.log10(T_ANT),
    "K_th": thermodynamic(T0, less=T0),
    "uK_CMB": 1e6 * T_ANT * np.expm1(X) ** 2 / (X**2 * np.exp(X)),
    "eta": T_ANT / QUANTUM,
    **{
        unit: I_NU.to_value(unit)
        for unit in ("Jy/sr", "MJy/sr", "W m-2 Hz-1 sr-1", "erg s-1 cm-2 Hz-1 sr-1", "mJy/arcsec2")
    },
    "1e-18 W/m^2/Hz/sr": I_NU.to_value("W m-2 Hz-1 sr-1") * 1e18,
    "log10(1e-3 Jy/sr)": np.log10(I_NU.value * 1e3),
    "nW/m2/sr": (I_NU * NU * u.Hz).to_value("nW m-2 sr-1"),
    "W m-2 sr-1 um-1": (I_NU * NU * u.Hz / WAVELENGTH).to_value("W m-2 sr-1 um-1"),
}
WITH_CMB = {
    "K": T_ANT + QUANTUM / np.expm1(QUANTUM / CMB),
    "K_th": thermodynamic(CMB),
    "eta": T_ANT / QUANTUM + 1 / np.expm1(QUANTUM / CMB),
    "Jy/sr": I_NU.value * (1 + QUANTUM / np.expm1(QUANTUM / CMB) / T_ANT),
}


def read(*columns, **options):
    text = io.StringIO()
    np.savetxt(text, np.column_stack(columns))
    text.seek(0)
    return read_table(text, **{"x": "Hz", "unit": "K"} | options)


def assert_same_multipoles(table):
    np.testing.assert_allclose(table.nu, NU, rtol=1e-13)
    np.testing.assert_allclose(table.t_ant, T_ANT, rtol=1e-11)
    options = {"method": jboost.methods.RealSpace(prefilter=None), "lmax": 2}
    expected = jboost.boost(jboost.Table(NU, T_ANT), **options)
    np.testing.assert_allclose(jboost.boost(table, **options).delta_a, expected.delta_a, rtol=1e-7)


@pytest.mark.parametrize("x", AXES)
def test_every_axis_gives_the_same_multipoles(x):
    assert_same_multipoles(read(AXES[x], T_ANT, x=x))


@pytest.mark.parametrize("unit", VALUES)
def test_every_value_unit_gives_the_same_multipoles(unit):
    assert_same_multipoles(read(NU, VALUES[unit], unit=unit))


@pytest.mark.parametrize("unit", WITH_CMB)
def test_an_included_cmb_is_taken_off(unit):
    assert_same_multipoles(read(NU, WITH_CMB[unit], unit=unit, includes_cmb=CMB))


def test_photons_with_no_interval_are_per_ln_e_and_the_user_is_told():
    with pytest.warns(JboostWarning, match="per unit of ln E"):
        table = read(NU, DENSITY.to_value("cm-3"), unit="cm-3")
    np.testing.assert_allclose(table.t_ant, T_ANT, rtol=1e-11)


def test_a_cmb_that_was_not_declared_draws_a_warning():
    with pytest.warns(JboostWarning, match="includes_cmb"):
        read(NU, WITH_CMB["K_th"], unit="K_th")


@pytest.mark.parametrize("rest", [1.42e9, "1420MHz", "1.42 GHz", 1420 * u.MHz])
def test_the_rest_frequency_can_be_set(rest):
    table = read(1.42e9 / NU - 1, T_ANT, x="z", rest_frequency=rest)
    np.testing.assert_allclose(table.nu, NU, rtol=1e-13)


@pytest.mark.parametrize("unit", ["mK", "log10(K)", "ln(K)", "K_th", "uK_CMB", "MJy/sr"])
def test_errors_are_carried_over_by_the_slope(unit):
    values = VALUES[unit]
    step = 1e-6 * abs(values)
    above, below = (read(NU, values + sign * step, unit=unit).t_ant for sign in (1, -1))
    table = read(NU, values, step, unit=unit, sigma_column=3)
    np.testing.assert_allclose(table.sigma, (above - below) / 2, rtol=1e-7)


def test_errors_may_have_their_own_unit():
    table = read(NU, T_ANT, I_NU.value / 1e4, sigma_column=3, sigma_unit="kJy/sr")
    np.testing.assert_allclose(table.sigma, T_ANT / 10, rtol=1e-12)


def test_the_common_units_agree_with_astropy():
    theirs = {name: _by_astropy(name) for name in _COMMON}
    known = [name for name, unit in theirs.items() if unit]
    assert len(known) > 40
    assert [name for name in known if not theirs[name].agrees_with(_COMMON[name])] == []


def test_case_is_forgiven_only_where_one_reading_is_sensible():
    with pytest.warns(JboostWarning, match="read the unit 'mhz' as MHz"):
        assert read([1, 2], [1, 2], x="mhz").nu[0] == 1e6
    with pytest.warns(JboostWarning, match="read the unit 'mk' as mK"):
        assert read([1, 2], [1, 2], unit="mk").t_ant[0] == 1e-3
    with pytest.warns(JboostWarning, match="millihertz"):
        assert read([1, 2], [1, 2], x="mHz").nu[0] == 1e-3
    with pytest.warns(JboostWarning, match="megakelvin"):
        assert read([1, 2], [1, 2], unit="MK").t_ant[0] == 1e6
    for options in ({"x": "mev"}, {"unit": "mjy/sr"}, {"unit": "Mk"}):
        with pytest.raises(JboostError, match=r"could be \S+ or \S+: mind the case"):
            read([1, 2], [1, 2], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "K"}, "unknown axis unit"),
        ({"x": "furlongs"}, "unknown axis unit"),
        ({"unit": "Jy"}, "per steradian"),
        ({"unit": "Pa"}, "unknown unit"),
        ({"unit": "ph/cm2/s/keV"}, "per steradian"),
        ({"unit": "GHz"}, "unknown unit"),
        ({"unit": "0 K"}, "unknown unit"),
        ({"unit": "log10(K)"}, "line 2 has 400 .* no finite antenna temperature"),
        ({"unit": "K_th", "includes_cmb": 2.7}, "line 1 has -3 .* no finite antenna"),
        ({"includes_cmb": True}, "temperature in K"),
        ({"includes_cmb": -1}, "temperature in K"),
        ({"rest_frequency": "soon"}, "no rest frequency"),
        ({"sigma_column": 3}, "line 1 has -1 .* not negative"),
        ({"weight_column": 3}, "line 1 has -1 .* cannot be negative"),
        ({"y_column": 1, "x_column": 1}, "both the axis and the values"),
        ({"layout": "diagonal"}, "columns, rows"),
        ({"decimal": "dash"}, "point, comma"),
        ({"skip_lines": "3-1"}, "no line number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(JboostError, match=message):
        read([1, 2, 3], [-3, 400, 1], [-1, 1, 1], **options)


def test_other_spellings():
    table = read(spectral("Ry"), VALUES["erg s-1 cm-2 Hz-1 sr-1"], x="Ryd", unit="erg/s/cm2/Hz/Sr")
    np.testing.assert_allclose([table.nu, table.t_ant], [NU, T_ANT], rtol=1e-11)


@pytest.mark.parametrize("unit", ["Watts/m2/HZ/steradians", "w m-2 hz-1 SR-1", "Joules/m2/sr"])
def test_case_and_plurals_are_forgiven_within_a_compound_unit(unit):
    with pytest.warns(JboostWarning, match="read the unit"):
        table = read(NU, VALUES["W m-2 Hz-1 sr-1"], unit=unit)
    np.testing.assert_allclose(table.t_ant, T_ANT, rtol=1e-11)


def test_a_prefix_s_case_is_never_guessed():
    with pytest.raises(JboostError, match="unknown unit"):
        read(NU, T_ANT, unit="ph/cm2/s/sr/mev")
