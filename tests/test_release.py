"""What is promised: stored fits, the layering, and code in the docs that runs."""

import ast
import contextlib
import doctest
import graphlib
import importlib
import re
import shlex
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from truth import peak_error

import jboost
from jboost._cli import main

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


# How far each stored result may move, in its multipoles and in its σ. The last two are the amounts
# by which version 0.3.0 itself moves them when the frequencies change in their last bit.
STORED = {
    "auto": (1e-9, 1e-6),
    "auto_2": (1e-9, 1e-6),
    "auto_3": (1e-9, 1e-6),
    "auto_3_gap": (1e-9, 1e-6),
    "auto_4": (1e-9, 1e-6),
    "auto_3_short": (4e-8, 7e-6),
    "auto_3_zeros": (4e-5, 6e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_a_stored_frozen_auto_still_gives_its_stored_result(name):
    stored = jboost.load_result(FIXTURES / f"{name}.npz")
    table = jboost.read_table(FIXTURES / f"{name}.txt")
    out = jboost.boost(table, method=stored.method, lmax=stored.lmax)
    assert peak_error(out.delta_a, stored.delta_a).max() < STORED[name][0]
    assert peak_error(out.sigma, stored.sigma).max() < STORED[name][1]
    np.testing.assert_array_equal(out.valid, stored.valid)


@pytest.mark.slow
def test_the_last_row_before_a_corner_does_not_amplify_rounding():
    """Or a stored fit would give other values on another machine."""
    stored = jboost.load_result(FIXTURES / "auto_3.npz")
    table = jboost.read_table(FIXTURES / "auto_3.txt")
    moved = np.nextafter(table.nu, np.random.default_rng(0).normal(size=40) * np.inf)
    out = jboost.boost(jboost.Table(moved, table.t_ant), method=stored.method, lmax=2)
    assert peak_error(out.delta_a, stored.delta_a).max() < 1e-9


def test_a_method_of_version_2_keeps_what_auto_was_told_and_found():
    method = jboost.load_method(FIXTURES / "auto_2.json")
    assert method.a_err == 1e-3 and method.r_err is None and method.bias.min() >= 5e-4
    assert eqx.tree_equal(method, jboost.load_result(FIXTURES / "auto_2.npz").method)


def test_a_method_of_version_4_keeps_its_declared_and_its_found_breaks():
    method = jboost.load_method(FIXTURES / "auto_4.json")
    np.testing.assert_allclose(method.breaks[:3], [8e7, 1.2e8, 1.8e8], rtol=0.01)
    assert np.isnan(method.breaks[3:]).all()
    stored = jboost.load_result(FIXTURES / "auto_4.npz").method
    jax.tree.map(np.testing.assert_array_equal, method, stored)


LAYERS = [
    {"_support"},
    {"_numerics"},
    {"_physics"},
    {"_inputs"},
    {"spectra"},
    {"methods"},
    {"_core"},
    {"sky"},
    {"_io"},
    {"_cli", "__main__", "__init__"},
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports_by_module():
    """What each module imports of jboost. `from package import module` counts as the module."""
    paths = {module_name(path): path for path in (ROOT / "jboost").rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {x if x in paths else node.module for x in inner} & paths.keys()
    return graph


def test_imports_run_one_way():
    level = {part: index for index, parts in enumerate(LAYERS) for part in parts}

    def level_of(name):
        return level[[*name.split("."), "__init__"][1]]

    for name, imported in imports_by_module().items():
        for other in imported:
            assert level_of(other) <= level_of(name), f"{name} imports {other}"


def test_imports_have_no_cycle_even_inside_a_folder():
    graph = imports_by_module()
    order = list(graphlib.TopologicalSorter(graph).static_order())  # or it names a cycle
    assert order.index("jboost._support.errors") < order.index("jboost._core.boost")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_its_links_lead_somewhere(page, tmp_path):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    with contextlib.chdir(tmp_path):
        for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
                continue
            for line in re.findall(r"(?:^|bin/)jboost (.*)", code.replace("\\\n", ""), re.M):
                assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.slow
def test_the_examples_in_docstrings():
    paths = [p for p in (ROOT / "jboost").rglob("*.py") if ">>>" in p.read_text(encoding="utf-8")]
    for path in paths:
        name = module_name(path)
        outcome = doctest.testmod(importlib.import_module(name))
        assert outcome.attempted and not outcome.failed, name
