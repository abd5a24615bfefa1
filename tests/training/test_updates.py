"""Adding rows to a one-pass fit: by ``update``, a checkpoint folder and the command line."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import torch_semiparam as tsp
from tests.samples import callbacks, fit, gap, grouped, small, trainer
from tests.stored import write_one_pass as released
from torch_semiparam.cli import main

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("error::torch_semiparam.ConvergenceWarning"),
]
FORMULA = "y ~ a + b + c + C(g)"
ONE_PASS = {"normalize": "a", "method": "akmbgd"}
TABLE = grouped(6000, levels=4).assign(w=1 + np.arange(6000) % 3, day=np.arange(6000) // 50)


def default(formula, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(formula, data, normalize="a", **options)


def assert_same(result, expected, distance=0.1, errors=0.02):
    assert result.converged and result.nobs == expected.nobs
    assert set(result.params.index) == set(expected.params.index)
    assert gap(expected, result) < distance
    own = result.std_errors[expected.params.index]
    np.testing.assert_allclose(own, expected.std_errors, rtol=errors)


def test_update_gives_a_new_result_for_all_rows_and_leaves_the_old():
    first = fit(FORMULA, TABLE[:3000], weights="w", cluster="day", **ONE_PASS)
    before, later = first.params, TABLE[3000:]
    both = first.update(later[later.g != "g0"]).update(
        later[later.g == "g0"].assign(day=-later.day)
    )
    table = TABLE.assign(day=TABLE.day.where((TABLE.index < 3000) | (TABLE.g != "g0"), -TABLE.day))
    assert_same(both, default(FORMULA, table, weights="w", cluster="day"))
    assert first.params.equals(before) and first.update(TABLE[3000:3001]).nobs == 3001
    assert both.marginal_effects(TABLE).notna().all().all()
    with pytest.raises(tsp.DataError, match="cluster 3 comes back"):
        both.update(TABLE[3000:3100].assign(day=3, b=0.5))


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@pytest.mark.parametrize("terms", ["C(g) + C(m) + flag", "C(g) * C(m)", "b:C(m) + c | g^m"])
def test_new_levels_and_columns_join_a_reservoir_that_has_left_rows_out(terms, monkeypatch):
    monkeypatch.setattr("torch_semiparam.equation.reservoir.MOST_ROWS", 1 << 13)
    table = grouped(45_000, levels=2).assign(m=np.arange(45_000) // 15_000)
    table["flag"] = (table.m > 0) & (table.index % 7 == 0)
    table.loc[(table.index > 25_000) & (table.index % 5 == 0), "g"] = "g9"
    formula = "y ~ a + " + ("" if "|" in terms else "b + c + ") + terms
    result = fit(formula, table[:15_000], **ONE_PASS)
    for start in (15_000, 25_000, 35_000):
        result = result.update(table[start : start + 10_000])
    expected = default(formula, table)
    assert (
        result.nobs == 45_000
        and np.abs(result.predict(table) - expected.predict(table)).max() < 0.02
    )
    if "*" not in terms:
        assert_same(result, expected, 0.7, 0.15)


def test_a_level_that_predicts_the_outcome_counts_once_it_no_longer_does():
    table = TABLE.copy()
    for label, rows in {"early": [5, 9, 4500, 4600], "late": [3100, 3200, 4700, 4800]}.items():
        table.loc[rows, ["g", "y"]] = np.array([[label] * 4, [0, 0, 1, 0]], object).T.tolist()
    with pytest.warns(tsp.DataWarning):
        first = fit(FORMULA, table[:3000], **ONE_PASS)
    with pytest.warns(tsp.DataWarning, match="set aside 4 rows"):
        second = first.update(table[3000:4000])
    with warnings.catch_warnings(action="ignore"):
        third = second.update(table[4000:])
    assert (first.nobs, second.nobs, third.nobs) == (2998, 3996, 6000)
    assert "aside" not in str(third.summary()) and "dropped" not in str(third.summary())
    expected = default(FORMULA, table).predict(table)
    np.testing.assert_allclose(third.predict(table), expected, atol=0.01)


def test_transforms_and_the_event_are_those_of_the_first_table():
    table = TABLE.assign(y=TABLE.y.map({0: "stay", 1: "go"})).sort_values("b")
    with warnings.catch_warnings(action="ignore"):
        first = fit("y ~ a + scale(b) + c", table[:3000], positive="go", **ONE_PASS)
        rest = table[3000:]
        result = first.update(rest[rest.y == "go"]).update(rest[rest.y == "stay"])
    slope = result.params["scale(b)"] / table.b[:3000].std()
    assert slope == pytest.approx(default("y ~ a + b + c", TABLE).params["b"], abs=0.005)
    with pytest.raises(tsp.DataError, match="'y' was binary"):
        result.update(table[:50].assign(y="maybe"))


def test_what_one_pass_cannot_change_is_refused_by_name(tmp_path):
    options = {"checkpoint_dir": tmp_path, **ONE_PASS}
    first = fit(FORMULA, TABLE[:3000], weights="w", **options)
    stored = (tmp_path / "last.ckpt").read_bytes()
    for formula, data, changed, words in [
        (FORMULA, TABLE[3000:], {"weights": None}, "weights 'w', and these have none"),
        (FORMULA, TABLE[:3000].assign(w=2), {}, "other weights"),
        (FORMULA, TABLE[3000:], {"cluster": "day"}, "clusters unset"),
        (FORMULA, TABLE[3000:], {"positive": 0}, "event is '1'"),
        (FORMULA, TABLE[3000:], {"normalize": "b"}, "normalises 'a'"),
        ("z" + FORMULA[1:], TABLE.assign(z=TABLE.y), {}, "outcome 'y', and these have 'z'"),
        (FORMULA, TABLE[3000:].assign(b=TABLE.g), {}, "'b'"),
    ]:
        with pytest.raises(tsp.DataError, match=words):
            fit(formula, data, **{**options, "weights": "w", **changed})
    assert (tmp_path / "last.ckpt").read_bytes() == stored
    first.save(tmp_path / "model.tsp")
    for result in (tsp.load(tmp_path / "model.tsp"), pickle.loads(pickle.dumps(first))):
        with pytest.raises(tsp.DataError, match="holds none of its rows"):
            result.update(TABLE[3000:])
    with pytest.raises(tsp.DataError, match="method='akmbgd'"):
        default(FORMULA, TABLE[:500]).update(TABLE[500:])


def test_a_finished_pass_gives_the_kind_of_errors_that_is_asked_for_now(tmp_path):
    options = {"cluster": "day", **ONE_PASS}
    usual = fit(FORMULA, TABLE, checkpoint_dir=tmp_path, vcov="CR1", **options)
    again = fit(FORMULA, TABLE, checkpoint_dir=tmp_path, vcov="CR3", **options)
    assert_same(again, fit(FORMULA, TABLE, vcov="CR3", **options), distance=1e-6, errors=1e-6)
    assert not np.allclose(again.std_errors[1:], usual.std_errors[1:], rtol=1e-4)


def test_a_grown_table_adds_only_its_new_rows(tmp_path):
    options = {"checkpoint_dir": tmp_path, **ONE_PASS}
    for data, rows in [(TABLE[:2000], 2000), (TABLE[:3000], 3000), (TABLE[3000:4000], 4000)]:
        assert fit(FORMULA, data, **options).nobs == rows
    assert fit(FORMULA, TABLE[2000:3000][::-1], **options).nobs == 4000
    result = fit(FORMULA, TABLE, **options)
    assert_same(result, default(FORMULA, TABLE))
    assert len(result.marginal_effects())


def test_the_command_line_adds_a_folders_new_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["fit", "days", "--formula", FORMULA, "--normalize", "a", "--method", "akmbgd"]
    command += ["--out", "run"]
    for group, part in TABLE.groupby("g"):
        Path(f"days/g={group}").mkdir(parents=True)
        part[part.index < 3000].drop(columns="g").to_parquet(f"days/g={group}/9.parquet")
    assert main(command) == 0
    for group, part in TABLE.groupby("g"):
        part[part.index >= 3000].drop(columns="g").to_parquet(f"days/g={group}/10.parquet")
    assert main(command) == 0 and main(command) == 0
    assert_same(tsp.load("run/model.tsp"), default(FORMULA, TABLE))
    TABLE[:99].drop(columns="g").to_parquet("days/g=g0/9.parquet")
    assert main(command) != 0 and "9.parquet has changed" in capsys.readouterr().err
    assert tsp.load("run/model.tsp").nobs == 6000


class Killed(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            trainer.save_checkpoint(self.path)
            raise RuntimeError("killed")


def test_an_update_that_was_interrupted_is_finished_and_not_repeated(tmp_path):
    table = TABLE.assign(g=TABLE.g.where((TABLE.index < 3000) | (TABLE.index % 9 > 0), "g9"))
    options = {"checkpoint_dir": tmp_path, "config": {"batch_size": 1000}, **ONE_PASS}
    fit(FORMULA, table[:3000], **options)
    (killed := Killed()).path = tmp_path / "last.ckpt"
    with pytest.raises(RuntimeError, match="killed"):
        fit(FORMULA, table[3000:], trainer={"callbacks": [killed]}, **options)
    with pytest.raises(tsp.DataError, match="in the middle of another table"):
        fit(FORMULA, table[3500:], **options)
    assert_same(fit(FORMULA, table[3000:], **options), default(FORMULA, table))


def test_a_stopped_run_finishes_its_files_before_it_takes_new_ones(tmp_path):
    options = {"checkpoint_dir": tmp_path / "run", "config": {"batch_size": 1000}, **ONE_PASS}
    (days := tmp_path / "days").mkdir()
    TABLE[:4000].to_parquet(days / "1.parquet")
    assert fit(FORMULA, days, trainer={"max_steps": 2}, **options).nobs == 2000
    TABLE[4000:].to_parquet(days / "0.parquet")
    with pytest.warns(tsp.DataWarning, match="run again to add"):
        assert fit(FORMULA, days, **options).nobs == 4000
    result = fit(FORMULA, days, **options)
    assert_same(result, default(FORMULA, TABLE))
    assert "run again" not in str(result.summary())


def test_your_own_trainer_and_arrays_go_on_too(tmp_path):
    def run(data, **resume):
        model, own = (
            tsp.MonotoneIndexModel(solver=tsp.Solver(online=True)),
            trainer(callbacks=callbacks()),
        )
        own.fit(model, tsp.TabularDataModule(FORMULA, data, normalize="a"), **resume)
        own.save_checkpoint(tmp_path / "last.ckpt")
        return tsp.Result.from_model(model)

    run(TABLE[TABLE.g < "g2"])
    with warnings.catch_warnings(action="ignore"):
        result = run(TABLE[TABLE.g >= "g2"], ckpt_path=tmp_path / "last.ckpt")
    assert_same(result, default(FORMULA, TABLE))
    x, y = small(4000)
    first = tsp.fit_arrays(x[:2500], y[:2500], method="akmbgd", progress=False)
    assert_same(first.update((x[2500:], y[2500:])), tsp.fit_arrays(x, y, progress=False))


def test_a_checkpoint_that_cannot_be_written_is_an_error_and_the_last_one_stays(
    tmp_path, monkeypatch
):
    options = {"checkpoint_dir": tmp_path, **ONE_PASS}
    fit(FORMULA, TABLE[:3000], **options)

    def full_disk(_, file):
        file.write(b"half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(tsp.DataError, match="cannot be written"):
        patch.setattr(torch, "save", full_disk)
        fit(FORMULA, TABLE[3000:], **options)
    assert [path.name for path in tmp_path.iterdir()] == ["last.ckpt"]
    assert fit(FORMULA, TABLE[3000:], **options).nobs == 6000


@pytest.mark.parametrize("name", ["format-2.ckpt", "format-3.ckpt"])
def test_a_stored_one_pass_checkpoint_resumes_and_takes_new_levels(name, tmp_path):
    shutil.copy(Path(released.__file__).with_name("one-pass") / name, tmp_path / "last.ckpt")
    table, options = released.table(), {"checkpoint_dir": tmp_path, **released.OPTIONS}
    assert_same(
        tsp.fit(released.FORMULA, table, **options), default(released.FORMULA, table), 0.5, 0.1
    )
    more = released.table(40_000, 50_000).replace({"g": {"g1": "g7"}})
    expected = default(released.FORMULA, pd.concat([table, more]))
    assert_same(tsp.fit(released.FORMULA, more, **options), expected, 0.5, 0.1)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@pytest.mark.parametrize(
    ("earlier", "later", "change"),
    [
        ([0, 1], [0, 1, 2, 3], "derivative"),
        ([0, 1], [2], "derivative"),
        ([0, 1, 2], [0, 1], "derivative"),
        ([0, 1], [1], "0 to 1"),
        ([0], [0, 1], "0 to 1"),
    ],
)
def test_a_covariate_is_binary_if_it_has_two_values_in_all_tables(earlier, later, change):
    table = TABLE.assign(k=np.append(np.resize(earlier, 3000), np.resize(later, 3000)))
    result = fit("y ~ a + b + k", table[:3000], **ONE_PASS).update(table[3000:])
    assert result.marginal_effects(table, "k")["change"].tolist() == [change]


def test_plain_text_in_a_later_table_has_the_order_of_the_earlier_categories():
    risk = pd.cut(TABLE.c, [-np.inf, -0.5, 0.5, np.inf], labels=["low", "medium", "high"])
    table = TABLE.assign(risk=risk)
    first = fit("y ~ a + b + I(risk >= 'medium')", table[:3000], **ONE_PASS)
    as_text = first.update(table[3000:].astype({"risk": str}))
    pd.testing.assert_series_equal(as_text.params, first.update(table[3000:]).params)


@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@pytest.mark.parametrize("term", ["I(2 * k)", "c:k", "np.log1p(k)"])
@pytest.mark.parametrize(
    ("earlier", "later", "change"),
    [(0, [0, 1], "0 to 1"), (1, [0, 1], "0 to 1"), (0, [1, 2], "derivative")],
)
def test_a_constant_inside_a_term_counts_among_its_values(term, earlier, later, change):
    table = TABLE.assign(k=np.append(np.full(3000, earlier), np.resize(later, 3000)))
    result = fit(f"y ~ a + b + {term}", table[:3000], **ONE_PASS).update(table[3000:])
    assert result.marginal_effects(table, "k")["change"].tolist() == [change]
