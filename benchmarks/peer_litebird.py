"""The CMB's timeline against litebird_sim's: its values and its speed.

pip install litebird-sim==0.18.0
python benchmarks/peer_litebird.py
"""

import jax.numpy as jnp
import numpy as np
from litebird_sim import DipoleType, add_dipole
from speed_timeline import SAMPLES, samples
from timing import compare

from jboost import sky

T0, C_KM_S = 2.72548, 299792.458
QUANTITIES = {DipoleType.TOTAL_FROM_LIN_T: "linearised", DipoleType.TOTAL_EXACT: "thermodynamic"}


def main():
    pointings, velocity = samples(SAMPLES)
    x, y, z = pointings.T
    angles = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), 0 * z], axis=-1)[None]
    km_s = velocity * C_KM_S

    def theirs(kind, ghz):
        timeline = np.zeros((1, SAMPLES))
        add_dipole(timeline, angles, km_s, T0, np.array([ghz]), kind)
        return timeline

    def ours(kind, ghz):
        options = {"blackbody": True, "motion_only": True, "quantity": QUANTITIES[kind]}
        return sky.scan(jnp.zeros_like, [ghz * 1e9], pointings, velocity=velocity, **options)

    for kind in QUANTITIES:
        worst = max(abs(ours(kind, ghz) - theirs(kind, ghz)).max() for ghz in (40.0, 140.0, 402.0))
        print(f"{kind.name}: differs by at most {worst:.1e} K at 40, 140 and 402 GHz")
        assert worst < 1e-12
        label = f"200,000 samples, against {kind.name}"
        compare(
            label,
            lambda k=kind: ours(k, 140.0),
            lambda k=kind: theirs(k, 140.0),
            calls=20,
            slower=True,
        )


if __name__ == "__main__":
    main()
