"""`lax.scan` and `lax.while_loop`, for a state that may start from constants.

Under `shard_map`, a value's type says whether it varies between devices, and a loop must keep the
type of its state. A state that starts as a constant and then takes in data would change its type.
So these loops mark the state as varying from the start, if the data that they work on is. Outside
`shard_map` they are JAX's own loops. A loop whose state is all made from the data can use those.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")


def varying(state: State, like: object) -> State:
    """`state` with the same values, but typed as varying between devices wherever `like` is."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    # The value of this flag does not matter, only that it is computed from every leaf of `like`.
    # A choice by it takes on its type, and the compiler removes a choice between equal values.
    flag = jnp.stack([jnp.ravel(leaf)[0] == 0 for leaf in jax.tree.leaves(like)]).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    start: State,
    items: object,
    like: object = (),
    reverse: bool = False,
) -> tuple[State, Any]:
    """`lax.scan`. Give as `like` any data that `step` reads besides its two arguments."""
    data = (start, items, like)

    def typed_step(state: State, item: Any) -> tuple[State, Any]:
        state, output = step(state, item)
        return varying(state, data), output

    return lax.scan(typed_step, varying(start, data), items, reverse=reverse)


def while_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`. Some part of `start` must come from the data."""

    def typed_step(state: State) -> State:
        return varying(step(state), start)

    return lax.while_loop(unfinished, typed_step, varying(start, start))
