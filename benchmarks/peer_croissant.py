"""A day's drift scan through the beam ((1 + cos θ)/2)⁴, against croissant's.

pip install croissant-sim==5.2.1 spiceypy
python benchmarks/peer_croissant.py
"""

import jax
import numpy as np
from astropy.utils import iers

from jboost import sky, spectra

jax.config.update("jax_enable_x64", True)

NU = np.array([68e6, 78e6, 88e6])
LON, LAT = 116.6, -26.7
LMAX = 6


def power(theta):
    return ((1 + np.cos(theta)) / 2) ** 4


def by_croissant(mjd):
    import croissant  # only once float64 is on

    theta = croissant.utils.generate_theta(lmax=LMAX, sampling="mwss")
    pattern = np.broadcast_to(power(theta)[:, None], (len(NU), len(theta), 2 * LMAX + 2))
    beam = croissant.Beam(pattern, NU, horizon=np.ones(pattern.shape[1:]))
    unused = croissant.Sky(np.zeros(pattern.shape), NU, sampling="mwss", coord="equatorial")
    simulator = croissant.Simulator(
        beam, unused, mjd + 2400000.5, NU, LON, LAT, world="earth", Tgnd=0
    )
    seen = sky.observe(spectra.Edges(), NU, frame="equatorial", quantity="antenna", lmax=LMAX)
    return simulator.sim(sky_alm=seen.alm("s2fft")).T


def main():
    iers.conf.auto_download = False
    degrees = np.linspace(0, 180, 1801)
    beam = sky.tabulated_beam(degrees, power(np.radians(degrees)))
    print(f"b_1 - 2/3 = {beam[1] - 2 / 3:.1e}, b_2 - 2/7 = {beam[2] - 2 / 7:.1e}")
    # croissant turns about the pole of J2000, so the two part as the real pole moves away.
    for year, start in ((2000, 51544.0), (2024, 60310.0)):
        mjd = start + np.arange(96) / 96
        ours = sky.scan(
            spectra.Edges(), NU, sky.zenith(mjd, LON, LAT), beam=beam, quantity="antenna"
        )
        worst = (abs(ours - by_croissant(mjd)).max(axis=1) / np.ptp(ours, axis=1)).max()
        print(f"in {year}: differs by at most {worst:.3%} of the daily swing")
        assert worst < 3e-3


if __name__ == "__main__":
    main()
