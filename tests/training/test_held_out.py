"""Validation and test tables, dict batches, and the running link of rare events."""

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, StackDataset

import torch_semiparam as tsp

FORMULA = "y ~ x + scale(z) + g"


def table(rows, shift, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": random.normal(size=rows), "z": shift + random.normal(size=rows)})
    table = table.assign(g=random.choice(list("abc"), rows), w=random.uniform(1, 3, rows))
    event = table.x + table.z + (table.g == "b") > random.logistic(size=rows)
    return table.assign(y=np.where(event, "yes", "no"))


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    callbacks = [tsp.BurnIn(), tsp.PolyakAveraging(), tsp.StableMeanStopping()]
    options = {"max_steps": 100, "enable_model_summary": False, **quiet, **options}
    return pl.Trainer(accelerator="cpu", callbacks=callbacks, **options)


@pytest.mark.parametrize("online", [False, True])
def test_held_out_tables_are_scored_as_predict_scores_them(online):
    val, test = table(1000, 2, 1), table(1000, -1, 2)
    val = val[val.g != "a"]
    test.loc[:9, "g"], test.loc[10:14, "y"] = "new", None
    data = tsp.TabularDataModule(FORMULA, table(4000, 0, 0), weights="w", val=val, test=test)
    model, run = tsp.MonotoneIndexModel(solver=tsp.Solver(online=online)), trainer()
    run.fit(model, data)
    assert {"val_loss", "val_log_loss"} <= set(run.callback_metrics)
    (scores,) = run.validate(model, data, verbose=False)
    with pytest.warns(tsp.DataWarning) as caught:
        scores |= run.test(model, data, verbose=False)[0]
    assert "15 of the 1,000 test rows" in " ".join(str(own.message) for own in caught)
    for name, rows in (("val", val), ("test", test[15:])):
        mean, event = tsp.Result.from_model(model).predict(rows), rows.y == "yes"
        losses = {"loss": (mean - event) ** 2, "log_loss": -np.log(mean.where(event, 1 - mean))}
        for kind, loss in losses.items():
            assert scores[f"{name}_{kind}"] == pytest.approx(np.average(loss, weights=rows.w), 1e-5)


def test_arrays_are_validated_in_the_models_order_of_columns():
    x = torch.randn(3000, 3, dtype=torch.float64)
    y = x.sum(1) + torch.randn(3000)
    data = tsp.TabularDataModule.from_arrays(x, y, normalize=2, val=(x[:500], y[:500]))
    model, run = tsp.MonotoneIndexModel(), trainer()
    run.fit(model, data)
    error = (tsp.Result.from_model(model).predict(x[:500]) - y[:500]).square().mean()
    assert run.validate(model, data, verbose=False) == [{"val_loss": pytest.approx(float(error))}]


def test_a_table_that_was_encoded_on_its_own_is_refused():
    model, run, train = tsp.MonotoneIndexModel(), trainer(), table(2000, 0, 0)
    run.fit(model, tsp.TabularDataModule(FORMULA, train, normalize="x"))
    same, other = (tsp.TabularDataModule(FORMULA, t, normalize="x") for t in (train, train[:999]))
    same.setup("fit"), other.setup("fit")
    assert run.validate(model, same.train_dataloader(), verbose=False)
    for stage in (run.validate, run.test, run.predict):
        with pytest.raises(tsp.DataError, match="val= or test="):
            stage(model, other.train_dataloader())


@pytest.mark.parametrize("online", [False, True])
def test_dict_batches_give_the_fit_of_tuples(online):
    x = torch.randn(4000, 3)
    y, solver = torch.bernoulli(x.sum(1).sigmoid()), tsp.Solver(online=online)
    dicts = DataLoader(StackDataset(label=y, row=torch.arange(4000), inputs=x), 1000)
    own = tsp.MonotoneIndexModel(3, solver=solver, batch_keys=("inputs", "label"))
    plain = tsp.MonotoneIndexModel(3, solver=solver)
    trainer().fit(own, dicts, dicts)
    trainer().fit(plain, DataLoader(StackDataset(x, y), 1000))
    torch.testing.assert_close(own.head.beta, plain.head.beta)
    found = trainer().predict(own, DataLoader(StackDataset(inputs=x), 4000))
    torch.testing.assert_close(found[0], plain(x))
    with pytest.raises(tsp.DataError, match="batch_keys="):
        trainer().fit(tsp.MonotoneIndexModel(3, solver=solver), dicts)


@pytest.mark.parametrize("rare", [1, 0])
def test_the_running_link_holds_for_a_rare_outcome(rare):
    def draw(rows):
        x = torch.randn(rows, 1)
        chance = (x[:, 0] - 6.5).sigmoid()
        return (
            (x, torch.bernoulli(chance), chance) if rare else (-x, 1 - chance.bernoulli(), chance)
        )

    head, (held, _, truth), ratios = tsp.MonotoneIndex(1, learned_features=True), draw(50_000), []
    for step in range(240):
        head.train().loss(*draw(2048)[:2])
        if step >= 100 and step % 10 == 0:
            mean = head.eval()(held).mean().item()
            ratios.append((mean if rare else 1 - mean) / truth.mean().item())
    assert min(ratios) > 0.8 and max(ratios) < 1.2
    assert len(head.recent.all()) < 25_000
