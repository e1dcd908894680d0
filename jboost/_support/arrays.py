"""The types of arrays on the host. The numerical core uses jaxtyping, with shapes."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.intp]
