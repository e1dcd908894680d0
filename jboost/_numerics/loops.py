"""JAX's loops, for a state that starts from constants.

Under `shard_map` a value's type says whether it differs between devices, and a loop must keep the
type of its state. So the state is given the type of `like`, the data that the loop works on.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")


def varying(state: State, like: object) -> State:
    """The same values. The compiler removes the choice between two equal ones."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    flag = jnp.stack([jnp.ravel(leaf)[0] == 0 for leaf in jax.tree.leaves(like)]).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    start: State,
    items: object,
    like: object = (),
    reverse: bool = False,
) -> tuple[State, Any]:
    like = (start, items, like)

    def typed_step(state: State, item: Any) -> tuple[State, Any]:
        state, output = step(state, item)
        return varying(state, like), output

    return lax.scan(typed_step, varying(start, like), items, reverse=reverse)


def while_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    """Some part of `start` must come from the data."""
    return lax.while_loop(unfinished, lambda s: varying(step(s), start), varying(start, start))
