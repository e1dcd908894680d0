"""What every method provides."""

import equinox as eqx


class Method(eqx.Module):
    """An immutable pytree whose smoothing parameters are leaves."""
