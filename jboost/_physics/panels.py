from jboost._physics.projection import Panels  # noqa: F401
