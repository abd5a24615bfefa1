"""The tutorial runs and prints what its page shows, and the manual's index is complete."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
import yaml

import torch_semiparam as tsp
from docs import refresh

ROOT = Path(__file__).parents[1]
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[+-]\d+)?"


def outputs(page):
    """The printed words and numbers, without the lines that count the solver's steps."""
    text = "".join(re.findall(r"^```text\n(.*?)^```", page, re.M | re.S))
    text = re.sub(r"^(Converged +in|Run) .*\n(?: .*\n)*", "", text, flags=re.M)
    numbers = [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]
    return re.findall(r"[A-Za-z_]+", re.sub(NUMBER, "", text)), numbers


@pytest.mark.filterwarnings("error::torch_semiparam.DataWarning")
@pytest.mark.filterwarnings("error::torch_semiparam.ConvergenceWarning")
def test_the_tutorial_prints_and_draws_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = refresh.PAGE.read_text(encoding="utf-8")
    (words, numbers), (shown_words, shown) = outputs(refresh.rerun(page)), outputs(page)
    advice = "run python -m docs.refresh, and read the text again"
    assert words == shown_words and len(shown) > 50, advice
    # A seed may move an estimate by a tenth of its standard error, and its p-value with it.
    for number, old in zip(numbers, shown, strict=True):
        assert number == pytest.approx(old, rel=0.1, abs=0.04 * (abs(old) > 0.02)), advice
    pictures = set(re.findall(r"\(images/(.*?)\)", page)) - {"table.png"}
    assert pictures == {path.name for path in tmp_path.glob("*.png")}
    if shutil.which("pdflatex"):
        assert "Overfull" not in refresh.typeset()


def test_the_manual_lists_every_page_and_public_name():
    contents = (ROOT / "docs/index.md").read_text("utf-8").partition("{toctree}")[2]
    listed = ["index", *re.findall(r"^[\w-]+$", contents, re.M)]
    assert sorted(listed) == sorted(path.stem for path in (ROOT / "docs").glob("*.md"))
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert set(tsp.__all__) <= set(re.findall(r":: torch_semiparam\.(\w+)", reference))


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == project["version"]
