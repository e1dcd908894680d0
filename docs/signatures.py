"""A Griffe extension that gives the reference each public name's signature as Python sees it.

Reading the source misses the arguments that a dataclass supplies, and shows defaults and types
by private names.
"""

import importlib
import inspect
from typing import Any

import griffe

# Users get these from jboost, and never construct them.
_RETURNED = ("Channels", "Monopole", "Operator", "Result", "Sky", "Tuned")


def _parameters(function: Any) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind(parameter.kind.description),
                default=None if parameter.default is parameter.empty else repr(parameter.default),
            )
            for name, parameter in inspect.signature(function).parameters.items()
            if not name.startswith("_")
        )
    )


def _sign(entry: Any, value: Any) -> None:
    entry = entry.final_target if entry.is_alias else entry
    if entry.is_module:
        for name in value.__all__:
            _sign(entry[name], getattr(value, name))
    elif entry.is_function:
        entry.parameters, entry.overloads = _parameters(value), None
    elif entry.is_attribute:
        entry.annotation = entry.value = None
    else:
        for name, member in entry.members.items():
            if not name.startswith("_") or name == "__call__":
                _sign(member, getattr(value, name, None))
        if entry.name in _RETURNED or issubclass(value, Exception):
            for owner in (entry, *entry.mro()):
                owner.members.pop("__init__", None)
        else:
            entry.set_member("__init__", griffe.Function("__init__", parameters=_parameters(value)))


class TrueSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        if pkg.name == "jboost":
            _sign(pkg, importlib.import_module("jboost"))
