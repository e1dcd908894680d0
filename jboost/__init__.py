"""Multipole spectra that the observer's motion induces in cosmic backgrounds."""

import importlib
from typing import TYPE_CHECKING, Any

from jboost._errors import JboostError, JboostWarning
from jboost._version import __version__

if TYPE_CHECKING:
    from jboost import methods, sky, spectra
    from jboost._boost import boost
    from jboost._files import load_method, load_result, read_table, save_method, save_result
    from jboost._operator import Operator, prepare
    from jboost._plots import plot
    from jboost._result import Result
    from jboost._table import Table
    from jboost._tuning import Tuned, tune

__all__ = [
    "JboostError",
    "JboostWarning",
    "Operator",
    "Result",
    "Table",
    "Tuned",
    "__version__",
    "boost",
    "load_method",
    "load_result",
    "methods",
    "plot",
    "prepare",
    "read_table",
    "save_method",
    "save_result",
    "sky",
    "spectra",
    "tune",
]

# Names load on first use, so that `jboost --help` answers without importing JAX.
_SUBMODULES = ("methods", "sky", "spectra")
_HOMES = {
    "Operator": "_operator",
    "Result": "_result",
    "Table": "_table",
    "Tuned": "_tuning",
    "boost": "_boost",
    "load_method": "_files",
    "load_result": "_files",
    "plot": "_plots",
    "prepare": "_operator",
    "read_table": "_files",
    "save_method": "_files",
    "save_result": "_files",
    "tune": "_tuning",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jboost.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jboost.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jboost' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
