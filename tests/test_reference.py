"""The reference is complete: each function says what it returns, and each name has an example.

`test_release.py` runs the examples.
"""

import doctest
import inspect
import re

import jboost

MODULES = (jboost, jboost.methods, jboost.sky, jboost.spectra)
RETURNS_SECTION = re.compile(r"^Returns:\n +\S", re.MULTILINE)


def public_objects():
    """Every public function and class, by its full name."""
    objects = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                objects[f"{module.__name__}.{name}"] = value
    return objects


def public_members():
    """Every public attribute of a public class, and its `__call__`, by its full name."""
    members = {}
    for path, value in public_objects().items():
        if not inspect.isclass(value) or issubclass(value, Exception):
            continue
        for name in dir(value):
            if name == "__call__" or not name.startswith("_"):
                members[f"{path}.{name}"] = getattr(value, name, None)
    return members


def test_every_function_and_method_says_what_it_returns():
    everything = public_objects() | public_members()
    functions = {path: value for path, value in everything.items() if inspect.isroutine(value)}
    assert {"jboost.boost", "jboost.Operator.__call__", "jboost.sky.Sky.at"} <= functions.keys()

    lacking = []
    for path, function in functions.items():
        if not RETURNS_SECTION.search(inspect.getdoc(function) or ""):
            lacking.append(path)
    assert not lacking, f"add a Returns section, with shapes and units, to {lacking}"


def test_every_property_has_a_docstring():
    members = public_members()
    properties = {path: value for path, value in members.items() if isinstance(value, property)}
    assert "jboost.Result.amplitude" in properties

    lacking = [path for path, value in properties.items() if not value.__doc__]
    assert not lacking, f"say what these hold, with shapes and units: {lacking}"


def test_every_function_and_class_has_an_example_of_its_own():
    lacking = []
    for path, value in public_objects().items():
        examples = doctest.DocTestParser().get_examples(value.__doc__ or "")
        if all(example.options.get(doctest.SKIP) for example in examples):
            lacking.append(path)
    assert not lacking, f"add an example that runs to {lacking}"
