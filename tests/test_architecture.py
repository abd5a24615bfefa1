"""Imports run one way, and the architecture page says which."""

import ast
import re
from pathlib import Path

import pytest

import torch_semiparam as tsp

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_semiparam"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", PAGE, re.MULTILINE)
HEAVY = {"lightning": "training", "pandas": "data", "pyarrow": "data", "matplotlib": "results"}
SOURCES = sorted(
    path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem[0] != "_"
)


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which this test cannot follow"
            if [alias.name for alias in node.names] != ["__version__"]:
                yield node.module.split(".")


def test_the_page_lists_the_folders():
    assert sorted(LAYERS) == sorted({layer_of(path) for path in SOURCES})


def test_each_layer_imports_only_those_above_it():
    for path in SOURCES:
        own = LAYERS.index(layer_of(path))
        for top, *rest in imported(path):
            if top == "torch_semiparam":
                assert LAYERS.index(rest[0] if rest else "cli") <= own, f"{path} imports {rest}"
            elif top in HEAVY:
                assert LAYERS.index(HEAVY[top]) <= own, f"{path} imports {top}"


def test_every_private_function_is_used():
    """One that is not is dead, or overrides a method that has since been renamed."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    used = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
    private = {name for name in defined if name.startswith("_") and not name.endswith("_")}
    assert private - used == {"_constructor"}  # which pandas calls


@pytest.mark.parametrize(
    "name", [*tsp.__all__, "MonotoneIndexClassifier", "MonotoneIndexRegressor"]
)
def test_public_names_exist_and_are_documented(name):
    assert getattr(tsp, name).__doc__
    assert f"`{name}`" in PAGE
