from jboost._numerics.stencils import *  # noqa: F403
