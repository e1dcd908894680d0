from jboost._physics.harmonics import *  # noqa: F403
