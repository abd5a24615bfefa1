import io
import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp
from torch_semiparam.results.table import number

LEVELS = [
    "18–64",
    "≥ 65",
    "β-blocker",
    "Łódź & Ærø",
    "東京",
    "no formal education of any kind at all",
]


@pytest.fixture(scope="module")
def wordy(fit, people):
    frame = people.assign(
        highest_completed_education=np.array(LEVELS)[people["region"] % 6],
        children=(people["firm"] % 3).astype(float).mask(people["w"] > 2.5),
        tiny=people["w"] * 1e7,
    )
    formula = "y ~ x + tiny + highest_completed_education * d + C(children) + C(year)"
    return fit(formula, frame, method="logit", normalize=None)


@pytest.fixture(scope="module")
def tables(wordy, result):
    chosen = ["x", "highest_completed_education", "children"]
    return {
        "summary": wordy.summary(),
        "long": wordy.summary(max_levels=None),
        "compare": tsp.compare([wordy, result]),
        "wide": tsp.compare([wordy] * 7),
        "effects": wordy.marginal_effects(variables=chosen),
        "groups": wordy.marginal_effects(variables=chosen, by="g", at={"d": [0, 1]}),
        "means": wordy.average_predictions(by="highest_completed_education"),
        "both": tsp.compare([wordy.marginal_effects(variables=chosen, by="g")] * 2),
        "standardized": wordy.standardized(),
    }


def test_text_keeps_to_80_columns_and_hides_nothing(tables):
    for name, table in tables.items():
        assert name == "wide" or max(map(len, str(table).splitlines())) <= 80, name
        assert "..." not in str(table)
    assert f"{tables['effects'].loc['x', 'effect']:.4f}" in str(tables["effects"])


def test_tables_show_the_formula_and_base_levels_in_plain_numbers(tables, wordy):
    assert "C(children)[T.1.0]" in wordy.params
    assert wordy.wald_test("C(children)[T.1]").statistic > 0
    for form in ("as_text", "as_markdown", "as_latex", "as_html"):
        for name, table in tables.items():
            text = " ".join(getattr(table, form)().split())
            assert "x + tiny" in text and not re.search(r"T\.\d\.0|\d\.0\\?\]", text), (name, form)
            assert name not in ("summary", "compare") or "children = 0" in text


def test_latex_carries_no_advice_on_arguments(tables):
    assert "normalize=" in tables["summary"].as_text()
    latex = tables["summary"].as_latex()
    assert "normalize" not in latex and "was chosen as the normalised covariate" in latex
    assert "Converged" not in latex and "[T." not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_latex_compiles_and_fits_the_page(tables, size, tmp_path):
    body = "\\newpage\n".join(table.as_latex() for table in tables.values())
    document = f"\\documentclass[{size}]{{article}}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "a.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout[-3000:]


def test_effects_stay_a_data_frame(tables):
    effects = tables["groups"]
    read = pd.read_csv(io.StringIO(effects.as_csv()), index_col=[0, 1, 2])
    np.testing.assert_allclose(read["effect"], effects["effect"])
    assert "std. err." in effects.loc[["x"], ["effect", "std_error"]].as_latex()
    assert "g = a, d = 0" in str(effects.loc["x"])
    assert str(pickle.loads(pickle.dumps(effects))) == str(effects)
    for other in (effects.describe(), effects.T, effects.reset_index(), effects.isna()):
        assert repr(other) == repr(pd.DataFrame(other))


def test_the_label_of_the_errors_is_true_with_weights(fit):
    plain = {"method": "logit", "config": {"covariance": {"robust": False}}}
    assert "information matrix" in repr(fit("y ~ x + w", **plain))
    for side in ({"weights": "weight"}, {"cluster": "firm"}):
        assert "information matrix" not in repr(fit("y ~ x + w", **plain, **side))


def test_maketables_reads_a_result(fit, result):
    maketables = pytest.importorskip("maketables")
    absorbed = fit("y ~ x + w | region", method="logit")
    table = maketables.ETable([absorbed, result], keep=["^w$"], labels={"w": "Wage"}).df
    cells = table.droplevel(0)
    assert cells.loc["Wage"].iloc[1].startswith(f"{result.params['w']:.3f}")
    assert cells.loc["Method"].tolist() == ["Logit", "KMBGD"] and "region" in cells.index


def test_effects_are_compared_side_by_side(fit, result):
    logit = fit("y ~ x + w + d", method="logit", weights="weight")
    effects = [own.marginal_effects(variables=["x", "d"], by="g") for own in (logit, result)]
    table = tsp.compare([effects[0], effects[1].iloc[::-1]])
    read = pd.read_csv(io.StringIO(table.as_csv()), index_col=0)
    assert read.index[[0, -1]].tolist() == ["x, g = a", "d: 0 to 1, g = c"]
    for label, own in zip(("Logit", "KMBGD"), effects, strict=True):
        columns = [f"{label} estimate", f"{label} std_error"]
        np.testing.assert_allclose(read[columns], own[["effect", "std_error"]])
        assert f"{number(own['effect'].iloc[0])}***" in str(table)
    assert "Weights (Logit): weight." in str(table)
    means = tsp.compare({"a": logit.average_predictions(), "b": result.average_predictions()})
    assert "***" not in str(means)
    with pytest.raises(tsp.DataError, match="different things"):
        tsp.compare([effects[0], logit.marginal_effects(variables="x", method="eyex")])
    with pytest.raises(tsp.DataError, match="list of results"):
        tsp.compare([effects[0], logit])


@pytest.mark.filterwarnings("ignore:.*only 12 clusters")
@pytest.mark.parametrize(("cluster", "heading"), [(None, "z"), ("few", "t")])
def test_only_a_wide_table_loses_its_statistics(fit, people, cluster, heading):
    frame = people.assign(few=np.arange(len(people)) % 12)
    narrow = fit("y ~ x + w", frame, method="logit", cluster=cluster)
    frame = frame.assign(w=frame["w"] * 1e7).rename(columns={"w": "a_rather_long_name"})
    wide = fit("y ~ x + a_rather_long_name", frame, method="logit", cluster=cluster)
    assert f"& {heading} &" in narrow.summary().as_latex()
    assert f"  {heading}  " in str(wide.summary())
    assert f"& {heading} &" not in wide.summary().as_latex()


def test_a_wide_comparison_keeps_a_fit_labelled_z(result):
    latex = tsp.compare(dict.fromkeys("stuvwxyz", result)).as_latex()
    assert re.search(r"& z\b", latex)
