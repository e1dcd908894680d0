"""The type of an array on the host. The numerical core uses jaxtyping, which gives shapes too."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
