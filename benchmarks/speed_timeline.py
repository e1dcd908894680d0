"""The speed of `sky.scan`, and how its time and memory grow: python benchmarks/speed_timeline.py"""

import resource
import sys

import jax.numpy as jnp
import numpy as np
from timing import compare, python, row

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


def timeline(case, count):
    """A call as a user makes it, from NumPy's arrays and with every check."""
    (spectrum, nu, options), (pointings, velocity) = CASES[case], samples(count)
    return lambda: sky.scan(spectrum, nu, pointings, velocity=velocity, frame="ecliptic", **options)


def peak_memory(case, count):
    """Of a new process, inputs included, above that of a timeline of 1000 samples."""
    return int(python(__file__, case, count)) - int(python(__file__, case, 1000))


def main():
    for case in CASES:
        long, short = timeline(case, 10 * SAMPLES), timeline(case, SAMPLES)
        compare(
            f"{case}: 200,000 samples, against NumPy's Doppler factors",
            short,
            shifts(),
            slower=True,
        )
        compare(f"{case}: 2,000,000 samples, against 200,000", long, short, slower=True)
        ratio = peak_memory(case, 10 * SAMPLES) / peak_memory(case, SAMPLES)
        row(f"{case}: 2,000,000 samples, against 200,000", None, ratio, "memory")


def shifts():
    pointings, velocity = samples(SAMPLES)
    return lambda: (1 - (pointings * velocity).sum(-1)) / np.sqrt(1 - (velocity**2).sum(-1))


if __name__ == "__main__":
    if sys.argv[1:]:
        timeline(sys.argv[1], int(sys.argv[2]))().block_until_ready()
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    else:
        main()
