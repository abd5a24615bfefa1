"""Group slopes, effects that are not identified, and periods and values given as text."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp
from tests.data.tables import make, matrix
from tests.test_absorbed import levels_absorbed
from torch_semiparam import DataError, DataWarning
from torch_semiparam.cli import main
from torch_semiparam.data.columns.kinds import in_time_order


def panel(units=20, periods=12):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"unit": unit, "t": t, "year": 2000 + t, "x": rng.normal(size=len(t))})
    trend = rng.normal(size=units)[unit] * (t - 5) ** 2 / 20
    data = data.assign(z=rng.normal(size=len(t)) + trend, treated=unit % 2, after=(t > 5) * 1)
    data = data.assign(age=data.year - 1950 - unit, dose=rng.random(len(t)) * (unit % 3 > 0))
    noise = rng.normal(size=len(t))
    return data.assign(arm=unit % 3, y=data.x + 0.5 * data.z + trend + data.after + noise)


DATA = panel()


def ols(formula, data=DATA):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return tsp.fit(formula, data, normalize="x", method="ols", progress=False)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("unit[year - 2000]", "C(unit) + C(unit):t"),
        ("`the unit`[[(year - 2000) * 1]]", "C(unit):t"),
        ("C(unit)[np.maximum(t, 0), t**2]", "C(unit) + C(unit):t + C(unit):I(t**2)"),
        ("arm^treated[I(year - 2000)]", "C(arm):C(treated) + C(arm):C(treated):t"),
        ("I(unit // 2)[t]", "C(unit // 2) + C(unit // 2):t"),
        ("unit[t > 5]", "C(unit) + C(unit):after"),
    ],
)
def test_a_slope_after_the_bar_may_be_any_expression(written, meant):
    data = DATA.assign(**{"the unit": DATA.unit})
    ours, plain = (matrix(make(f"y ~ x {part}", data)) for part in (f"| {written}", f"+ {meant}"))
    np.testing.assert_array_equal(ours, plain)


@pytest.mark.parametrize("term", ["unit[year - 2000]", "C(unit[t + 0])", "I((z + 1)[t % 3] * 2)"])
def test_a_column_does_not_pick_rows_of_another(term):
    with pytest.raises(DataError, match="would pick rows"):
        make(f"y ~ x + {term}", DATA)


@pytest.mark.parametrize("over", [10, 10**9])
def test_cubic_trends_in_calendar_years_are_least_squares(over, tmp_path):
    dummies = np.eye(20)[DATA.unit]
    design = np.hstack(
        [DATA[["x", "z"]], *(dummies * DATA[["t"]].to_numpy() ** k for k in range(4))]
    )
    expected = np.linalg.lstsq(design, DATA.y)[0]
    with levels_absorbed(over):
        result = ols("y ~ x + z | unit[year, year**2, year**3]")
    assert result.params["z"] == pytest.approx(expected[1] / expected[0], abs=1e-4)
    assert "were centred" in str(result)
    result.save(tmp_path / "model")
    np.testing.assert_allclose(
        tsp.load(tmp_path / "model").predict(DATA), design @ expected, atol=2e-3
    )


@pytest.mark.parametrize("factor", [1e160, 1e-160])
@pytest.mark.parametrize(("formula", "name"), [("x + z", "z"), ("x | arm[z]", "z"), ("x", "y")])
def test_a_unit_that_would_overflow_is_refused_by_name(formula, name, factor):
    with pytest.raises(DataError, match=f"{name}' has values (of about|above)"):
        make(f"y ~ {formula}", DATA.assign(**{name: DATA[name] * factor}))


@pytest.mark.parametrize("over", [10, 10**9])
@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("treated * after | unit + t", "treated"),
        ("C(treated) * C(after) | unit + t", "after"),
        ("C(treated) * C(after) + C(unit) + C(t)", "after"),
        ("age + I(age**2) | unit + t", "age"),
        ("age + age:z | unit[t]", "age"),
        ("dose * C(arm)", "dose"),
    ],
)
def test_an_effect_that_rests_on_a_dropped_column_is_not_given(formula, name, over, tmp_path):
    with levels_absorbed(over):
        ols(f"y ~ x + {formula}").save(tmp_path / "model")
    result = tsp.load(tmp_path / "model")
    with pytest.warns(DataWarning, match="needs a column that was dropped"):
        effects = result.marginal_effects(DATA, ["x", name])["effect"]
    assert effects.isna().tolist() == [False, True]
    if name != "dose":
        with pytest.warns(DataWarning, match="needs a column that was dropped"):
            means = result.average_predictions(DATA, at={name: DATA[name][0]})
        assert means["mean"].isna().all()


def test_an_effect_is_given_in_the_groups_that_identify_it():
    with pytest.warns(DataWarning, match="needs a column that was dropped"):
        effects = ols("y ~ x + dose * C(arm)").marginal_effects(variables="dose", by="arm")
    expected = ols("y ~ x + C(arm) + I(dose * (arm == 1)) + I(dose * (arm == 2))")
    expected = expected.marginal_effects(variables="dose", by="arm")["effect"]
    np.testing.assert_allclose(effects["effect"], [np.nan, *expected[1:]], rtol=1e-6)


@pytest.mark.parametrize(
    ("redundant", "plain"),
    [
        ("z + t + I(z + t)", "z + t"),
        ("z + I(2 * z)", "z"),
        ("z + t + age | unit", "z + t | unit"),
        ("cr(z, df=4)", "cr(z, df=3, constraints='center')"),
    ],
)
def test_a_column_that_only_repeats_others_costs_no_effect(redundant, plain):
    ours, expected = (
        ols(f"y ~ x + {f}").marginal_effects(variables="z") for f in (redundant, plain)
    )
    np.testing.assert_allclose(ours["effect"], expected["effect"], rtol=1e-6)


def test_a_spline_that_spans_the_constant_brings_no_warning():
    assert not make("y ~ x + cr(z, df=4) + cc(t, df=4)", DATA).report.warnings


def test_groups_may_be_called_variable():
    result = ols("y ~ x + z", DATA.assign(variable=DATA.arm))
    assert result.marginal_effects(by="variable").index.names == ["term", "variable"]
    assert len(result.plot_effect("z", by="variable").axes) == 2


def test_maketables_names_fixed_effects_as_fixest_does():
    result = ols("y ~ x + z | arm^after + unit[t]")
    assert result.__maketables_fixef_string__ == "unit+arm^after+unit[[t]]"
    assert result.__maketables_coef_table__.index.tolist() == ["x", "z"]


@pytest.mark.parametrize(
    "labels",
    [
        ["Q3 2015", "Q4 2015", "Q1 2016"],
        ["2015m9", "2015m10", "2016m1"],
        ["wave 2", "wave 9", "wave 10"],
        ["9", "10", "11"],
        ["11/2015", "12/2015", "1/2016"],
        ["2015-01-31", "2015-02-01", "2016-01-01"],
    ],
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_periods_as_text_are_put_in_the_order_of_time(labels, dtype):
    shuffled = pd.Series(np.array(labels)[[2, 0, 1, 0]], dtype=dtype)
    assert shuffled.sort_values(key=in_time_order).tolist() == [labels[0], *labels]


@pytest.mark.parametrize(
    "labels", [["Jan", "Feb"], ["01/02/2015", "02/01/2015"], ["Q1 15", "Q2 15"]]
)
def test_periods_of_no_plain_order_are_refused_unless_given_one(labels):
    with pytest.raises(DataError, match="order in time"):
        in_time_order(pd.Series(labels))
    assert in_time_order(pd.Series(pd.Categorical(labels, labels, True))).tolist() == [0, 1]


def test_the_jackknife_takes_quarters_as_text():
    data = panel(periods=16).sample(frac=1, random_state=0)
    data["quarter"] = [f"Q{t % 4 + 1} {2015 + t // 4}" for t in data.t]
    result = ols("y ~ x + z | unit", data)
    assert result.jackknife(time="quarter").params["z"] == result.jackknife(time="t").params["z"]


def dated():
    day = pd.Timestamp("2021-01-01") + pd.to_timedelta(DATA.t * 29, "D")
    return DATA.assign(
        day=day, wait=day - day[0], member=DATA.treated == 1, code=DATA.arm.astype(str) + "x"
    )


@pytest.mark.parametrize(
    "at",
    [
        {"day": 2021},
        {"day": "01/12/2021"},
        {"day": "soon"},
        {"wait": 5},
        {"wait": "5"},
        {"code": 1},
    ],
)
def test_a_value_that_is_not_of_its_columns_kind_is_refused(at):
    date = "days(wait)" if "wait" in at else "days(day)"
    with pytest.raises(DataError, match=next(iter(at))):
        ols(f"y ~ x + {date} + I(code == '1x')", dated()).average_predictions(at=at)


def test_the_command_line_reads_values_as_the_file_writes_them(tmp_path):
    data = dated().assign(pay=lambda d: 1500 + 100 * d.z, share=lambda d: d.dose.round(2))
    written = data.assign(
        day=data.day.dt.strftime("%d/%m/%Y"), member=data.member.map({True: "true", False: "false"})
    )
    written["share"] = [f"{100 * share:.0f}%" for share in data.share]
    written.to_csv(path := tmp_path / "a.csv", sep=";", decimal=",", index=False)
    result = ols("y ~ x + days(day) + member + pay + share", data)
    result.save(model := tmp_path / "model")
    typed = ["day=01/12/2021", "member=false", "pay=1.600", "share=5%,0.05", "x=0.5"]
    out = ["--out", str(tmp_path / "means.csv")]
    assert main(["effects", str(model), str(path), "--predictions", "--at", *typed, *out]) == 0
    at = {"day": "1 Dec 2021", "member": False, "pay": 1600, "share": 0.05, "x": 0.5}
    np.testing.assert_allclose(
        pd.read_csv(out[1])["mean"], result.average_predictions(at=at)["mean"]
    )


def test_levels_that_no_unit_links_with_the_baseline_have_no_effect():
    data = DATA.assign(grade=2 * DATA.treated + DATA.after)  # Units move from 0 to 1, or 2 to 3.
    with pytest.warns(DataWarning, match="needs a column that was dropped"):
        effects = ols("y ~ x + C(grade) | unit", data).marginal_effects(variables="grade")
    assert effects["effect"][["grade[2]", "grade[3]"]].isna().all()


def test_one_cell_that_would_overflow_is_refused_by_name():
    data = DATA.assign(z=DATA.z.mask(DATA.index == 7, 1e200))
    with pytest.raises(DataError, match=r"'z' has values above .* row 7"):
        tsp.fit_arrays(data[["x", "z"]], data.y)
    assert ols("y ~ x + z", data.assign(x=data.x.mask(data.index == 7))).nobs == len(data) - 1


def test_dates_may_come_as_an_array():
    result = ols("y ~ x + days(day)", data := dated())
    days = data.day.to_numpy()[:2].astype("datetime64[ns]")
    means = result.average_predictions(at={"day": days})
    assert means.index.tolist() == data.day[:2].tolist()
