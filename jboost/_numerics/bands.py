"""A local linear map as a narrow band: found once on the host, applied in one pass.

Take `RealSpace()` after its pre-filter, on 451 rows and to ℓ = 6. As a matrix it would be
`(7, 451, 451)`, but each output depends only on the rows nearby, so a band holds it.

1. `combs(451, reach=64)` is `(129, 451)`. Comb c is 1 at rows c, c + 129, c + 258, ..., else 0.
2. The map, run on every comb, gives responses `(129, 7, 451)`. Output 200 sees one tooth of each
   comb: that of comb 75 is row 204, so `responses[75, :, 200]` is the weight of row 200 + 4.
3. `weights_of` sorts those by offset and drops the tails that are zero. Thirteen steps of nine
   rows reach at most 52 rows each way, which leaves at most `(7, 105, 451)`.
4. The pre-filter has made the input smooth, so the outer rows follow from the inner ones.
   `narrowed` folds their weights inwards, and gives `(7, 2 half + 1, 451)` with a `half` of 13.
5. `wrapped` takes a table with `half` spare places at each end, `(451 + 2 half,)`, and `slide`
   takes that to `(7, 451)`. An output near an end has no centred window, so it uses the outermost
   whole one: `wrapped` copies the rows that it lacks into the spare places, and `narrowed` has
   rolled its weights to match.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jboost._support.arrays import Floats

# The error that narrowing a band may cause, relative to the output, when the input is noise.
_TOLERANCE = 2e-7

# A weight below this fraction of its output's largest weight is always taken for rounding.
_LEAST_ROUNDING = 1e-13

# A weight above this fraction is never rounding.
_MOST_ROUNDING = 1e-10

# A map should be zero at offsets beyond this fraction of the combs' period. The largest is 0.5.
_FAR_OFFSET = 0.45

# With up to this number of inputs, waking a second thread takes longer than the work.
_FEW_INPUTS = 2048


def wrapped(padded: Float[Array, "*batch length"], half: int) -> Float[Array, "*batch length"]:
    """Fill the `half` places at either end so that `slide` sees the outermost whole window there.

    This is a scatter, since XLA would fuse a concatenation into `slide` and halve its speed.
    """
    width = 2 * half + 1
    at_start = np.arange(half)
    at_end = padded.shape[-1] - half + at_start
    places = np.concatenate([at_start, at_end])
    sources = np.concatenate([at_start + width, at_end - width])
    return padded.at[..., places].set(padded[..., sources], unique_indices=True)


@jax.custom_jvp
def slide(
    weights: Float[Array, "bands width n"], inputs: Float[Array, "*batch n+width-1"]
) -> Float[Array, "*batch bands n"]:
    """Output `[k, i]` is the sum over j of `weights[k, j, i]` times input i + j."""
    bands, width, count = weights.shape
    batch = inputs.shape[:-1]

    def weighted_sum(weights: Array) -> Array:
        weights = jnp.expand_dims(weights, range(len(batch)))
        terms = [weights[..., j, :] * inputs[..., None, j : j + count] for j in range(width)]
        return _sum_in_pairs(terms)

    if inputs.size > _FEW_INPUTS or bands == 1:
        return weighted_sum(weights)
    # Stay on one thread: XLA never splits an update in place between threads.
    outputs = jnp.zeros((*batch, bands, count))
    for k in range(bands):
        band = weighted_sum(weights[k : k + 1])
        outputs = lax.dynamic_update_slice_in_dim(outputs, band, k, axis=-2)
    return outputs


def _sum_in_pairs(terms: list[Array]) -> Array:
    """Add neighbours, then neighbouring sums, so that no addition waits for all those before it."""
    while len(terms) > 1:
        sums = [first + second for first, second in zip(terms[::2], terms[1::2], strict=False)]
        if len(terms) % 2:
            sums.append(terms[-1])
        terms = sums
    return terms[0]


def _slide_tangent(weights: Array, inputs: Array) -> Array:
    """The same as `slide`, but with no slices, whose gradients are ten times slower.

    If the inputs are repeated and laid out in rows that are one longer than they are, each row
    starts one input later than the row before. So row j holds input i + j in its column i.
    """
    bands, width, count = weights.shape
    *batch, length = inputs.shape
    repeated = jnp.tile(inputs, width + 1)[..., : width * (length + 1)]
    windows = repeated.reshape(*batch, width, length + 1)[..., :count]
    outputs = []
    for k in range(bands):
        band = jnp.expand_dims(weights[k], range(len(batch)))
        outputs.append((band * windows).sum(axis=-2))
    return jnp.stack(outputs, axis=-2)


# `slide` is linear in each of its arguments, so each rule puts a tangent in that argument's place.
slide.defjvps(
    lambda tangent, _output, _weights, inputs: _slide_tangent(tangent, inputs),
    lambda tangent, _output, weights, _inputs: _slide_tangent(weights, tangent),
)


def combs(inputs: int, reach: int) -> Floats:
    """Inputs whose teeth lie further apart than a map reaches, so that it shows all its weights."""
    period = 2 * reach + 1
    return (np.arange(inputs) % period == np.arange(period)[:, None]).astype(float)


def weights_of(responses: Floats, inputs: int, centres: np.ndarray) -> Floats | None:
    """A map's weights, from its responses to `combs`. Tails below rounding are left out.

    Args:
        responses: `(period, bands, n)`.
        inputs: the length of a comb.
        centres: for each of the n outputs, the input at the middle of its window.

    Returns:
        The weights, `(bands, width, n)`, or None if the map reaches further than the combs allow.
    """
    period = len(responses)
    offsets = np.arange(period)[:, None] - period // 2
    windows = centres + offsets
    comb_of_input = windows % period
    weights = np.take_along_axis(responses.swapaxes(0, 1), comb_of_input[None], axis=1)
    largest = abs(weights).max(axis=1, keepdims=True)
    relative = abs(weights) / np.maximum(largest, 1e-300)

    # Out of the map's reach, the weights measure its rounding, which FFTs spread everywhere.
    outside = (windows < 0) | (windows >= inputs)
    out_of_reach = outside | (abs(offsets) > _FAR_OFFSET * period)
    rounding = np.where(out_of_reach, relative, 0).max(axis=(1, 2), keepdims=True)
    if rounding.max() > _MOST_ROUNDING:
        return None

    is_significant = relative > np.maximum(3 * rounding, _LEAST_ROUNDING)
    half = np.where(is_significant, abs(offsets), 0).max()
    return np.where(outside, 0, weights)[:, abs(offsets[:, 0]) <= half]


def narrowed(weights: Floats, smoothing: Floats) -> Floats | None:
    """The narrowest band that does what `weights` does, to inputs that are smoothed and `wrapped`.

    Args:
        weights: `(bands, width, n)`.
        smoothing: the kernel with which the inputs have been convolved.

    Returns:
        The new weights, `(bands, 2 half + 1, n)`, or None if no band meets the tolerance.
    """
    bands, width, count = weights.shape
    # A band must have more rows than the order of the derivative that it takes.
    least_half = bands // 2 + 2
    most_half = min(max(width // 2, bands) + 1, count // 2 - 1)
    for half in range(least_half, most_half + 1):
        band = _band(weights, smoothing, half)
        if band is not None:
            return band
    return None


def _band(weights: Floats, smoothing: Floats, half: int) -> Floats | None:
    """`narrowed`, for one half-width."""
    bands, width, count = weights.shape
    # A window at an end lies wholly on one side of its output, so it reaches 2 half rows.
    reach = max(width // 2, 2 * half)
    margin = reach - width // 2
    wide = np.pad(weights, ((0, 0), (margin, margin), (0, 0)))
    offsets = np.arange(-reach, reach + 1)
    # Column j says how white noise on the raw rows shows in smoothed input j.
    noise = np.stack([np.convolve(row, smoothing) for row in np.eye(len(offsets))], axis=1)

    # Each group is some outputs, and how far their window is shifted to stay inside the table.
    starts = [(slice(i, i + 1), half - i) for i in range(half)]
    ends = [(slice(count - 1 - i, count - i), i - half) for i in range(half)]
    middle = (slice(half, count - half), 0)
    # The first output is the hardest, so it is the quickest way to find that `half` is too small.
    groups = [starts[0], middle, *starts[1:], *ends]

    band = np.empty((bands, 2 * half + 1, count))
    for outputs, shift in groups:
        folded = _fold_tails(wide[..., outputs], (offsets - shift) / half, noise)
        if folded is None:
            return None
        band[..., outputs] = np.roll(folded, shift, axis=1)
    return band


def _fold_tails(weights: Floats, x: Floats, noise: Floats) -> Floats | None:
    """Weights for the inputs at |x| ≤ 1 alone, or None if they would miss the tolerance on noise.

    A smooth input's derivative is a small difference of large terms, so the weights of the other
    inputs, the tails, cannot be dropped. Instead each tail input is predicted from the kept ones,
    and its weight is shared out among them. The prediction is exact for polynomials of a low
    degree, and of all such predictions it has the least squared error on smoothed noise.
    """
    kept = abs(x) <= 1
    tails = ~kept
    degree = min(len(weights) + 2, int(kept.sum()) - 1)
    polynomials = np.polynomial.legendre.legvander(x, degree).T

    # One prediction that is exact for the polynomials, and the changes that would keep it so.
    exact = np.linalg.pinv(polynomials[:, kept]) @ polynomials[:, tails]
    _, _, right_vectors = np.linalg.svd(polynomials[:, kept])
    null_space = right_vectors[degree + 1 :].T

    residual = noise[:, tails] - noise[:, kept] @ exact
    change, *_ = np.linalg.lstsq(noise[:, kept] @ null_space, residual)
    prediction = exact + null_space @ change

    residual = noise[:, tails] - noise[:, kept] @ prediction
    error = np.linalg.norm(residual @ weights[:, tails], axis=1)
    output = np.linalg.norm(noise @ weights, axis=1)
    if np.any(error > _TOLERANCE * output):
        return None
    return weights[:, kept] + prediction @ weights[:, tails]
