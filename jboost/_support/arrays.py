"""The types of arrays.

The numerical core states shapes with jaxtyping, and the commonest shapes have names here. A bare
`Array` may have any shape, as in a formula that is applied to each entry.
"""

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

Scalar = Float[Array, ""]
Rows = Float[Array, "rows"]  # along a table's own frequencies
Observed = Float[Array, "n"]  # along the observed frequencies
PerEll = Float[Array, "ells n"]  # a row for each multipole

# NumPy's arrays, which live on the host and are never traced.
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.intp]
