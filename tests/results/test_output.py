import io
import re
from xml.etree import ElementTree

import markdown
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats

import torch_semiparam as tsp

FORMATS = ["as_text", "as_markdown", "as_latex", "as_html", "as_csv"]
NAMES = ["_a $\\nope$", "<b>x</b> & y", "=1+1", "a|b*c*", "[50%] #1\n"]


@pytest.fixture(scope="module")
def awkward(people):
    x = people[["x", "w", "income", "d", "region"]]
    return tsp.fit_arrays(x, people["y"].rename("$\\y$"), names=NAMES, progress=False)


@pytest.fixture(scope="module")
def unfinished(fit):
    with pytest.warns(tsp.ConvergenceWarning):
        return fit("y ~ x + w", trainer={"max_steps": 1})


def fact(result, label):
    return re.search(rf"{re.escape(label)} +(\S+)", repr(result)).group(1)


def test_the_summary_accounts_for_the_data(fit, people):
    frame = people.assign(y=people["y"].map({0: "no", 1: "yes"}), x=-people["x"], twin=people["w"])
    frame.loc[frame["region"] == 3, "y"] = "yes"
    frame.loc[:6, "w"] = np.nan
    with pytest.warns(tsp.DataWarning):
        result = fit("y ~ x + w + twin + C(region)", frame, weights="weight", cluster="firm")
    text = " ".join(repr(result).split())
    for expected in (
        "the event is yes",
        "Normalised x, at -1",
        f"{result.nobs:,} of 4,000 rows",
        "Weights weight",
        "clustered by firm (150 clusters)",
        "Dropped 7 rows: missing values",
        "Dropped 1 level of C(region)",
        "(collinear with 'w'): 'twin'",
        "C(region) 13 levels, not shown",
    ):
        assert expected in text
    assert "[T.14]" not in text and "[T.14]" in repr(result.summary(max_levels=None))


def test_measures_of_fit_are_those_of_the_rows(result, fit, people):
    p, y = result.predict(people), people["y"]
    expected = {
        "Brier score": ((y - p) ** 2).mean(),
        "R² (Efron)": 1 - ((y - p) ** 2).mean() / y.var(ddof=0),
        "Area under ROC": stats.mannwhitneyu(p[y == 1], p[y == 0])[0] / y.sum() / (1 - y).sum(),
    }
    for label, value in expected.items():
        assert float(fact(result, label)) == pytest.approx(value, abs=3e-4)
    theirs = smf.logit("y ~ x + w", people).fit(disp=0).prsquared
    ours = fact(fit("y ~ x + w", method="logit"), "R² (McFadden)")
    assert float(ours) == pytest.approx(theirs, abs=2e-4)
    counts = fit("visits ~ x + w")
    top = counts.predict(people).quantile(0.99)
    assert float(fact(counts, "Fitted mean, 99%")) == pytest.approx(top, rel=0.01)


@pytest.mark.parametrize("form", FORMATS)
def test_a_failure_comes_before_any_number(unfinished, result, form):
    for table in (unfinished.summary(), tsp.compare({"good": result, "short": unfinished})):
        assert re.search(
            "NOT CONVERGED.*stopped after 1", "".join(getattr(table, form)().splitlines()[:2])
        )
    assert "NOT CONVERGED" not in getattr(result.summary(), form)()


def test_csv_holds_every_coefficient_exactly(result):
    table = pd.read_csv(io.StringIO(result.summary().as_csv()), index_col=0, dtype=str)
    table = table.map(float)
    assert table["coef"].equals(result.params) and table["std_error"].equals(result.std_errors)
    assert table[["lower", "upper"]].equals(result.conf_int())


def test_names_stay_text(awkward):
    shown = {name.replace("\n", "\\n") for name in NAMES}
    for table in (awkward.summary(), tsp.compare({"=cmd": awkward, "<i>": awkward})):
        rendered = markdown.markdown(table.as_markdown(), extensions=["tables"])
        for page in (table._repr_html_(), f"<div>{rendered}</div>"):
            assert shown <= {cell.text for cell in ElementTree.fromstring(page).iter()}
        cells = pd.read_csv(io.StringIO(table.as_csv()))
        assert "'=1+1" in set(cells["term"]) and not any(c[0] == "=" for c in cells.columns)
        latex = table.as_latex()
        assert r"\_a \$\textbackslash{}nope\$ &" in latex
        assert r"{[}50\%{]} \#1\textbackslash{}n &" in latex
        assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \& y &" in latex


def test_compare_lines_up_the_fits(fit, result):
    small = fit("y ~ x + w", method="probit")
    lines = repr(tsp.compare([small, result])).splitlines()
    rows = {line.split()[0]: line.split()[1:] for line in lines}
    assert rows["Probit"] == ["KMBGD"] and rows["C(region)"] == ["no", "yes"]
    assert rows["w"] == [f"{r.params['w']:.4f}***" for r in (small, result)]
    assert rows[f"({small.std_errors['w']:.4f})"] == [f"({result.std_errors['w']:.4f})"]
    assert len(rows["d"]) == 1
    assert "(2) KMBGD" in repr(tsp.compare([result, result]))


def test_compare_refuses_other_scales_and_flags_other_signs(fit, result, people):
    with pytest.raises(tsp.DataError, match="normalises 'w'"):
        tsp.compare([result, fit("y ~ x + w", normalize="w")])
    assert "disagree on the sign" in repr(tsp.compare([result, fit("y ~ x + w", positive=0)]))
    for bad in ([], result, [result, "text"]):
        with pytest.raises(tsp.DataError, match="list of results"):
            tsp.compare(bad)


@pytest.mark.parametrize("plot", ["plot_link", "plot_paths", "plot_calibration"])
def test_plots_draw_any_name_and_leave_no_state(awkward, unfinished, plot):
    settings = dict.copy(matplotlib.rcParams)
    assert getattr(awkward, plot)()._repr_png_().startswith(b"\x89PNG")
    assert getattr(unfinished, plot)().get_suptitle() == "NOT CONVERGED"
    assert not pyplot.get_fignums() and dict.copy(matplotlib.rcParams) == settings


def test_the_rival_links_are_the_best_in_the_fitted_index(fit, people):
    result = fit("y ~ x + w")
    frame = people.assign(z=people["x"] + result.params["w"] * people["w"])
    lines = {line.get_label(): line.get_data() for line in result.plot_link().axes[0].lines}
    for family in ("logit", "probit"):
        z, curve = lines[f"best {family}"]
        expected = getattr(smf, family)("y ~ z", frame).fit(disp=0).predict(pd.DataFrame({"z": z}))
        np.testing.assert_allclose(curve, expected, atol=2e-4)


def test_calibration_shows_the_means_of_groups(fit, people):
    result = fit("y ~ x + w", method="logit")
    p = result.predict(people)
    groups = (
        people.assign(p=p)
        .groupby(pd.qcut(p.rank(method="first"), 20), observed=True)[["p", "y"]]
        .mean()
    )
    np.testing.assert_allclose(
        result.plot_calibration().axes[0].lines[-1].get_xydata(), groups, atol=0.02
    )


def test_paths_end_at_the_estimate(fit):
    result = fit("y ~ x + w")
    lines = {line.get_label(): line for line in result.plot_paths().axes[0].lines}
    assert lines["running average"].get_ydata()[-1] == pytest.approx(result.params["w"])
    assert "end of burn-in" in lines
    with pytest.raises(tsp.DataError, match="kept no paths"):
        fit("y ~ x + w", method="logit").plot_paths()


def test_the_summary_says_what_ran(fit):
    frame = tsp.simulate(40_000)
    online = tsp.fit_arrays(frame.drop(columns="y"), frame["y"], method="akmbgd", progress=False)
    found = re.search(
        r"Run (\d+) minibatches of ([\d,]+) rows; 1 pass over the table; \d+ iterates averaged",
        " ".join(repr(online).split()),
    )
    assert int(found[1]) * int(found[2].replace(",", "")) == pytest.approx(40_000, rel=0.01)
    assert "minibatch" not in repr(fit("y ~ x + w", method="logit"))
