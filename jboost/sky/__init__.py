"""From multipoles about the velocity to the sky: directions, a_ℓm, maps and channels."""

from jboost.sky._channels import Channels, bandpass, top_hat
from jboost.sky._frames import change_frame, direction
from jboost.sky._motion import earth_velocity, solar_velocity
from jboost.sky._observe import observe, orient
from jboost.sky._sky import Sky

__all__ = [
    "Channels",
    "Sky",
    "bandpass",
    "change_frame",
    "direction",
    "earth_velocity",
    "observe",
    "orient",
    "solar_velocity",
    "top_hat",
]
