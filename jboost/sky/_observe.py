"""The two ways to a `Sky`: from a spectrum and a velocity, or from a result and a direction."""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jboost._core.boost import SkyOptions, boost
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost.sky._frames import Directions, frame_name, unit_vectors
from jboost.sky._modes import broadcasting
from jboost.sky._motion import over_c, require_velocities, solar_velocity
from jboost.sky._sky import Pattern, Sky

# An observer at rest has no direction. One that creeps has, and has the same gradient.
CREEP = (0.0, 0.0, 1e-30)


@broadcasting
def observe(
    spectrum: Table | UserFunction,
    nu: Numbers | None = None,
    *,
    velocity: Numbers | None = None,
    frame: str = "galactic",
    blackbody: bool = False,
    **options: Unpack[SkyOptions],
) -> Sky:
    """The sky of an observer who moves through a background. Differentiable in `velocity`.

    It is Σ a_ℓ0 Y_ℓ0(n·β/|β|) towards n, with `boost`'s multipoles at the speed |β|.

    Args:
        spectrum: a function or a `Table`, as for `boost`.
        nu: observed frequencies in Hz, as for `boost`.
        velocity: the observer's velocity over c in `frame`, `(..., 3)`, or an astropy Quantity
            of speed. The default is `solar_velocity(frame)`, without the Earth's orbit.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: give the whole signal, `Result.a`, instead of what the spectrum adds.
        **options: `method`, `lmax`, `quantity`, `t0` and `reference`, as for `boost`.

    Examples:
        >>> cmb = observe(jnp.zeros_like, [100e9], blackbody=True, lmax=1)
        >>> round(float(cmb.only(1).at(solar_velocity())[0]), 6)  # K
        0.003362
    """
    if "beta" in options:
        raise JboostError("observe takes no beta: pass velocity=beta * sky.direction(lon, lat)")
    velocity = checks.as_float64(over_c(velocity, frame), "velocity")
    require_velocities(velocity)
    velocity = velocity + jnp.all(velocity == 0, axis=-1, keepdims=True) * jnp.array(CREEP)

    def seen_at(vector: Array) -> Sky:
        result = boost(spectrum, nu, beta=jnp.linalg.norm(vector), **options)
        return orient(result, vector, frame=frame, blackbody=blackbody)

    if velocity.ndim == 1:
        return seen_at(velocity)
    mapped = seen_at
    for _ in velocity.shape[:-1]:
        mapped = jax.vmap(mapped)
    sky, first = mapped(velocity), (0,) * (velocity.ndim - 1)
    finite = known(jnp.isfinite(sky._patterns[0].a).reshape(velocity.size // 3, -1).all(1))
    if finite is not None and not finite.all():
        # Under vmap `boost` cannot raise its error, so let it meet the culprit alone.
        seen_at(velocity.reshape(-1, 3)[finite.argmin()])
    return dataclasses.replace(sky, nu=sky.nu[first], t0=sky.t0[first])


def orient(
    result: Result,
    towards: Directions | None = None,
    *,
    frame: str = "galactic",
    blackbody: bool = False,
) -> Sky:
    """Point a result's velocity in a direction. Its speed stays `result.beta`.

    Args:
        result: what `boost`, `load_result` or `Channels.average` returned.
        towards: vectors `(..., 3)` of any length in `frame`, or a SkyCoord. The default is the
            solar dipole.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: use the whole signal, `result.a`, instead of `result.delta_a`.

    Examples:
        >>> result = boost(lambda nu: 1.0, [1e9], beta=1e-3, lmax=1, quantity="antenna")
        >>> print(orient(result, [1, 0, 0]).at([[1, 0, 0], [-1, 0, 0]]).round(5))
        [[1.001 0.999]]
    """
    if not isinstance(result, Result):
        raise JboostError(
            f"orient takes a Result, not {type(result).__name__}: use sky.observe for a spectrum"
        )
    axis = unit_vectors(solar_velocity(frame) if towards is None else towards, "towards", frame)
    a = result.a if blackbody else result.delta_a
    batch = axis.shape[:-1]
    return Sky(
        nu=result.nu,
        valid=jnp.broadcast_to(result.valid, (*batch, *result.valid.shape)),
        t0=result.t0,
        _patterns=(Pattern(a, axis.reshape(*batch, *(1,) * (a.ndim - 2), 3)),),
        quantity=result.quantity,
        frame=frame_name(frame),
        blackbody=bool(blackbody),
    )
