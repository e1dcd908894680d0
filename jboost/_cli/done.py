"""Tables that `jboost run` has boosted, on their way to its files."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jboost._core.result import Result
from jboost._io.storing.record import FIELDS
from jboost.methods._base import Method

_OfArrays = Callable[..., np.ndarray]


class Origin(NamedTuple):
    name: str  # for its file
    title: str  # for people
    number: int  # of its column or model
    read_as: Callable[[], str]


class Done(NamedTuple):
    """Tables on one grid. `result` is on the host and has one batch axis, even for one table."""

    origins: list[Origin]
    result: Result
    fitted: tuple[str, ...]  # the method's fields that have that axis too

    def one(self, at: int) -> Result:
        return mapped(lambda array: array[at], self.fitted, self.result)

    def kind(self) -> int:
        """Tables of one kind can share a file."""
        return hash((np.asarray(self.result.nu).tobytes(), jax.tree.structure(self.result)))


def fitted_fields(given: Method, fitted: Method, tables: int) -> tuple[str, ...]:
    """The fields to which a fit to a batch of `tables` gave that batch's axis."""
    return tuple(
        field.name
        for field in dataclasses.fields(fitted)
        if isinstance(value := getattr(fitted, field.name), np.ndarray)
        and value.shape[:1] == (tables,)
        and value.shape != np.shape(getattr(given, field.name))
    )


def mapped(function: _OfArrays, fitted: Sequence[str], *results: Result) -> Result:
    """A result with `function` of each array of `results` that belongs to a table."""
    own = [name for name in FIELDS if name != "nu" and getattr(results[0], name) is not None]
    method = mapped_method(function, fitted, *(result.method for result in results))
    return dataclasses.replace(results[0], method=method, **_mapped(function, own, results))


def mapped_method(function: _OfArrays, fitted: Sequence[str], *methods: Method) -> Method:
    fields = _mapped(function, fitted, methods)
    return dataclasses.replace(methods[0], **fields) if fields else methods[0]


def joined(parts: Sequence[Done]) -> Done:
    """What `boost` gives for all the tables as one batch."""
    fitted = parts[0].fitted
    result = mapped(concatenated, fitted, *(part.result for part in parts))
    return Done([origin for part in parts for origin in part.origins], result, fitted)


def concatenated(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays)


def _mapped(function: _OfArrays, names: Sequence[str], owners: Sequence[object]) -> dict:
    return {name: function(*(getattr(owner, name) for owner in owners)) for name in names}
