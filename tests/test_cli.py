import io
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections import namedtuple
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import yaml

import torch_semiparam as tsp
from tests.stored import write
from torch_semiparam.assembly.settings import Method
from torch_semiparam.cli import main, parsing
from torch_semiparam.data.files.delimited import DelimitedSource
from torch_semiparam.formats.config import FORMAT
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.simulation import Errors

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ x + z + g"
FIT = f"fit t.csv --formula '{FORMULA}' --normalize x"
Run = namedtuple("Run", "status out err")


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1000)).round(3)
    g = rng.choice(["a", "b", "é"], 1000)
    y = (2 * x - z + (g == "b") > rng.logistic(size=1000)).astype(int)
    firm, year, w = rng.integers(1, 50, size=(3, 1000))
    table = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "firm": firm, "year": year, "w": w})
    table.to_csv("t.csv", index=False)
    return table


@pytest.fixture
def run(capsys, table):
    def run(command):
        return Run(main(shlex.split(command)), *capsys.readouterr())

    return run


def start(command, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "torch_semiparam", *shlex.split(command)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
    )


def printed(run, status=0):
    assert run.status == status, run.err
    return json.loads(run.out, parse_constant=pytest.fail)


def assert_refused(run, message):
    assert (run.status, run.out) == (2, "")
    assert run.err.startswith("error: ") and "warning:" not in run.err
    assert re.search(message, run.err), run.err


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--method probit", {"method": "probit"}),
        ("--method akmbgd", {"method": "akmbgd"}),
        ("--method ols", {"method": "ols"}),
        ("--method poisson --exposure w", {"method": "poisson", "exposure": "w"}),
        ("--efficient --weights w", {"efficient": True, "weights": "w"}),
        ("--cluster firm year --positive 0", {"cluster": ["firm", "year"], "positive": 0}),
        ("--seed 3 --batch_size 500", {"seed": 3, "config": {"batch_size": 500}}),
    ],
)
def test_json_has_the_numbers_of_fit(run, table, flags, options):
    found = printed(run(f"{FIT} {flags} --json"))
    expected = tsp.fit(FORMULA, table, normalize="x", progress=False, **options)
    assert found["params"] == expected.params.to_dict()
    assert found["std_errors"] == {**expected.std_errors.to_dict(), "x": None}
    assert (found["nobs"], found["converged"]) == (1000, True)
    assert set(contents()) == {Path("t.csv")}


@pytest.mark.parametrize(("no", "yes"), [("yes", "no"), ("01", "1a"), ("other", "off")])
def test_positive_keeps_its_spelling(run, table, no, yes):
    table.assign(y=table["y"].map({0: no, 1: yes})).to_csv("t.csv", index=False)
    found = printed(run(f"fit t.csv --formula 'C(y) ~ x + z' --positive {yes} --json"))
    assert (found["event"], found["params"]["x"]) == (yes, 1)


def test_read_options(run, table):
    expected = printed(run(f"{FIT} --json"))
    table.to_csv("t.csv", index=False, sep=":", decimal=",", encoding="cp850")
    flags = "--read.delimiter : --read.decimal , --read.encoding cp850"
    assert printed(run(f"{FIT} {flags} --json")) == expected


def test_warnings_are_plain_lines(run):
    status, out, err = run("fit t.csv --formula 'y ~ x + z + I(2 * z)'")
    assert status == 0 and "std. err." in out
    assert err == "warning: dropped 'I(2 * z)', which is collinear with 'z'\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit t.csv", "give --formula"),
        ("fit tt.csv --formula y~x", "tt.csv does not exist; did you mean 't.csv'"),
        ("fit t.csv --formula y~x+yaer", "did you mean 'year'"),
        ("fit t.csv --formula 'y ~ (x'", "formula"),
        (f"{FIT} --norm z", "--norm"),
        (f"{FIT} --method tobit", "'tobit'"),
        (f"{FIT} --compare tobit", "'poisson', 'ols'"),
        (f"{FIT} --compare --method logit", "leave out --method logit"),
        (f"{FIT} --effects x --effects z", "given twice"),
        (f"{FIT} --exposure z", "exposure"),
        ("fit t.csv --formula 'y ~ x + [z ~ x]'", "instrument"),
        (f"{FIT} --cluster firm --cluster year", "--cluster firm year"),
        (f"{FIT} --config absent.yaml", "absent.yaml"),
        (f"{FIT} --read.decimal x", "decimal must be"),
        (f"{FIT} --smoothing.order 3", "order"),
        (f"{FIT} --batch_size 1", "batch_size"),
        (f"{FIT} --trainer.max_step 3", "'max_step'"),
        (f"{FIT} --trainer.max_steps many", "max_steps"),
        (f"{FIT} --trainer.accelerator abacus", "abacus"),
        # Found only after training, when there is a checkpoint already.
        (f"{FIT} --cluster firm --covariance.robust false", "clustered errors"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(run, command, message):
    assert_refused(run(f"{command} --json --out deep/run"), message)
    assert set(contents()) == {Path("t.csv")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normalise: x", "normalise"),
        ("solver: {anchor_evry: 2}", "anchor_evry"),
        ("trainer: {max_step: 2}", "max_step"),
        ("efficient: 'no'", "true or false"),
        ("cluster: [firm, 2020]", "put it in quotes"),
        ("effects: 3", "list of names"),
        ("format: 99", "format 99"),
        ("lr: [", "config"),
    ],
)
def test_bad_config(run, text, message):
    Path("c.yaml").write_text(text)
    assert_refused(run(f"{FIT} --config c.yaml"), message)


def test_a_flag_beats_the_config_wherever_it_stands(run):
    Path("c.yaml").write_text("formula: y ~ x + z\nnormalize: x\ncluster: firm\njson: true")
    expected = run("fit t.csv --formula y~x+z --normalize z --cluster firm --json")
    assert printed(run("fit t.csv --normalize z --config c.yaml")) == printed(expected)


def test_the_papers_config_stopped_short(run):
    found = run(f"{FIT} --config {ROOT / 'configs/paper.yaml'} --trainer.max_steps 3 --json")
    assert printed(found, 3)["converged"] is False
    assert "warning: the run stopped after 3 steps" in found.err
    for named in ("--config paper", "--config=paper"):
        assert run(f"{FIT} --trainer.max_steps 3 --json {named}") == found
    Path("paper").write_text("method: logit")  # the user's own file comes first
    assert "Logit" in run(f"{FIT} --config paper").out


def test_a_whole_study(run, table):
    noise = np.random.default_rng(1).normal(size=len(table))
    table = table.assign(q=(table["z"] + noise).round(3))
    table.to_csv("t.csv", index=False)
    formula = "y ~ x + g + [z ~ q]"
    fit = f"fit t.csv --formula '{formula}' --out run --cluster firm"
    assert "first_stage" in printed(run(f"{fit} --json"))
    found = printed(run(f"{fit} --compare --effects x g --json"))
    options = {"cluster": "firm", "normalize": "x", "progress": False}
    for method, fields in (("kmbgd", found), ("logit", found["comparison"])):
        expected = tsp.fit(formula, table, method=method, **options)
        effects = expected.marginal_effects(variables=["x", "g"]).drop(columns="change")
        assert fields["params"] == expected.params.to_dict()
        assert fields["effects"] == pd.DataFrame(effects).to_dict("index")
        assert fields["first_stage"]["f"] == expected.first_stage.f.to_dict()
    assert fields["specification_test"]["pvalue"] == expected.specification_test().pvalue

    Path("c.yaml").write_text("compare: probit\neffects: true")
    status, out, _ = run(f"{fit} --config c.yaml")
    assert status == 0 and "link is probit" in out and "g: a to b" in out
    for name in ("summary", "first_stage", "comparison", "effects"):
        assert Path(f"run/{name}.txt").read_text("utf-8") in out
        assert Path(f"run/{name}.tex").exists()


def test_a_mistyped_effect_does_not_cost_the_fit(run):
    assert_refused(run(f"{FIT} --out run --effects zz"), "'zz'")
    assert tsp.load("run/model.tsp").converged


def test_effects_and_rates_of_a_saved_model(run, table):
    table = table.assign(g=table["g"].map({"a": "1", "b": "2", "é": "a, b"}), big=table["w"] > 25)
    table.to_csv("t.csv", index=False)
    assert (
        run("fit t.csv --formula 'y ~ x + z + C(g)' --method poisson --exposure w --out run").status
        == 0
    )
    result = tsp.load("run/model.tsp")
    at = {"g": ["2", "a, b"], "z": [-0.5, 1]}
    flags = """effects run t.csv --by big --at 'g=2,"a, b"' z=-0.5,1"""
    expected = result.marginal_effects(table, "x", 0.1, by="big", at=at, method="eydx")
    assert run(f"{flags} --variables x --method eydx --alpha 0.1").out == f"{expected}\n"
    assert run(f"{flags} --predictions --out m.tex")[:2] == (0, "")
    expected = result.average_predictions(table, by="big", at=at)
    assert Path("m.tex").read_text("utf-8") == expected.as_latex()
    for flag, exposure in (("", None), ("--exposure 1", 1), ("--exposure year", "year")):
        found = pd.read_csv(io.StringIO(run(f"predict run t.csv {flag}").out))
        np.testing.assert_allclose(found["mean"], result.predict(table, exposure=exposure))

    before = contents()
    for flags, message in {
        "--at z": "age=30,60",
        "--at z=1 z=2": "each name once",
        "--at z=1 --at x=2": "given twice",
        "--at z=high": "'z'",
        "--at g=zebra": "'zebra'",
        "--by bgi": "'big'",
        "--predictions --method eyex": "leave out --predictions",
        "--out e.docx": "must end in",
        "--out t.csv": "overwrite the data",
    }.items():
        assert_refused(run(f"effects run t.csv {flags}"), message)
    assert contents() == before


def test_a_folder_of_the_first_release_resumes(run):
    shutil.copytree(ROOT / "tests/stored/format-1/run", "run")
    write.table().to_csv("table.csv", index=False)
    before = tsp.load("run/model.tsp")
    found = printed(run("fit table.csv --config run/config.yaml --out run --effects --json"))
    assert found["params"] == pytest.approx(before.params.to_dict(), abs=0.02)
    assert_refused(run("fit table.csv --config run/config.yaml --out run --lr 0.5"), "'lr'")


def test_the_folder_resumes_repeats_and_predicts(run, table):
    fit = f"{FIT} --cluster firm --batch_size 500 --json"
    whole = printed(run(fit))
    assert not printed(run(f"{fit} --out run --trainer.max_steps 2"), 3)["converged"]
    assert run("predict run t.csv").status == 3
    assert printed(run(f"{fit} --out run")) == whole
    # Begun afresh, one step would not do.
    assert printed(run(f"{fit} --out run --trainer.max_steps 1")) == whole
    assert sorted(path.name for path in Path("run").iterdir()) == [
        *["calibration.png", "checkpoints", "config.yaml", "link.png", "logs", "model.tsp"],
        *["paths.png", "run.json", "summary.csv", "summary.html", "summary.md", "summary.tex"],
        "summary.txt",
    ]
    assert any(Path("run/logs").rglob("events.out.tfevents.*"))
    assert yaml.safe_load(Path("run/config.yaml").read_bytes())["format"] == FORMAT
    assert printed(run("fit t.csv --config run/config.yaml --json")) == whole

    new = table.head(4).assign(z=[0, None, 1, 2]).drop(columns="y")
    new.to_csv("new.csv", index=False)
    found = pd.read_csv(io.StringIO(run("predict run/model.tsp new.csv").out), index_col="row")
    assert list(found.index) == [1, 2, 3, 4] and found["mean"].isna().tolist() == [0, 1, 0, 0]
    np.testing.assert_allclose(found["mean"], tsp.load("run/model.tsp").predict(new))

    assert_refused(run("predict run new.csv --out new.csv"), "overwrite the data")
    two_steps = "selection new.csv --selection y~x --outcome z~x"
    assert_refused(run(f"{two_steps} --out new.csv"), "overwrite the data")
    assert_refused(run("predict run new.csv --alpha 95"), "between 0 and 1")
    assert_refused(run("predict t.csv new.csv"), "not a model")
    new.assign(g="zebra").to_csv("new.csv", index=False)
    assert_refused(run("predict run new.csv --unseen error --out p.csv"), "'zebra'")
    assert not Path("p.csv").exists()


def test_a_folder_belongs_to_one_run(run, table):
    fit = f"{FIT} --method logit --out run"
    assert run(fit).status == 0
    before = contents("run")
    for flags in ["formula y~x", "method probit", "cluster firm", "positive 0", "seed 1"]:
        assert_refused(run(f"{fit} --{flags}"), f"differs in '{flags.split()[0]}'")
    table.assign(y=1 - table["y"]).to_csv("t.csv", index=False)
    assert_refused(run(fit), "differs in 'data'")
    assert contents("run") == before


def test_the_users_own_files_are_kept(run):
    Path("config.yaml").write_text("seed: 1")
    before = contents()
    assert_refused(run(f"{FIT} --out ."), "already holds 'config.yaml'")
    assert_refused(run(f"{FIT} --out t.csv"), "is a file")
    assert contents() == before
    Path("config.yaml").rename("effects.tex")
    assert_refused(run(f"{FIT} --out . --effects"), "already holds 'effects.tex'")


def test_a_formula_that_cannot_be_stored_still_gives_the_table(run):
    status, out, err = run("fit t.csv --formula 'y ~ x + z.clip(0)' --out run")
    assert status == 0 and out == Path("run/summary.txt").read_text("utf-8")
    assert "model.tsp was not written" in err and not Path("run/model.tsp").exists()


def test_simulate(run):
    expected = tsp.simulate(50, "t4", 2)
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run("simulate 50 --errors t4 --seed 2").out)), expected
    )
    assert run("simulate 50 --errors t4 --seed 2 --out s.parquet") == (0, "", "")
    pd.testing.assert_frame_equal(pd.read_parquet("s.parquet"), expected)
    assert_refused(run("simulate 0"), "at least 1")
    assert_refused(run("simulate 5 --errors t5"), "cauchy, t4")
    assert_refused(run("simulate 5 --out s.xlsx"), "must end in")


SIGNALS = pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT])


@SIGNALS
def test_a_signal_while_reading(run, monkeypatch, sent):
    monkeypatch.setattr(DelimitedSource, "read", lambda *_: signal.raise_signal(sent))
    handler = signal.getsignal(sent)
    assert run(f"{FIT} --json --out run")[:2] == (128 + sent, "")
    assert not Path("run").exists() and signal.getsignal(sent) == handler


@SIGNALS
def test_a_signal_in_training_leaves_a_run_to_resume(run, monkeypatch, sent):
    fit, step = f"{FIT} --batch_size 500 --json", tsp.MonotoneIndexModel.training_step

    def signalled(model, *arguments):
        if model.global_step == 1:
            signal.raise_signal(sent)
        return step(model, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(tsp.MonotoneIndexModel, "training_step", signalled)
        assert run(f"{fit} --out run")[:2] == (128 + sent, "")
        assert not Path("run/summary.txt").exists()
        # Still patched: a run that began again would meet the signal again.
        resumed = printed(run(f"{fit} --out run"))
    assert resumed == printed(run(fit))


@pytest.mark.parametrize("command", ["", *parsing.COMMANDS])
def test_help_does_not_import_torch(command):
    process = start(f"{command} --help", PYTHONPROFILEIMPORTTIME="1")
    out, imports = process.communicate()
    assert process.returncode == 0 and (b"--out" if command else b"simulate") in out
    assert b"argparse" in imports and not re.search(rb"\| +(torch|pandas|numpy)\b", imports)


def test_help_names_the_librarys_choices(run):
    assert set(parsing.PARAMETRIC) == {*FAMILIES, "ologit"}
    for command, choices in (("fit", Method), ("simulate", Errors)):
        assert set(get_args(choices)) <= set(re.findall(r"\w+", run(f"{command} -h").out))


@pytest.mark.parametrize(
    ("command", "shown"),
    [("fit --help-all", r"\u03b4"), (FIT, r"g[T.\xe9]"), ("predict -h", "95%")],
)
def test_an_ascii_terminal(table, monkeypatch, command, shown):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(shlex.split(command)) == 0
    assert shown in terminal.buffer.getvalue().decode() and terminal.errors == "strict"


def test_a_closed_pipe():
    with start("simulate 20000") as process:
        assert process.stdout.readline().startswith(b"y,x0")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_two_processes_speak_once(run):
    fit = "fit t.csv --formula 'y ~ x + z + I(2 * z)' --json"
    process = start(f"{fit} --trainer.devices 2 --out run --compare --effects")
    out, err = (stream.decode() for stream in process.communicate())
    found = printed(Run(process.returncode, out, err))
    assert err.count("warning: dropped") == 1 and found["nobs"] == 1000
    assert found["comparison"]["nobs"] == 1000 and list(found["effects"]) == ["x", "z"]
    assert found["params"] == pytest.approx(printed(run(fit))["params"], abs=0.01)
    assert tsp.load("run/model.tsp").params.to_dict() == found["params"]


def test_one_process_of_a_cluster_job_still_prints(run, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert printed(run(f"{FIT} --json"))["converged"]


def test_the_manual(run):
    page = (ROOT / "docs/command-line.md").read_text("utf-8")
    Path("model.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    commands = re.findall(r"^torch-semiparam (.*)", page, re.M)
    assert [run(command).status for command in commands] == [0] * 8
    assert list(pd.read_csv("predictions.csv")) == ["row", "mean", "lower", "upper"]


@pytest.mark.parametrize(
    ("name", "formula", "flags", "nobs", "event"),
    [
        (
            "bank-additional-full.csv",
            "y ~ np.log1p(duration) + age + cons.price.idx + contact",
            "--normalize duration",
            41188,
            "yes",
        ),
        ("hmr_trade.dta", "trade ~ ldist + religion + border + language", "", 24492, "1"),
        ("nhefs.dta", "death ~ age + wt71 + sex", "", 1629, "1"),
        ("auto8.dta", "foreign ~ weight + mpg", "", 74, "Foreign"),
        ("electric.sav", "VITAL10 ~ AGE + DBP58", "", 239, "DEAD"),
        ("datasets.xlsx", "mpg ~ wt + hp", "", 32, None),
        ("datasets.xlsx", "stations ~ mag + depth", "--read.sheet quakes", 1000, None),
    ],
)
def test_real_files_fit(run, data_dir, name, formula, flags, nobs, event):
    found = printed(run(f"fit '{data_dir / 'files' / name}' --formula '{formula}' {flags} --json"))
    assert (found["nobs"], found["event"]) == (nobs, event)


@pytest.mark.parametrize(
    ("name", "formula", "message"),
    [
        ("titanic.dta", "survived ~ .", "no continuous covariate"),
        ("deaths.xlsx", "`Has kids` ~ Age", "'Age' is weak"),
    ],
)
def test_real_files_that_identify_nothing(run, data_dir, name, formula, message):
    assert_refused(run(f"fit '{data_dir / 'files' / name}' --formula '{formula}'"), message)
