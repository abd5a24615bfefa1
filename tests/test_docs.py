"""The code in the README, the docs and the docstrings runs, and so do the paper's examples."""

import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "torch_semiparam").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


# The tutorial has a test of its own.
WITH_CODE = [page for page in PAGES if blocks(page) and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    runpy.run_path("page.py", run_name="__main__")


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted and not outcome.failed


def run_example(module, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
    importlib.import_module(f"examples.{module}").main()
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("table1", "coverage"),
        ("table2", "SBGD"),
        ("table3", "mean error"),
        ("table4", "estimated"),
        ("table5", "fta"),
        ("settings", "largest gap"),
        ("figure", "figure.png"),
    ],
)
def test_the_papers_tables_run_and_resume(name, shown, tmp_path, monkeypatch, capsys):
    arguments = (f"paper.{name}", ["--quick", "--out", tmp_path], monkeypatch, capsys)
    first = run_example(*arguments)
    assert shown in first and "NOT CONVERGED" not in first
    for kept in tmp_path.glob("*.jsonl"):
        kept.write_bytes(kept.read_bytes() + b'{"job": {"n": 30')  # as a killed run leaves it
    assert run_example(*arguments) == first  # times included, so nothing was fitted again


@pytest.mark.parametrize(
    ("name", "arguments", "shown"),
    [
        ("gravity", [], "there is no selection is rejected"),
        ("propensity", ["--draws", 2], "Bootstrap of 2 draws"),
        ("differences", [], "after - before"),
    ],
)
def test_the_studies(name, arguments, shown, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert shown in run_example(name, arguments, monkeypatch, capsys)


def test_the_demo(tmp_path, monkeypatch, capsys):
    printed = run_example("flights", ["--out", tmp_path], monkeypatch, capsys)
    assert "327,346" in printed and "dep_delay" in printed
    assert list(tmp_path.rglob("events.*")) and (tmp_path / "link.png").exists()
