import copy
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp

STORED = Path(__file__).parents[1] / "stored" / "model-1.tsp"


def edited(source, target, change):
    """A copy of a stored model whose JSON document has been through ``change``."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, change(content.decode()) if name == "model.json" else content)
    return target


def test_format_1_still_loads():
    """The file is a fit to simulate(3000), with g = 'a', 'b', 'c' for x2 = 0, 1 and more."""
    new = pd.DataFrame({"x0": [0, 1, -1], "x1": [0, 1, 1], "x4": [0, 0.5, 1], "g": list("abc")})
    new = new.assign(x5=[0, -0.5, 0.2], x9=[0, 0.3, 0.5])
    expected = [
        [0.660940995, 0.5427460191, 0.7791359709],
        [0.6330477339, 0.5090038182, 0.7570916496],
        [0.8615633378, 0.8234113429, 0.8997153327],
    ]
    np.testing.assert_allclose(tsp.load(STORED).predict(new, alpha=0.05), expected, atol=1e-9)


def test_a_new_process_predicts_identically(fit, people, tmp_path):
    result = fit("y ~ x + scale(w) + bs(income, df=4) + C(g) + C(g):d")
    result.save(tmp_path / "model.tsp")
    people.to_parquet(tmp_path / "new.parquet")
    script = (
        "import torch_semiparam as tsp\n"
        "tsp.load('model.tsp').predict('new.parquet', alpha=0.05).to_parquet('out.parquet')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert pd.read_parquet(tmp_path / "out.parquet").equals(result.predict(people, alpha=0.05))


def test_a_loaded_model_keeps_its_tables_and_plots(result, tmp_path):
    result.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    assert repr(loaded) == repr(result)
    assert loaded.cov.equals(result.cov) and loaded.link().equals(result.link())
    ours, theirs = (r.plot_paths().axes[0].lines[0].get_xydata() for r in (loaded, result))
    np.testing.assert_array_equal(ours, theirs)


def test_copies_leave_the_rows_behind():
    frame = tsp.simulate(100_000)
    x1, shift = frame["x1"].to_numpy(), 2.0  # noqa: F841 (the formula's context picks them up)
    result = tsp.fit("y ~ x0 + x1 + np.log(x4 + shift)", frame, progress=False)
    stored = pickle.dumps(result)
    assert len(stored) < x1.nbytes / 4
    for twin in (pickle.loads(stored), copy.deepcopy(result)):
        assert twin.predict(frame[:9]).equals(result.predict(frame[:9]))
        with pytest.raises(tsp.DataError, match="does not hold its rows"):
            twin.marginal_effects()
    assert len(result.marginal_effects()) == 3


def test_a_formula_with_the_callers_function_is_not_saved(people, tmp_path):
    def squash(values):
        return np.tanh(values)

    result = tsp.fit("y ~ x + squash(w)", people, method="logit")
    with pytest.raises(tsp.DataError, match="squash"):
        result.save(tmp_path / "model.tsp")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (path := tmp_path / "model.tsp").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"
    with pytest.raises(tsp.DataError, match="does not exist"):
        result.save(tmp_path / "nowhere" / "model.tsp")


def test_code_in_a_file_is_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "np.save('ran', x4)"
    path = edited(STORED, "term.tsp", lambda text: text.replace("np.log1p(x4)", code))
    with pytest.raises(tsp.DataError, match="must not run code"):
        tsp.load(path)
    loaded = tsp.load(edited(STORED, "outcome.tsp", lambda text: text.replace("y ~", f"{code} ~")))
    with pytest.raises(tsp.DataError, match="must not run code"):
        loaded.specification_test(data=tsp.simulate(100).assign(g="a"))
    assert not (tmp_path / "ran.npy").exists()


def test_damage_is_never_read_as_another_model(tmp_path):
    whole, path, expected = STORED.read_bytes(), tmp_path / "model.tsp", tsp.load(STORED)
    for place in range(0, len(whole), 211):
        path.write_bytes(whole[:place])
        with pytest.raises(tsp.DataError, match="damaged"):
            tsp.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = tsp.load(path)
        except tsp.DataError:
            continue
        assert loaded.cov.equals(expected.cov) and loaded.link().equals(expected.link())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format=99), "format 99.*upgrade"),
        (lambda d: d.update(kind="other"), "not a model"),
        (lambda d: d["record"]["names"].reverse(), "damaged"),
        (lambda d: d["shapes"].update(covariance=[4, 9]), "wrong shape"),
        (lambda d: d.pop("record"), "damaged"),
    ],
)
def test_newer_and_inconsistent_files_are_named(tmp_path, change, message):
    def rewrite(text):
        change(document := json.loads(text))
        return json.dumps(document)

    with pytest.raises(tsp.DataError, match=message):
        tsp.load(edited(STORED, tmp_path / "model.tsp", rewrite))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(tsp.DataError, match="there is no file"):
        tsp.load(tmp_path / "absent.tsp")
