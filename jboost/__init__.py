"""Multipole spectra that the observer's motion induces in cosmic backgrounds."""

import importlib
from typing import TYPE_CHECKING, Any

from jboost._support.errors import JboostError, JboostWarning
from jboost._support.version import __version__

if TYPE_CHECKING:
    from jboost import methods, sky, spectra
    from jboost._core.boost import boost
    from jboost._core.convert import convert
    from jboost._core.inverse import Monopole, invert
    from jboost._core.operator import Operator, prepare
    from jboost._core.result import Result
    from jboost._core.tuning import Tuned, tune
    from jboost._inputs.table import Table
    from jboost._io.plots.multipoles import plot
    from jboost._io.reading.tables import read_table
    from jboost._io.storing.methods import load_method, save_method
    from jboost._io.storing.results import load_result, save_result

__all__ = [
    "JboostError",
    "JboostWarning",
    "Monopole",
    "Operator",
    "Result",
    "Table",
    "Tuned",
    "__version__",
    "boost",
    "convert",
    "invert",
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
_NAMES = {
    "_core.boost": ["boost"],
    "_core.convert": ["convert"],
    "_core.inverse": ["Monopole", "invert"],
    "_core.operator": ["Operator", "prepare"],
    "_core.result": ["Result"],
    "_core.tuning": ["Tuned", "tune"],
    "_inputs.table": ["Table"],
    "_io.plots.multipoles": ["plot"],
    "_io.reading.tables": ["read_table"],
    "_io.storing.methods": ["load_method", "save_method"],
    "_io.storing.results": ["load_result", "save_result"],
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jboost.{name}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jboost.{module}"), name)
    raise AttributeError(f"module 'jboost' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
