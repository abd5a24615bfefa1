"""A result is the same whatever happens afterwards to the data and the model."""

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import polars
import pytest
import torch

import torch_semiparam as tsp
from torch_semiparam.results import training_data


def everything(result):
    return repr(result), result.marginal_effects().as_csv(), result.specification_test()


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(training_data, "_MOST_COPIED", 0)


def edit_frame(frame):
    frame["w"] = frame["w"] * 10
    frame.loc[:99, "x"] = 0.0
    del frame["d"]


@pytest.mark.parametrize("small", [True, False])
def test_editing_a_frame(fit, people, small, request):
    if not small:
        request.getfixturevalue("nothing_is_small")
    frame, weights = people.copy(), people["weight"].copy()
    result = fit("y ~ x + w + d", frame, method="logit", weights=weights)
    before = everything(result)
    edit_frame(frame)
    weights.iloc[:2000] = 9
    assert everything(result) == before


def test_editing_dicts_polars_frames_and_lookup_tables(people):
    columns = {name: people[name].to_numpy(copy=True) for name in ("y", "x", "w")}
    frame, scores = polars.DataFrame(columns).clone(), {"a": 0.0, "b": 1.0, "c": 0.2}
    results = [tsp.fit("y ~ x + w", data, method="logit") for data in (columns, frame)]
    results.append(tsp.fit("y ~ x + I(g.map(scores))", people, method="logit"))
    before = [everything(result) for result in results]
    columns["x"], scores["b"] = columns["w"], 5.0
    frame.replace_column(2, frame["w"] * 2)
    assert [everything(result) for result in results] == before


@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.asfortranarray])
def test_editing_arrays(people, kind, request):
    def fitted():
        x = kind(people[["x", "w"]].to_numpy(copy=True))
        return x, tsp.fit_arrays(x, people["y"], method="logit")

    x, result = fitted()
    before = everything(result)
    x[:, 1] *= 2
    assert everything(result) == before

    request.getfixturevalue("nothing_is_small")
    for cell in (0, 1777, -1):
        x, result = fitted()
        assert everything(result) == before
        x[cell, 1] += 1e-9
        with pytest.raises(tsp.DataError, match="changed since the fit"):
            result.marginal_effects()


def test_overwriting_a_file_or_leaving_its_folder(fit, people, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    people.to_csv("people.csv", index=False)
    result = fit("y ~ x + w", "people.csv", method="logit")
    before = everything(result)
    request.getfixturevalue("nothing_is_small")
    large = fit("y ~ x + w", "people.csv", method="logit")
    monkeypatch.chdir(tmp_path.parent)
    assert everything(large) == before
    people.assign(w=-people["w"]).to_csv(tmp_path / "people.csv", index=False)
    assert everything(result) == before
    with pytest.raises(tsp.DataError, match=r"people\.csv has changed"):
        large.marginal_effects()


def test_training_on_and_editing_what_was_handed_out(people):
    def train(frame):
        callbacks = [tsp.BurnIn(), tsp.PolyakAveraging(), tsp.StableMeanStopping()]
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = pl.Trainer(
            max_steps=100, callbacks=[*callbacks, tsp.SubsampleCovariance()], **quiet
        )
        trainer.fit(model, datamodule=tsp.TabularDataModule("y ~ x + w", frame, normalize="x"))
        return tsp.Result.from_model(model)

    model = tsp.MonotoneIndexModel()
    result = train(people)
    before = repr(result), result.predict(people)
    assert train(people.assign(w=-people["w"]).iloc[:3000]).params["w"] > 0
    result.module.beta.data.zero_()
    params = result.params
    params.iloc[1] = 7
    assert repr(result) == before[0]
    pd.testing.assert_series_equal(result.predict(people), before[1])


@pytest.mark.parametrize("name", ["params", "std_errors", "pvalues", "cov"])
def test_editing_what_a_result_gave_leaves_it_alone(fit, name):
    result = fit("y ~ x + w", method="logit")
    given = getattr(result, name)
    before = given.copy()
    given.iloc[1] = 7.0
    given *= 2
    assert getattr(result, name).equals(before)
