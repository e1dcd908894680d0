"""The public names and parameters, which are promised to every later release."""

import inspect
import re
from pathlib import Path

import pytest

import jboost

PINNED = Path(__file__).parent / "fixtures" / "surface.txt"
MADE_BY_US = ("JboostError", "JboostWarning", "Monopole", "Operator", "Result", "Tuned")


def surface():
    """Every public name and member, with its callable if users call it."""
    for module in (jboost, jboost.methods, jboost.sky, jboost.spectra):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, value if callable(value) and name not in MADE_BY_US else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
                    if not member.startswith("_"):
                        found = getattr(value, member, None)
                        yield f"{path}.{member}", found if callable(found) else None


def signature(function, keeps=lambda parameter: True):
    if function is None:
        return ""
    parameters = filter(keeps, inspect.signature(function).parameters.values())
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def still_serves(function, pinned):
    """Whether it has that signature, but for new parameters that no old call can meet."""
    if function is None or not pinned:
        return not pinned
    names = set(re.findall(r"[(*, ](\w+)(?=[=,)])", pinned))
    parameters = list(inspect.signature(function).parameters.values())
    positional = [p.name in names for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    old = signature(function, lambda p: p.name in names or p.default is p.empty)
    return old == pinned and positional == sorted(positional, reverse=True)


def pinned_lines():
    lines = PINNED.read_text(encoding="utf-8").splitlines()
    return [re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in lines]


def test_nothing_pinned_is_lost_or_changed():
    present = dict(surface())
    for path, pinned in pinned_lines():
        assert path in present and still_serves(present[path], pinned), path


def test_every_name_is_pinned():
    """Append the lines that `python tests/test_surface.py` prints. Never change or remove one."""
    assert dict(surface()).keys() == dict(pinned_lines()).keys()


@pytest.mark.parametrize(
    ("function", "serves"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, needed: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=3, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
    ],
)
def test_a_new_keyword_passes_and_a_break_does_not(function, serves):
    assert still_serves(function, "(a, b=1, *, c=2)") == serves


if __name__ == "__main__":
    known = {"".join(line) for line in pinned_lines()}
    for line in (path + signature(function) for path, function in surface()):
        if line not in known and not re.search(r"\b_\w+=", line):
            print(line)
