"""From multipoles about the velocity to the sky: directions, a_ℓm, maps, channels and timelines."""

from jboost.sky._beams import gaussian_beam, tabulated_beam
from jboost.sky._channels import Channels, bandpass, top_hat
from jboost.sky._frames import change_frame, direction
from jboost.sky._motion import earth_velocity, solar_velocity, zenith
from jboost.sky._observe import observe, orient
from jboost.sky._scan import scan
from jboost.sky._sky import Sky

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
