"""What each release stored still opens, and the code keeps to the written schemas."""

import json
import shutil
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_semiparam as tsp
from tests.samples import gap, small
from tests.stored import write
from torch_semiparam.cli import main
from torch_semiparam.config import Config, read_config
from torch_semiparam.formats import checkpoint, config, record, state_dict
from torch_semiparam.formats.record import Record

RELEASES = sorted((Path(__file__).parent / "stored").glob("format-*"))
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


@each_release
@pytest.mark.parametrize("name", ["model.tsp", "logit.tsp", "run/model.tsp"])
@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_a_stored_model_gives_its_old_numbers(folder, name, tmp_path):
    loaded = tsp.load(folder / name)
    loaded.save(tmp_path / "again.tsp")
    for result in (loaded, tsp.load(tmp_path / "again.tsp")):
        for key, values in write.outputs(result).items():
            # The first release read effects off a table of the link, which was good to 1e-5.
            slack = 1e-5 * (key == "effects" and folder.name == "format-1")
            np.testing.assert_allclose(
                values, expected(folder, name)[key], 1e-6, slack, err_msg=key
            )


@each_release
@pytest.mark.parametrize(("name", "step"), [("anchored", 2), ("averaged", 10)])
def test_a_checkpoint_stopped_mid_run_resumes(folder, name, step, tmp_path):
    class Watcher(write.pl.Callback):
        def on_train_start(self, trainer, module):
            self.first = trainer.optimizers[0].steps

    shutil.copy(folder / f"{name}.ckpt", tmp_path / "last.ckpt")
    settings = getattr(write, name.upper())
    result = write.run(settings, tmp_path, trainer={"callbacks": [watcher := Watcher()]})
    assert watcher.first == step and result.converged
    assert gap(result, write.run(settings, None)) < 0.25
    old = dict(zip(result.params.index, expected(folder, f"{name}.ckpt")["params"], strict=True))
    assert gap(result, old) < 0.5


@pytest.mark.parametrize("folder", RELEASES[2:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("kind", ["ordered", "selection", "penalised"])
def test_a_stored_study_gives_its_old_numbers(folder, kind):
    found = getattr(write, f"{kind}_outputs")(tsp.load(folder / f"{kind}.tsp"))
    np.testing.assert_allclose(found, expected(folder, f"{kind}.tsp"), 1e-6)


@each_release
def test_a_stored_state_dict_predicts_as_it_did(folder):
    head = tsp.MonotoneIndex(3, dtype=torch.float64)
    head.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    x = torch.tensor(write.table()[["a", "b", "d"]][:20].to_numpy(float))
    means = np.array(expected(folder, "anchored.ckpt")["predictions"])[:, 0]
    np.testing.assert_allclose(head(x).detach(), means, rtol=1e-12)


@each_release
def test_a_command_line_folder_predicts_and_reruns(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(folder / "run", "run")
    write.table().to_csv("table.csv", index=False)
    assert main(["predict", "run/model.tsp", "table.csv", "--out", "means.csv"]) == 0
    means = np.array(expected(folder, "run/model.tsp")["predictions"])[:, 0]
    np.testing.assert_allclose(write.pd.read_csv("means.csv").iloc[:20, -1], means, rtol=1e-9)
    model = tsp.MonotoneIndexModel.load_from_checkpoint("run/checkpoints/last.ckpt")
    params = tsp.Result.from_model(model).params
    np.testing.assert_allclose(params, expected(folder, "run/model.tsp")["params"])
    assert main(["fit", "table.csv", "--config", "run/config.yaml", "--out", "again"]) == 0


def test_the_head_has_the_tensors_of_the_schema():
    assert set(tsp.MonotoneIndex(2).state_dict()) == set(state_dict.TENSORS)
    learned = tsp.MonotoneIndex(2, learned_features=True).state_dict()
    assert set(learned) == {*state_dict.TENSORS, *state_dict.SCALER}


def test_the_record_has_the_fields_of_the_schema():
    assert {field.name for field in fields(Record)} == {*record.REQUIRED, *record.ADDED}


def test_the_config_has_the_keys_of_the_schema():
    keys = set()
    for name, value in asdict(Config()).items():
        keys |= {f"{name}.{key}" for key in value} if value and isinstance(value, dict) else {name}
    assert keys == set(config.KEYS)
    assert read_config({"format": 1, "lr": 0.5}).lr == 0.5


@pytest.mark.parametrize("kind", ["plain", "sphere", "anchored"])
def test_each_update_stores_the_fields_of_the_schema(kind):
    rows = small(500)
    head = tsp.MonotoneIndex(3, learned_features=kind == "sphere")
    optimizer = tsp.KMBGD(head, data=rows if kind == "anchored" else None)
    optimizer.step(batch=rows)
    stored = optimizer.state_dict()["kmbgd"]["update"]
    assert stored["kind"] == kind and set(stored["state"]) == set(checkpoint.UPDATES[kind])
    if kind == "anchored":
        assert set(stored["state"]["anchor"]) == set(checkpoint.ANCHOR)
