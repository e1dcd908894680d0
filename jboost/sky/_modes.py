"""Keeping a caller's strict JAX modes out of our own arithmetic."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def broadcasting(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """The function, free to broadcast between ranks even where the caller has forbidden that."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return call
