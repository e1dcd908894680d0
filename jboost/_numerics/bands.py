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

# The error that a cut may cause, relative to the output, when the input is noise.
_TOLERANCE = 2e-7
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-13, 1e-10
# Under this many inputs, waking a second thread takes longer than the work.
_FEW_INPUTS = 2048


def wrapped(padded: Float[Array, "*batch length"], half: int) -> Float[Array, "*batch length"]:
    """Fill the `half` places at either end so that `slide` sees the outermost whole window there.

    By a scatter, since XLA would fuse a concatenation into `slide` and halve its speed.
    """
    near, length, period = np.arange(half), padded.shape[-1], 2 * half + 1
    places = np.r_[near, length - half + near]
    sources = np.r_[near + period, length - half + near - period]
    return padded.at[..., places].set(padded[..., sources], unique_indices=True)


@jax.custom_jvp
def slide(
    weights: Float[Array, "bands width n"], inputs: Float[Array, "*batch n+width-1"]
) -> Float[Array, "*batch bands n"]:
    """Output `[k, i]` is the sum over j of `weights[k, j, i]` times input i + j."""
    bands, width, count = weights.shape

    def total(weights: Array) -> Array:
        weights = weights[(None,) * (inputs.ndim - 1)]
        taps = [weights[..., j, :] * inputs[..., None, j : j + count] for j in range(width)]
        while len(taps) > 1:  # in pairs, so that no addition waits for all those before it
            taps = [sum(taps[j + 1 : j + 2], taps[j]) for j in range(0, len(taps), 2)]
        return taps[0]

    if inputs.size > _FEW_INPUTS or bands == 1:
        return total(weights)
    # XLA never splits an update in place between threads.
    outputs = jnp.zeros((*inputs.shape[:-1], bands, count))
    for k in range(bands):
        outputs = lax.dynamic_update_slice_in_dim(outputs, total(weights[k : k + 1]), k, -2)
    return outputs


def _slide_tangent(weights: Array, inputs: Array) -> Array:
    """The same sum with no slices, whose transposes are padded copies and ten times slower."""
    bands, width, count = weights.shape
    batch, length = inputs.shape[:-1], inputs.shape[-1]
    repeated = jnp.tile(inputs, width + 1)[..., : width * (length + 1)]
    windows = repeated.reshape(*batch, width, length + 1)[..., :count]
    return jnp.stack(
        [(weights[k][(None,) * len(batch)] * windows).sum(-2) for k in range(bands)], -2
    )


slide.defjvps(
    lambda change, _, __, inputs: _slide_tangent(change, inputs),
    lambda change, _, weights, __: _slide_tangent(weights, change),
)


def combs(inputs: int, reach: int) -> Floats:
    """Inputs whose teeth lie further apart than a map reaches, so that it shows all its weights."""
    period = 2 * reach + 1
    return (np.arange(inputs) % period == np.arange(period)[:, None]).astype(float)


def weights_of(responses: Floats, inputs: int, centres: np.ndarray) -> Floats | None:
    """`(k, width, n)` weights about `centres`, from a map's `(period, k, n)` responses to `combs`.

    Tails below rounding are left out. None if the map reaches further than the combs allow for.
    """
    period = len(responses)
    offsets = np.arange(period)[:, None] - period // 2
    windows = centres + offsets
    weights = np.take_along_axis(responses.swapaxes(0, 1), windows[None] % period, 1)
    outside = (windows < 0) | (windows >= inputs)
    relative = abs(weights) / np.maximum(abs(weights).max(1, keepdims=True), 1e-300)
    # Where the map cannot reach there is only its rounding, which FFTs spread everywhere.
    rounding = (relative * (outside | (abs(offsets) > 0.45 * period))).max((1, 2), keepdims=True)
    if rounding.max() > _MOST_ROUNDING:
        return None
    half = abs(offsets * (relative > np.maximum(3 * rounding, _LEAST_ROUNDING))).max()
    return (weights * ~outside)[:, abs(offsets[:, 0]) <= half]


def narrowed(weights: Floats, smoothing: Floats) -> Floats | None:
    """The narrowest band that does the same to inputs that are smoothed, then `wrapped`."""
    bands, width, count = weights.shape
    for half in range(bands // 2 + 2, min(max(width // 2, bands) + 2, count // 2)):
        reach = max(width // 2, 2 * half)
        wide = np.pad(weights, ((0, 0), (reach - width // 2,) * 2, (0, 0)))
        offsets = np.arange(-reach, reach + 1)
        noise = np.stack([np.convolve(row, smoothing) for row in np.eye(len(offsets))], 1)
        band = np.empty((bands, 2 * half + 1, count))
        ends = [(slice(i, i + 1), half - i) for i in range(half)]
        ends += [(slice(count - 1 - i, count - i), i - half) for i in range(half)]
        # The outermost output first, since it is the quickest way to find that `half` is too small.
        for outputs, shift in [ends[0], (slice(half, count - half), 0), *ends[1:]]:
            cut = _cut(wide[..., outputs], (offsets - shift) / half, noise)
            if cut is None:
                break
            band[..., outputs] = np.roll(cut, shift, axis=1)
        else:
            return band
    return None


def _cut(weights: Floats, x: Floats, noise: Floats) -> Floats | None:
    """Weights for |x| ≤ 1 alone, or None if they would miss the tolerance on `noise`.

    A smooth input's derivative is a small difference of large terms, so the tails are not dropped.
    They are predicted from the kept inputs: exactly for polynomials, and at best for noise.
    """
    kept = abs(x) <= 1
    powers = np.polynomial.legendre.legvander(x, min(len(weights) + 2, int(kept.sum()) - 1)).T
    exact = np.linalg.pinv(powers[:, kept]) @ powers[:, ~kept]
    free = np.linalg.svd(powers[:, kept])[2][len(powers) :].T
    miss = noise[:, ~kept] - noise[:, kept] @ exact
    predict = exact + free @ np.linalg.lstsq(noise[:, kept] @ free, miss)[0]
    miss = noise[:, ~kept] - noise[:, kept] @ predict
    error, size = (np.linalg.norm(y, axis=1) for y in (miss @ weights[:, ~kept], noise @ weights))
    if np.any(error > _TOLERANCE * size):
        return None
    return weights[:, kept] + predict @ weights[:, ~kept]
