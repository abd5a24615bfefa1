import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.tables import expanded, make, matrix, people
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.syntax import STORABLE_NUMPY, STORABLE_TRANSFORMS
from torch_semiparam.data.formula.variables import Variable
from torch_semiparam.errors import DataError, DataWarning


def test_rows_with_gaps_keep_their_place():
    table = make("y ~ scale(x) + z:g + C(h)", people())
    new = people()[:4].set_axis(list("aabc")).drop(columns="y")
    new["x"], new["h"] = new["x"].mask(new.index == "b"), [*new["h"][:3], None]
    encoded = table.encoding.encode(new)
    assert encoded.valid.tolist() == [True, True, False, False]
    assert list(encoded.index) == list("aabc")
    np.testing.assert_array_equal(expanded(encoded.x), matrix(table)[:4] * np.c_[[1, 1, 0, 0]])
    assert len(table.encoding.encode(new[:0]).x) == 0
    assert not table.encoding.encode(new.assign(x=None, g=None)).valid.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(g="new"), "'g' has 1 level not seen in fitting: 'new'"),
        (lambda d: d.rename(columns={"x": "xx"}), "no column 'x'; did you mean 'xx'"),
        (lambda d: d.assign(x=np.inf), "infinite"),
        (lambda d: d.assign(x="word"), "'x' was numeric in fitting"),
        (lambda d: d[["x"]].to_numpy(), "needs a table"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(DataError, match=message):
        make("y ~ x + C(g)", people()).encoding.encode(change(people()))


@pytest.mark.parametrize("term", ["C(h)", "I(h == 4)"])
def test_rows_like_those_dropped_in_fitting_get_no_prediction(term):
    data = people()
    data.loc[data["h"] == 4, "y"] = 1
    stored = make(f"y ~ x + {term}", data).encoding.to_dict()
    with pytest.warns(DataWarning, match=f"no prediction for {sum(data['h'] == 4)} rows"):
        encoded = Encoding.from_dict(json.loads(json.dumps(stored))).encode(data)
    np.testing.assert_array_equal(encoded.valid, data["h"] != 4)


@pytest.mark.parametrize(
    "term",
    ["I(z - z.mean())", "I(z / z.max())", "np.minimum(z, sorted(z)[-2])", "lag(z)", "rank(z)"],
)
def test_expressions_across_rows_fit_but_do_not_predict(term):
    context = {"rank": lambda v: np.argsort(np.argsort(v))}
    encoding = make(f"y ~ x + {term}", people(), context=context).encoding
    for use in (lambda: encoding.encode(people()), encoding.check_storable):
        with pytest.raises(DataError, match="depends on other rows"):
            use()


def test_json_and_pickle_give_the_same_design():
    data = people().assign(day=pd.Timestamp("2020") + pd.to_timedelta(np.arange(600) % 3, "D"))
    formula = (
        "y ~ bs(z, df=4) + poly(inc, 2) + cr(w, df=3, constraints='center') + I(firm * k) + "
        "scale(x) * C(g, contr.treatment('b')) + C(day) + C(h) + C(h > 9)"
    )
    table = make(formula, data, normalize="firm", context={"k": 2.5, "np": np})
    table.encoding.check_storable()
    text = json.dumps(table.encoding.to_dict(), allow_nan=False, sort_keys=True)
    for copy in (Encoding.from_dict(json.loads(text)), pickle.loads(pickle.dumps(table.encoding))):
        assert copy.names == table.encoding.names
        assert copy.variables == table.encoding.variables
        np.testing.assert_allclose(expanded(copy.encode(data[:7]).x), matrix(table)[:7], atol=1e-12)


def test_no_rows_are_kept():
    sizes = [
        len(pickle.dumps(make("y ~ scale(x) + g", people(n)).encoding)) for n in (100, 100_000)
    ]
    assert sizes[1] < sizes[0] + 100


@pytest.mark.parametrize(
    "text",
    [
        "I(x + len(open({path!r}, 'w').name))",
        "I(x + np.save({path!r}, 1))",
        "x.to_csv({path!r})",
        "I(x + __import__('pathlib').Path({path!r}).touch())",
        "I(x + np.log.__name__)",
        "(lambda: x)()",
        "I([v for v in x])",
        "I(x[0])",
        "I(f'{{x}}')",
        "I((v := x))",
        "scale(x, _state=1)",
        "scale(x, **x)",
    ],
)
def test_a_stored_formula_runs_only_listed_transforms(text, tmp_path):
    stored = make("y ~ I(x + 1)", people()).encoding.to_dict()
    text = json.dumps(text.format(path=str(tmp_path / "made")))
    with pytest.raises(DataError, match="must not run code"):
        Encoding.from_dict(json.loads(json.dumps(stored).replace('"I(x + 1)"', text)))
    assert not list(tmp_path.iterdir())


def test_the_callers_function_needs_trust():
    context = {"log": lambda v: 2 * v}
    encoding = make("y ~ log(x)", people(), context=context).encoding
    with pytest.raises(DataError, match="'log' is not on the list"):
        encoding.check_storable()
    with pytest.raises(DataError, match="needs 'log'"):
        Encoding.from_dict(encoding.to_dict(), context=context)
    loaded = Encoding.from_dict(encoding.to_dict(), trusted=True, context=context)
    np.testing.assert_array_equal(loaded.encode(people()).x.dense[:, 0], 2 * people()["x"])


def test_a_damaged_encoding():
    stored = make("y ~ x + g", people()).encoding.to_dict()
    stored["layout"]["order"] = [5]
    with pytest.raises(DataError, match="damaged"):
        Encoding.from_dict(stored)


def test_variables():
    data = people().assign(flag=lambda d: d.w > 1.5, town=lambda d: d.g[::-1].to_numpy())
    formula = "y ~ x + np.log(inc) + flag + I(town == 'a') + z + z:d + C(g, Treatment('b')) + C(h)"
    encoding = make(formula, data).encoding
    assert encoding.variables == {
        "x": Variable("continuous", [], [0], True),
        "inc": Variable("continuous", [], [1], False),
        "flag": Variable("binary", [False, True], [2], True),
        "town": Variable("categorical", ["a", "b", "c"], [3], False),
        "z": Variable("continuous", [], [4, 5], False),
        "d": Variable("binary", [0, 1], [5], False),
        "g": Variable("categorical", ["b", "a", "c"], [6, 7], True),
        "h": Variable("categorical", [4, 7, 30, 100], [8, 9, 10], True),
    }
    assert {product.term: list(span) for product, span in encoding.layout.spans} == {
        "C(g, Treatment('b'))": [6, 7],
        "C(h)": [8, 9, 10],
    }


def test_the_manual_lists_every_storable_transform():
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    assert not [name for name in STORABLE_TRANSFORMS | STORABLE_NUMPY if f"`{name}`" not in manual]
