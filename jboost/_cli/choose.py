"""From `--method` and its parameters to a method."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from jboost import methods
from jboost._cli.options import METHOD_NAMES, flag
from jboost._io.storing.methods import load_method
from jboost._support.errors import JboostError
from jboost.methods._base import Method


def choose_methods(names: Sequence[str], parameters: dict[str, Any]) -> list[Method]:
    """The named or saved methods, each with those of `parameters` that it has."""
    chosen = [_named(name) for name in names]
    for key in parameters:
        if not any(key in _fields(method) for method in chosen):
            owners = [name for name in METHOD_NAMES if key in _fields(_named(name))]
            raise JboostError(
                f"{flag(key)} is not a parameter of {' or '.join(names)}: "
                f"drop it, or use --method {' or '.join(owners)}"
            )
    return [
        dataclasses.replace(method, **own) if own else method
        for method in chosen
        for own in [{key: value for key, value in parameters.items() if key in _fields(method)}]
    ]


def _named(name: str) -> Method:
    spelling = name.lower().replace("_", "").replace("-", "")
    for class_name in METHOD_NAMES.values():
        if spelling == class_name.lower():
            method: Method = getattr(methods, class_name)()
            return method
    if os.path.exists(name) or name.lower().endswith(".json"):
        return load_method(name)
    raise JboostError(
        f"unknown method {name!r}: use one of {', '.join(METHOD_NAMES)}, or a saved method's file"
    )


def _fields(method: Method) -> list[str]:
    if isinstance(method, methods.Auto) and not method._needs_table():
        return []  # frozen, so nothing can change it
    return [field.name for field in dataclasses.fields(method)]
