import json

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp
from tests.samples import fit, grouped
from torch_semiparam.inference import bootstrap

FORMULA = "y ~ a + b + c"


@pytest.fixture(scope="module")
def data():
    return grouped(1500)


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
def test_its_spread_is_the_sandwichs(data, method):
    result = fit(FORMULA, data, normalize="a", method=method)
    found = result.bootstrap(150, progress=False)
    np.testing.assert_allclose(found.std_errors[1:], result.std_errors[1:], rtol=0.25)
    assert found.failed == 0 and found.draws.shape == (150, 3)
    ends = found.conf_int()[1:]
    assert result.params[1:].between(ends["lower"], ends["upper"]).all()


def test_a_draw_is_the_fit_to_those_rows(data, monkeypatch):
    drawn, resamples = [], bootstrap.resamples

    def kept(rows, seed):
        for sample in resamples(rows, seed):
            drawn.append(sample.take_all().weight.numpy())
            yield sample

    monkeypatch.setattr(bootstrap, "resamples", kept)
    result = fit(FORMULA, data, normalize="a")
    draws = result.bootstrap(3, progress=False).draws
    for times, (_, draw) in zip(drawn, draws.iterrows(), strict=True):
        cold = fit(FORMULA, data.loc[data.index.repeat(times)], normalize="a")
        assert ((cold.params - draw) / result.std_errors).abs().max() < 0.25


def test_a_draw_keeps_the_bandwidth_of_the_whole_table(data, monkeypatch):
    weighted = []

    def oversmooths(estimate, distance):
        weighted.append(estimate.rows.probe.weight is not None)  # as only a draw's rows are
        return False

    monkeypatch.setattr("torch_semiparam.optim.anchored.oversmooths", oversmooths)
    fit(FORMULA, data, normalize="a").bootstrap(3, progress=False)
    assert weighted and not any(weighted)


def test_clusters_are_drawn_whole(data):
    repeated = pd.concat([data.assign(row=data.index)] * 4, ignore_index=True)
    result = fit(FORMULA, repeated, normalize="a", cluster="row")
    spread = result.bootstrap(100, progress=False).std_errors
    np.testing.assert_allclose(spread[1:], fit(FORMULA, data, normalize="a").std_errors[1:], 0.3)


def test_the_seed_decides_the_draws_and_a_bar_shows(data, capsys):
    result = fit(FORMULA, data, normalize="a")
    first, again, other = (result.bootstrap(3, seed=seed).draws for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert "bootstrap" in capsys.readouterr().err
    with pytest.raises(tsp.DataError, match="at least 2"):
        result.bootstrap(1)


def test_a_level_that_a_draw_lacks_is_nan(data):
    rare = data.assign(g=data["g"].where(data.index > 1, "rare"), y=[0, 1, *data["y"][2:]])
    with pytest.warns(tsp.DataWarning, match="rare]': a handful of rows.*bootstrap"):
        result = fit(FORMULA + " + C(g)", rare, normalize="a")
    draws = result.bootstrap(30, progress=False).draws
    assert draws["C(g)[T.rare]"].isna().any() and draws["b"].notna().all()


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ a + b | unit"])
@pytest.mark.filterwarnings("ignore:.*rows a (unit|level)")
def test_errors_that_rest_on_a_few_rows_point_to_it(formula):
    random = np.random.default_rng(0)
    a, b, noise = random.normal(size=(3, 6000))
    data = pd.DataFrame({"a": a, "b": b, "y": a + 0.3 * b + noise, "unit": np.arange(6000) % 600})
    assert "bootstrap" not in repr(fit(formula, data, normalize="a"))
    data.loc[:2, ["b", "y"]] = [[4, 70], [-4, 50], [4, -60]]
    with pytest.warns(tsp.DataWarning, match="'b': a handful of rows.*bootstrap"):
        fit(formula, data, normalize="a")


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        pytest.param(
            "charity",
            ["giftlast", "avggift"],
            marks=pytest.mark.xfail(reason="1.45: a few huge gifts bend the score", strict=True),
        ),
        ("ames", ["Total_Bsmt_SF"]),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_such_errors_are_still_near_the_bootstraps_on_real_tables(data_dir, table, columns):
    formula = json.loads((data_dir / "textbook/models.json").read_text())[table]["formula"]
    result = fit(formula, pd.read_parquet(data_dir / f"textbook/{table}.parquet"))
    ratios = result.bootstrap(300, progress=False).std_errors / result.std_errors
    assert ratios[columns].between(0.7, 1.45).all()


def test_a_level_whose_interval_spans_the_link_points_to_the_bootstrap(data_dir):
    formula = json.loads((data_dir / "textbook/models.json").read_text())["smokeban"]["formula"]
    with pytest.warns(tsp.DataWarning, match=r"T\.master.*loosely determined.*bootstrap"):
        fit(formula, pd.read_parquet(data_dir / "textbook/smokeban.parquet"))
