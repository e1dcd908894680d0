"""The speed of `sky.scan`, and how its time and memory grow: python benchmarks/speed_timeline.py"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import compare, row

from jboost import sky, spectra

SAMPLES = 200_000
CASES = {
    "the CMB at 100 GHz, pencil beam": (
        jnp.zeros_like,
        [100e9],
        {"quantity": "linearised", "blackbody": True, "motion_only": True},
    ),
    "EDGES at 4 frequencies, 60° beam": (
        spectra.Edges(),
        [60e6, 70e6, 80e6, 90e6],
        {"quantity": "antenna", "beam": np.array(sky.gaussian_beam(60))},
    ),
}


def samples(count):
    """Pointings all over the sky, and velocities through one year."""
    pointings = np.random.default_rng(0).normal(size=(count, 3))
    pointings /= np.linalg.norm(pointings, axis=-1, keepdims=True)
    phase = np.linspace(0, 2 * np.pi, count)
    orbit = 1e-4 * np.stack([np.cos(phase), np.sin(phase), 0 * phase], axis=-1)
    return pointings, np.array(sky.solar_velocity("ecliptic")) + orbit


def scan(case, pointings, velocity):
    spectrum, nu, options = CASES[case]
    return sky.scan(spectrum, nu, pointings, velocity=velocity, frame="ecliptic", **options)


def memory(case, count):
    """The bytes that the compiled call holds: its arguments, its output and its workspace."""
    sizes = jax.jit(partial(scan, case)).lower(*samples(count)).compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def numpy_shifts(pointings, velocity):
    return (1 - (pointings * velocity).sum(-1)) / np.sqrt(1 - (velocity**2).sum(-1))


def main():
    """Each call is as a user makes it, from NumPy's arrays and with every check."""
    few = samples(SAMPLES)
    many = samples(10 * SAMPLES)
    for case in CASES:
        short = partial(scan, case, *few)
        long = partial(scan, case, *many)
        label = f"{case}: 200,000 samples, against NumPy's Doppler shifts alone"
        compare(label, short, partial(numpy_shifts, *few), slower=True)
        label = f"{case}: 2,000,000 samples, against 200,000"
        compare(label, long, short, slower=True)
        row(label, None, memory(case, 10 * SAMPLES) / memory(case, SAMPLES), "memory")


if __name__ == "__main__":
    main()
