"""Exposure and instruments, and reading the rows a second time or only once."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

from tests.data.tables import Streamed, everything, expanded, make, matrix, on_ranks, people
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.files import open_source
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.data.revisit import Revisit
from torch_semiparam.errors import DataError


def instrumented():
    data, rng = people(), np.random.default_rng(1)
    data["q"], data["r"] = rng.normal(size=(2, len(data)))
    data["e"] = data.q + data.x + (data.g == "a") + data.inc * rng.normal(size=len(data))
    return data.assign(f=data.r - data.q + rng.normal(size=len(data)))


def test_an_exposure_makes_a_weighted_rate():
    data = people().assign(y=lambda t: 1 + t.y)
    data.loc[0, "inc"] = np.nan
    arrays = prepare_arrays(data[["x"]], data.y, weights=data.w, exposure=data.inc)
    for table in (make("y ~ .", data[["y", "x", "w", "inc"]], weights="w", exposure="inc"), arrays):
        rows, report = everything(table), table.report
        np.testing.assert_allclose(rows.y, (data.y / data.inc)[1:])
        np.testing.assert_allclose(rows.weight, (data.w * data.inc)[1:])
        assert (report.kind, report.weights) == ("count", "w")
        assert report.exposure == ("exposure" if table is arrays else "inc")
        assert table.encoding.names == ["x"]
    assert make("w ~ x", data, exposure="inc").report.kind == "continuous"


@pytest.mark.parametrize(
    ("outcome", "exposure", "message"),
    [
        ("y", "d", "'d' is 0 or less in"),
        ("y", "z", "'z' is 0 or less in"),
        ("y", np.full(600, np.inf), "infinite"),
        ("y", np.ones(5), "5 values but the data has 600"),
        ("y", "g", "must be numbers"),
        ("z", "w", "'z' is negative in"),
        ("g", "w", "holds labels"),
    ],
)
def test_a_wrong_exposure_is_refused(outcome, exposure, message):
    with pytest.raises(DataError, match=message):
        make(f"{outcome} ~ x", people(), exposure=exposure)


@pytest.mark.parametrize(
    ("formula", "stages", "excluded"),
    [
        ("y ~ x + [e ~ q]", ["e ~ x + q"], 1),
        ("y ~ 1 | g | e ~ q + np.log(w)", ["e ~ g + q + np.log(w)"], 2),
        ("y ~ x + I(e**2) + e:x + (e ~ q) | g + h", ["e ~ x + g + C(h) + q"], 1),
        ("y ~ x + [e ~ q] + [f ~ r]", ["e ~ x + q + r", "f ~ x + q + r"], 2),
        ("y ~ x + C(d) | e ~ C(d):g + g:q", ["e ~ x + C(d) + C(d):g + g:q"], 7),
    ],
)
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "firm"}])
def test_the_first_stage_is_statsmodels(formula, stages, excluded, options):
    data = instrumented()
    data.loc[:4, "q"] = np.nan
    table, data = make(formula, data, **options), data[5:]
    assert everything(table).instruments.shape == (595, excluded)
    for stage, facts in zip(stages, json.loads(json.dumps(table.report.first_stage)), strict=True):
        model = smf.wls(stage, data, weights=data.w if "weights" in options else 1.0)
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}}
        fit = model.fit(**clustered) if "cluster" in options else model.fit(cov_type="HC1")
        np.testing.assert_allclose(matrix(table)[facts["residual"]], fit.resid, atol=1e-9)
        own = np.array([":" in n or n in facts["instruments"] for n in fit.params.index])
        last = np.eye(len(own))[own]
        # Statsmodels counts the dummies in its correction for clusters.
        close = 0.01 if "cluster" in options else 1e-8
        assert facts["f"] == pytest.approx(model.fit().f_test(last).fvalue)
        assert facts["robust_f"] == pytest.approx(fit.f_test(last).fvalue, rel=2 * close)
        assert sorted(facts["coefficients"]) == pytest.approx(sorted(fit.params[own]))
        assert sorted(facts["std_errors"]) == pytest.approx(sorted(fit.bse[own]), rel=close)


def test_residuals_are_last_and_zero_for_new_rows():
    data = instrumented()
    table = make("y ~ x + [e + f ~ q + r + g] + z + C(h)", data)
    assert sorted(table.distinct) == [0, 1, 2, 3]
    table.put_first(2)
    assert table.encoding.names[:6] == ["e", "x", "z", "f", "residual(e)", "residual(f)"]
    assert table.encoding.layout.residual_columns == {0: 4, 3: 5}
    encoding = Encoding.from_dict(json.loads(json.dumps(table.encoding.to_dict())))
    assert encoding.exogenous == [1, 2] and list(encoding.variables) == ["x", "z", "h", "e", "f"]
    expected = matrix(table)
    np.testing.assert_allclose(
        expanded(encoding.encode(data, residuals=True).x), expected, atol=1e-12
    )
    expected.iloc[:, 4:6] = 0
    new = data.drop(columns=["q", "r", "g"])
    np.testing.assert_array_equal(expanded(encoding.encode(new).x), expected)


def test_the_first_stage_is_alike_on_disk_and_on_several_processes():
    data = instrumented().sort_values("g")
    spec = Spec("y ~ x | h | e ~ scale(q) + g", weights="w", cluster=["firm", "h"])
    whole = prepare(spec, data)
    parts = [f.result() for f in on_ranks(2, lambda group: prepare(spec, data, group=group))]
    with prepare(spec, Streamed(data)) as streamed:
        for tables in ([streamed], parts):
            np.testing.assert_allclose(pd.concat(map(matrix, tables)), matrix(whole), atol=1e-10)
            instruments = torch.cat([everything(table).instruments for table in tables])
            np.testing.assert_allclose(instruments, everything(whole).instruments, atol=1e-10)
            errors = [t.report.first_stage[0]["std_errors"] for t in (tables[0], whole)]
            assert errors[0] == pytest.approx(errors[1])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("[d ~ q]", "'d' is binary"),
        ("[g ~ q + r]", "'g' is categorical"),
        ("e:g + [e ~ q]", "'e:g' is categorical, or has a categorical part"),
        ("[e + f ~ q]", r"2 endogenous columns \('e', 'f'\) but 1 usable instrument"),
        ("[e ~ x]", "'x' is also a regressor"),
        ("[e ~ I(e**2)]", "made of an endogenous one"),
        ("[e ~ h] | h", "'h' adds nothing"),
        ("[size ~ q] | h", "is collinear with 'C"),
        ("[I(2 * q + x + r) ~ q + r]", "exactly"),
        ("[e ~ C(q)]", "more than 500 instruments"),
        ("[e ~ y]", "outcome 'y' is also"),
        ("[e ~ 1]", "needs a regressor and an instrument"),
    ],
)
def test_what_a_control_function_does_not_cover_is_refused(terms, message):
    with pytest.raises(DataError, match=message):
        make(f"y ~ x + {terms}", instrumented().assign(size=lambda t: t.h**2))


@pytest.mark.parametrize(
    ("terms", "weak"), [("[e ~ q]", 0), ("[e ~ z]", 1), ("[e + I(f - r) ~ q + z]", 2)]
)
def test_weak_instruments_warn(terms, weak):
    warnings = make(f"y ~ x + {terms}", instrumented()).report.warnings
    assert sum("are weak" in text for text in warnings) == weak


def test_mroz_has_the_published_first_stage(data_dir):
    formula = "inlf ~ educ + exper + expersq + age + kidslt6 + kidsge6 + [nwifeinc ~ huseduc]"
    (facts,) = make(formula, next(data_dir.glob("mroz.*"))).report.first_stage
    assert facts["f"] == pytest.approx(53.586, abs=5e-4)


@pytest.mark.parametrize("source", [lambda data: data, Streamed])
def test_a_second_visit_finds_the_rows_of_the_fit(source):
    data = instrumented().assign(y=lambda t: (t.y * (t.firm != 3)).astype(float))
    for row, name in enumerate(["y", "x", "q", "w", "inc", "h"]):
        data.loc[row, name] = np.nan
    data.loc[9, "w"] = 0
    spec = Spec("I(y * 2) ~ X | firm | e ~ q", weights="w", exposure="inc", cluster="h")
    table = prepare(spec, data)
    parts = list(Revisit(table.encoding, spec, source(data), own=True, extra=["g"]).chunks())
    used = torch.cat([part.encoded.valid for part in parts])
    x = np.concatenate([expanded(part.encoded.x) for part in parts])
    np.testing.assert_allclose(x[used], matrix(table), atol=1e-10)
    weights = torch.cat([part.weight * part.exposure for part in parts])
    np.testing.assert_allclose(weights[used], everything(table).weight)
    positions = np.concatenate([part.positions for part in parts])
    assert set(data.firm[positions[~used]]) == {3}
    assert pd.concat(part.frame for part in parts).g.tolist() == data.g[positions].tolist()


@pytest.fixture
def streamed(tmp_path):
    def run(formula, data, group=None, **options):
        path = tmp_path / "t.parquet"
        if group is None:
            data.to_parquet(path, row_group_size=500)
        source = open_source(path)
        source.large = True
        return prepare(Spec(formula, **options), source, stream=True, **(group or {}))

    small = mock.patch("torch_semiparam.data.stream.SAMPLE_ROWS", 320)
    with small, mock.patch("torch_semiparam.data.reading.CHUNK_CELLS", 5000):
        yield run


def test_a_stream_gives_the_rows_of_a_full_read(streamed):
    data = people(4000).assign(y=lambda t: t.y.map({0: "no", 1: "yes"}), k=1.0)
    data.loc[3990:, "g"], data.loc[100:109, "x"] = "rare", np.nan
    formula = "y ~ x + k + scale(z) + g * C(d) + w:C(h)"
    whole, table = make(formula, data, weights="inc"), streamed(formula, data, weights="inc")
    whole.put_first(1), table.put_first(1)
    assert len(table.rows) < 400 and table.stream.count == 4000
    assert table.encoding.names == whole.encoding.names
    batches, rows = list(table.stream.batches()), everything(whole)
    assert len(batches) > 3
    np.testing.assert_allclose(np.concatenate([expanded(b.x) for b in batches]), matrix(whole))
    assert torch.equal(torch.cat([b.y for b in batches]), rows.y)
    assert torch.equal(torch.cat([b.weight for b in batches]), rows.weight)
    assert torch.equal(next(table.stream.batches(skip=2)).y, batches[2].y)
    list(table.stream.batches(skip=2))
    report = table.stream.report()
    assert (report.nobs, report.dropped_rows) == (3990, whole.report.dropped_rows)
    parts = on_ranks(2, lambda group: streamed(formula, None, {"group": group}, weights="inc"))
    assert torch.equal(torch.cat([b.y for f in parts for b in f.result().stream.batches()]), rows.y)


def test_a_stream_refuses_what_its_sample_did_not_show(streamed):
    data = people(4000)
    with pytest.raises(DataError, match="was binary in a sample of the rows, but is '9'"):
        list(streamed("y ~ x", data.assign(y=data.y.mask(data.index == 3999, 9))).stream.batches())
    data.loc[3930:, "g"], data.loc[3930:3990, "x"] = "rare", np.nan
    with pytest.raises(DataError, match="the level 'rare' of g"):
        list(streamed("y ~ x + g", data).stream.batches())


def test_an_endogenous_regressor_of_few_values_warns():
    data = people().assign(e=lambda t: (t.z + t.d).round().clip(-2, 2))
    assert "only 5 distinct values" in make("y ~ x + [e ~ z]", data).report.warnings[0]
