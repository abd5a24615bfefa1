"""Formulas as users of Stata, R, patsy and fixest write them."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from formulaic import Formula

from tests.data.tables import Streamed, expanded, make, matrix, on_ranks, people
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.parsing import parse
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError, DataWarning


def stored(encoding):
    encoding.check_storable()
    return Encoding.from_dict(json.loads(json.dumps(encoding.to_dict())))


def flagged():
    return people().assign(a=lambda t: t.z > 0, b=lambda t: t.w > 1.5)


@pytest.mark.parametrize(
    "terms",
    [
        "(a + b + c)**2 - a:b + d",
        "(a + b + c + d)^3 + (c + a):b",
        "a * (b + c) * d - 1",
        "a / (b + c) + (a + b) / d + c %in% d",
        "-1 + b:a + a:b + {a + 1} + `a` - -d",
        "0 + np.log( a ) * C(b, Treatment('x y')) + I(`c d`*2)",
    ],
)
def test_terms_are_formulaics(terms):
    expected = [tuple(f.expr for f in t.factors) for t in Formula(terms) if str(t) != "1"]
    assert list(parse(f"y ~ {terms}", [*"abcd", "c d"]).terms) == expected


@pytest.mark.parametrize(
    ("written", "meant", "warning"),
    [
        ("I(h^2)", "I(h**2)", r"I(h ** 2)"),
        ("I(inc^2/100)", "I(inc**2 / 100)", "fitted as the power"),
        ("np.log(1 + inc^(1/2))", "np.log(1 + inc**0.5)", "fitted as the power"),
        ("I(inc^-1)", "I(1 / inc)", "fitted as the power"),
        ("I(2^z)", "I(2**z)", "fitted as the power"),
        ("I(d ^ 1)", "I(1 - d)", "bitwise XOR"),
        ("I(h ^ firm)", "np.bitwise_xor(h, firm)", "bitwise XOR"),
        ("z + z**2", "z", "I(z**2)"),
        ("z^3", "z", "I(z**3)"),
        ("np.log(inc)**2", "np.log(inc)", "I(np.log(inc)**2)"),
        ("z*z", "z", "I(z**2)"),
        ("z:w:z", "z:w", "I(z**2)"),
        ("z/w", "z + z:w", "I(z/w)"),
        ("z - w", "z", "I(x - w)"),
        ("z + inc - incc", "z + inc", "did you mean 'inc'"),
        ("z + inc + w - (w + incc)", "z + inc", "did you mean 'inc'"),
        ("z + inc + w - (w + d)", "z + inc", None),
        ("C(h) - h", "C(h)", "- C(h)"),
        ("I(a.add(b))", "I(1.0 * a + 1.0 * b)", None),
        ("I(~d)", "I(-1 - d)", "I(d == 0)"),
        ("I(firm > 20 & d)", "I(firm > 0)", "in parentheses"),
        ("I(a + b + (h > 7))", "I(1.0 * a + 1.0 * b + 1.0 * (h > 7))", None),
        ("I(a - b)", "I(1.0 * a - 1.0 * b)", None),
        ("I(-a * z)", "I(-1.0 * a * z)", None),
        ("I(~(a * b))", "I(1.0 - 1.0 * a * b)", None),
        ("I((z > 0) ^ (w > 1.5))", "I(a != b)", None),
        ("exp10(z)", "I(10**z)", None),
        ("numpy.exp(z)", "np.exp(z)", None),
        ("z | g[w]", "z + C(g) + C(g):w", None),
        ("z | g[[w, inc]] + h", "z + C(h) + C(g):w + C(g):inc", None),
        ("g/z", "g + g:z", None),
        ("(z + w)**2", "z * w", None),
    ],
)
def test_a_term_means_what_it_seems_to_or_warns(written, meant, warning):
    table, right = (make(f"y ~ x + {terms}", flagged()) for terms in (written, meant))
    np.testing.assert_allclose(matrix(table), matrix(right))
    assert not right.report.warnings
    assert [warning in text for text in table.report.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("terms", "hint"),
    [
        ("i.g", r"C\(g\)"),
        ("ib4.h", r"C\(h, Treatment\(4\)\)"),
        ("np.log(c.inc)", "plain inc"),
        ("L.z", "shift"),
        ("c.z#c.z", r"I\(x\*\*2\)"),
        ("i(g)", r"i\(g\) as C\(g\)"),
        ("as.factor(g)", r"C\(g\)"),
        ("offset(log(inc))", "exposure='t'"),
        ("sqrt(inc)", "np.sqrt"),
        ("g^h", "only after the bar"),
        ("z/100", r"I\(z/100\)"),
        ("2*z", r"I\(2\*z\)"),
        ("1/z", r"I\(1/z\)"),
        ("inc^0.5", r"I\(inc\*\*0.5\)"),
        ("z - 40", r"inside I\("),
        ("z > 0", r"I\(x > 0\)"),
        ("z w", r"join terms with \+"),
        ("(1|g)", "no random effects"),
        ("h[firm]", r"C\(h\) \+ C\(h\):firm"),
        ("I(z > 0 and w > 1)", "'and' as &"),
        ("I(z > 0 && w > 1)", "'and' as &"),
        ("np.maximum(z, w, inc)", "takes only 2"),
        ("log(inc, 10)", "another base"),
        ("poly(z, 2, raw=TRUE)", "True or False"),
        ("z | g | h", "more than one"),
        ("max(z, 0)", r"np.maximum\(a, b\)"),
        ("I(h in [4, 7])", "np.isin"),
        ("I(0 < z < 1)", "a range"),
        ("I(g == 'a' | g == 'b')", "in parentheses"),
        ("C(g, ref='b')", "Treatment"),
        ("C(g, 'b')", "Treatment"),
        ("I(z * 10**10**10)", "OverflowError"),
        ("df.inc", "write inc without its table"),
        ("g.str.upper", r"C\(g.str.upper\)"),
        ("ibn.g", r"C\(g\)"),
        ("(z = w)", r"\[e ~ q\]"),
    ],
)
def test_a_refusal_shows_the_right_spelling(terms, hint):
    with pytest.raises(DataError, match=hint):
        make(f"y ~ x + {terms}", people())


def test_a_function_of_one_number_points_to_numpy():
    with pytest.raises(DataError, match=r"np.sqrt\(x\)"):
        make("y ~ x + sqrt(inc)", people(), context={"sqrt": math.sqrt})


def test_a_lag_says_that_it_knows_no_units():
    assert "whatever its unit" in make("y ~ x + lag(z)", people()).report.warnings[0]


@pytest.mark.parametrize("terms", ["C(class) + np.log(`in`)", "C(`class`) + np.log(Q('in'))"])
def test_a_column_may_be_called_as_a_keyword(terms):
    data = people().rename(columns={"g": "class", "inc": "in"})
    table, right = make(f"y ~ x + {terms}", data), make("y ~ x + C(g) + np.log(inc)", people())
    np.testing.assert_array_equal(matrix(table), matrix(right))
    np.testing.assert_array_equal(expanded(stored(table.encoding).encode(data).x), matrix(right))


@pytest.mark.parametrize(
    ("spelling", "warns"),
    [("{} kg", True), ("{}.5K", True), ('="{}"', True), ("'{}", True), ("F{}", False)],
)
def test_numbers_that_would_become_dummies_warn(spelling, warns):
    data = people(3000).assign(size=lambda t: t.firm.map(spelling.format))
    found = [make(f"y ~ x + {term}", data).report.warnings for term in ("size", "C(size)")]
    assert ["numbers written as text" in text for text in found[0]] == [True] * warns
    assert not found[1]


@pytest.mark.parametrize("cluster", [True, {"CRV1": "firm"}, {"firm"}])
def test_other_packages_cluster_options_are_refused(cluster):
    with pytest.raises(DataError, match="takes a column's name"):
        make("y ~ x", people(), cluster=cluster)


def test_clusters_are_no_formula():
    with pytest.raises(DataError, match=r"cluster=\['firm', 'h'\]"):
        make("y ~ x", people(), cluster="firm + h")


def first_release(formula, data, replacements, **options):
    """The encoding that version 0.1 stored, which is today's without its expressions."""
    text = json.dumps(make(formula, data, **options).encoding.to_dict()).replace(
        '"expression"', '"_"'
    )
    for old, new in replacements.items():
        text = text.replace(old, new)
    return Encoding.from_dict(json.loads(text), trusted=True, context=options.get("context"))


def test_a_model_of_the_first_release_keeps_its_meaning():
    data = flagged().assign(day=lambda d: np.where(d.inc > 1, "2020-01-01 00:00", "2019-12-31"))
    formula = "I(a + b + d) ~ I(center(x) + scale(z)) + I(h + 2) + I(a + b + a) + I(-b)"
    formula += " + I(day >= '2020-01-01')"
    encoding = first_release(formula + " + g", data, {"h + 2": "h ^ 2", ">=": ">", "b + d": "b"})
    assert encoding.names[1:3] == ["I(h ^ 2)", "I(a + b + a)"]
    sums = data.x - data.x.mean() + (data.z - data.z.mean()) / data.z.std()
    expected = np.column_stack([sums, data.h ^ 2, data.a | data.b, ~data.b, data.inc > 1])
    np.testing.assert_allclose(stored(encoding).encode(data[:50]).x.dense, expected[:50])
    again = make("y ~" + encoding.formula.partition("~")[2], data)
    np.testing.assert_allclose(matrix(again).to_numpy()[:, :5], expected)
    assert make(encoding.formula.partition("~")[0] + "~ x", data).report.kind == "binary"


def test_a_model_of_the_first_release_keeps_its_columns_and_functions():
    data = people()[["y", "x", "z"]].assign(count=np.arange(600))
    encoding = first_release("y ~ .", data, {"count": "index"})
    assert (
        make(encoding.formula, data.rename(columns={"count": "index"})).encoding.names[-1]
        == "index"
    )
    context = {"own": np.tanh, "center": np.tanh}
    encoding = first_release(
        "y ~ own(x) + exp(z)", data, {"own": "center", "exp(": "exp10("}, context=context
    )
    np.testing.assert_allclose(encoding.encode(data).x.dense.T, [np.tanh(data.x), data.z**10])


def test_imports_do_not_replace_a_documented_transform():
    from scipy.stats import zscore

    context = {"center": zscore, "log": math.log, "exp": torch.exp, "poly": np.poly, "C": zscore}
    formula = "y ~ x + center(z) + log(inc) + exp(w) + poly(firm, 2) + C(g)"
    table = make(formula, people(), context=context)
    pd.testing.assert_frame_equal(matrix(table), matrix(make(formula, people())))
    stored(table.encoding)


def test_brackets_and_bars_in_labels_are_text():
    data = people().assign(g=lambda t: t.g.map({"a": "(0, 3]", "b": "[3, 5)", "c": "a|b ~ ^2"}))
    table = make("y ~ x + C(g, Treatment('[3, 5)')) + I(g == 'a|b ~ ^2'):z", data)
    assert table.encoding.variables["g"].levels[0] == "[3, 5)"
    np.testing.assert_array_equal(matrix(table).iloc[:, 1], data.z * (people().g == "c"))


def test_a_dot_leaves_out_what_has_another_role(tmp_path):
    data = people().rename(columns={"inc": "net.pay"}).drop(columns=["y", "h", "d", "firm"])
    data.to_csv(tmp_path / "t.csv")
    table = make("I(net.pay > 1) ~ . - W | G", tmp_path / "t.csv", weights="W")
    assert table.encoding.names == ["x", "z", "C(G)[T.b]", "C(G)[T.c]"]
    assert not table.report.warnings
    assert any("only labels the rows" in note for note in table.report.notes)


def test_headers_are_matched_in_any_letter_case_unless_that_is_ambiguous():
    formula, upper = "y ~ x + np.log(inc) + g", people().rename(columns=str.upper)
    table = make(formula, upper, cluster="firm", normalize="INC")
    expected = matrix(make(formula, people(), normalize="inc"))
    pd.testing.assert_frame_equal(matrix(table), expected)
    assert "'inc' is the column 'INC'." in table.report.notes
    np.testing.assert_array_equal(expanded(table.encoding.encode(upper).x), expected)
    with pytest.raises(DataError, match="letter case: 'INC', 'Inc'"):
        make(formula, upper.assign(Inc=1.0))
    with pytest.raises(DataError, match="both as 'z' and as 'Z'"):
        make("y ~ x + z + I(Z**2)", upper)


@pytest.mark.parametrize(
    ("values", "warns"),
    [([0, 1, 9], True), ([1, 2, 8, 9], True), ([0, 1, -99], True), ([0, 1, 2, 9], False)],
)
def test_a_binary_outcome_with_stray_codes_warns(values, warns):
    data = people().assign(y=lambda t: np.array(values)[t.y])
    data.loc[::40, "y"] = np.resize(values[2:], 15)
    found = make("y ~ x", data).report.warnings
    assert ["but for 15 rows" in text for text in found] == [True] * warns


@pytest.mark.parametrize(
    "terms",
    [
        ".",
        "(" + " + ".join(f"v{j}" for j in range(40)) + ")**6",
        "(" + " + ".join(f"v{j}" for j in range(15)) + ")^1000000000",
        "*".join(f"v{j}" for j in range(30)),
        "v0 + " + ":".join(f"g{j}" for j in range(10)),
        "v0 + " + "*".join(f"g{j}" for j in range(10)),
        "v0 + v1:" + ":".join(f"g{j}" for j in range(10)),
        "v0 + v1:" + ":".join(f"C(v{j} > 0)" for j in range(2, 20)),
        ":".join(f"bs(v{j}, df=20)" for j in range(6)),
        "poly(v0, 1000000)",
    ],
    ids=lambda terms: terms[:12] + terms[-12:],
)
def test_an_oversized_model_is_refused_before_it_is_expanded(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 20_000 if terms == "." else 40))).add_prefix("v")
    data = data.assign(
        y=data.v0 > 0, **{f"g{j}": rng.choice(list("abcde"), 100) for j in range(10)}
    )
    with pytest.raises(DataError, match=r"limit|one for each row") as error:
        make(f"y ~ {terms}", data)
    assert len(str(error.value)) < 500


def test_unit_means_are_those_of_all_rows_however_they_are_read():
    data = people()
    data.loc[:20, "z"] = np.nan
    formula = "y ~ x + z + unit_mean(z, firm) + center(unit_mean(g == 'a', firm))"
    shares = (data.g == "a").groupby(data.firm).transform("mean")
    expected = np.column_stack([data.groupby("firm").z.transform("mean"), shares - shares.mean()])
    table = make(formula, data)
    np.testing.assert_allclose(matrix(table).iloc[:, 2:], expected[21:])
    with make(formula, Streamed(data)) as streamed:
        np.testing.assert_allclose(matrix(streamed).iloc[:, 2:], expected[21:])
    parts = on_ranks(2, lambda group: prepare(Spec(formula), data, group=group))
    np.testing.assert_allclose(matrix(parts[1].result()).iloc[:, 2:], expected[300:])

    encoding = stored(table.encoding)
    assert list(encoding.variables) == ["x", "z", "g"]
    np.testing.assert_allclose(
        encoding.encode(data[30:33].assign(z=9)).x.dense[:, 2:], expected[30:33]
    )
    with pytest.warns(DataWarning, match="1 unit not in the fit"):
        new = encoding.encode(data[30:32].assign(firm=-1, z=[1.0, 2.0]))
    assert new.x.dense[:, 2].tolist() == [1.5, 1.5]


def test_plain_columns_are_told_from_powers():
    data = people().assign(sq=lambda t: t.w**2 / 100)
    table = make("y ~ x + I(x**2) + np.log(inc) + poly(z, 2) + w + sq + h + h:firm + d", data)
    names = np.array(table.encoding.names)
    assert set(names[sorted(table.plain)]) == {"x", "np.log(inc)", "w", "h"}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(1 + a):b", "b + a:b"),
        ("b:(a + 1)", "b + b:a"),
        ("((1 + a):(1 + b)):c", "c + a:c + b:c + a:b:c"),
        ("(1 + a - 1):b + (0 + a):c", "a:b + a:c"),
    ],
)
def test_a_constant_in_a_product_leaves_the_other_side_on_its_own(written, meant):
    assert parse(f"y ~ {written}", "abc").terms == parse(f"y ~ {meant}", "abc").terms


@pytest.mark.parametrize(
    ("term", "lost"),
    [
        ("I(np.nan_to_num(z) * (w > 1.5))", 50),
        ("I(z.isna() | (w > 1.5))", 50),
        ("I(z.fillna(w) > 0.5)", 0),
        ("I(np.where(np.isnan(z), w, z) > 0.5)", 0),
    ],
)
def test_filling_the_gaps_of_one_column_does_not_hide_those_of_another(term, lost):
    data = people()
    data.loc[:99, "z"] = data.loc[200:249, "w"] = np.nan
    assert make(f"y ~ x + {term}", data).report.nobs == len(data) - lost


@pytest.mark.parametrize("term", ["np.log1p(a)", "exp(a)", "np.sin(z > 0)"])
def test_a_function_of_booleans_has_full_precision(term):
    data = flagged()
    as_numbers = term.replace("(a)", "(1.0 * a)").replace("(z > 0)", "(1.0 * a)")
    found = matrix(make(f"y ~ x + {term}", data))[term]
    np.testing.assert_array_equal(found, matrix(make(f"y ~ x + {as_numbers}", data))[as_numbers])


@pytest.mark.parametrize("first", [2**63, 10**20])
def test_whole_numbers_beyond_64_bits_are_refused_by_name(first):
    data = people().assign(firm=lambda t: t.firm.astype(object) + first)
    with pytest.raises(DataError, match="'firm' holds whole numbers beyond 64 bits"):
        make("y ~ x", data, cluster="firm")
