"""Writing what `invert` found: as a table that `read_table` reads, or with its covariance."""

import json
from collections.abc import Iterator

import numpy as np

from jboost._core.inverse import Monopole
from jboost._io.atomic import FilePath, atomic_write, ending
from jboost._io.storing.versions import stamp

ENDINGS = (".csv", ".npz")
_HEADINGS = {"nu": "nu [Hz]", "t_ant": "t_ant [K]", "sigma": "sigma [K]", "null_mode": "null_mode"}


def csv_text(found: Monopole, about: dict[str, object]) -> Iterator[str]:
    yield from (f"# {key}: {json.dumps(value)}\n" for key, value in _about(found, about).items())
    columns = _columns(found)
    yield ",".join(_HEADINGS[name] for name in columns) + "\n"
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield ",".join(map(repr, row)) + "\n"


def save_monopole(found: Monopole, about: dict[str, object], path: FilePath) -> None:
    """`about` says how it was made, in JSON's types."""
    is_text = ending(path, ENDINGS) == ".csv"
    with atomic_write(path) as stream:
        if is_text:
            stream.writelines(line.encode() for line in csv_text(found, about))
            return
        arrays = _columns(found) | {"about": np.array(json.dumps(_about(found, about)))}
        if found.covariance is not None:
            arrays["covariance"] = np.asarray(found.covariance)
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def _about(found: Monopole, about: dict[str, object]) -> dict[str, object]:
    return stamp("monopole") | {"anchored": found.anchored} | about


def _columns(found: Monopole) -> dict[str, np.ndarray]:
    values = {name: getattr(found, name) for name in _HEADINGS}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}
