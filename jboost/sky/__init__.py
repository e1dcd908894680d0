"""From multipoles to the sky: directions, harmonics, maps, channels and timelines."""

from jboost.sky._channels import Channels, bandpass, top_hat
from jboost.sky._coordinates import change_frame, direction, earth_velocity, solar_velocity, zenith
from jboost.sky._harmonics import gaussian_beam, tabulated_beam
from jboost.sky._scan import scan
from jboost.sky._sky import Sky, observe, orient

__all__ = [
    "Channels",
    "Sky",
    "bandpass",
    "change_frame",
    "direction",
    "earth_velocity",
    "gaussian_beam",
    "observe",
    "orient",
    "scan",
    "solar_velocity",
    "tabulated_beam",
    "top_hat",
    "zenith",
]
