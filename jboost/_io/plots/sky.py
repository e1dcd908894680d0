"""A Mollweide picture of the sky at one frequency."""

import numpy as np
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from jboost._io.atomic import FilePath
from jboost._io.plots.style import new_figure
from jboost.sky import Sky, direction

_MERIDIANS = np.arange(-120, 121, 60)


def plot_sky(sky: Sky, velocity: NDArray[np.float64], ells: list[int], path: FilePath) -> None:
    """Longitude rises to the left, as on the sky. A cross marks the direction of the motion."""
    across, lat = np.linspace(-180, 180, 481), np.linspace(-90, 90, 241)
    # Apart from the monopole, whose rounding errors and digits would drown the rest.
    pattern = np.asarray(sky.without(0).at(direction(-across, lat[:, None]))[0])
    mean = float(sky.alm()[0, 0].real) / np.sqrt(4 * np.pi)
    limit = abs(pattern).max() or 1.0

    with new_figure(path, 7.2, 4.8) as figure:
        axes = figure.add_subplot(projection="mollweide")
        x, y = np.radians(across), np.radians(lat)
        mesh = axes.pcolormesh(
            x, y, pattern, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        if velocity.any():
            vx, vy, vz = velocity
            axes.plot(-np.arctan2(vy, vx), np.arctan2(vz, np.hypot(vx, vy)), "+", color="gold")
        axes.set_xticks(np.radians(_MERIDIANS), [f"{-tick % 360}°" for tick in _MERIDIANS])
        axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        axes.grid(color="black", alpha=0.25, linewidth=0.5)
        label = f"{sky.quantity} [{sky.unit}]"
        figure.colorbar(mesh, orientation="horizontal", shrink=0.6, aspect=30, label=label)
        unbroken = len(ells) > 2 and ells[-1] - ells[0] == len(ells) - 1
        shown = f"{ells[0]} to {ells[-1]}" if unbroken else ", ".join(map(str, ells))
        about = [
            EngFormatter("Hz")(float(sky.nu[0])),
            rf"$\ell$ = {shown}",
            "with the CMB" if sky.blackbody else "above the CMB",
            f"{sky.frame} frame",
            *["not valid"] * (not sky.valid.all()),
        ]
        offset = f"\ncolours are about a mean of {mean:.6g} {sky.unit}" * (0 in ells)
        axes.set_title(",  ".join(about) + offset, pad=12)
