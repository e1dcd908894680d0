"""Make sample_21cm.txt: a toy global 21-cm signal against redshift, with 0.1% noise.

python examples/make_sample.py
"""

from pathlib import Path

import numpy as np


def step(z, middle, width):
    """Rises from 0 to 1 as time passes the redshift `middle`."""
    return (1 + np.tanh((middle - z) / width)) / 2


z = np.linspace(5, 50, 451)
neutral = 1 - step(z, 8, 1.5)
# Of the spin temperature to the gas's: by the first stars' light, and earlier by collisions.
coupling = step(z, 21, 4) + 0.25 * step(-z, -48, 12)
t_gas = 0.02 * (1 + z) ** 2 + 300 * step(z, 10, 2.5)
t_cmb = 2.725 * (1 + z)
t_mk = 27 * neutral * np.sqrt((1 + z) / 10) * coupling * (1 - t_cmb / t_gas)
t_mk *= 1 + 1e-3 * np.random.default_rng(21).standard_normal(z.size)

np.savetxt(
    Path(__file__).with_name("sample_21cm.txt"),
    np.column_stack([z, t_mk]),
    fmt=("%4.1f", "%13.6e"),
    header="A toy global 21-cm signal with 0.1% noise, made by make_sample.py\nz  T_b [mK]",
)
