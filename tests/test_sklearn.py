import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "sample weights are sampling weights: the bandwidth and the link's knots follow the number "
        "of rows, so a weight of 2 is not the same as a repeated row"
    ),
}


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(3000, 3)), columns=["weak", "strong", "middling"])
    x.insert(0, "flag", random.integers(0, 2, 3000).astype(float))
    index = x @ np.array([1.0, 0.5, -2.0, 1.0])
    return x, np.where(index > np.exp(1.5 * random.normal(size=3000)), "yes", "no"), index


@pytest.mark.filterwarnings("ignore::torch_semiparam.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
@parametrize_with_checks(
    [tsp.MonotoneIndexClassifier(), tsp.MonotoneIndexRegressor()],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("normalize", "first"), [(None, "strong"), (3, "middling"), ("weak",) * 2])
def test_equals_fit_arrays_in_the_users_column_order(rows, normalize, first):
    x, y, _ = rows
    weights = np.linspace(0.5, 2, len(x))
    model = tsp.MonotoneIndexClassifier(normalize=normalize).fit(x, y, sample_weight=weights)
    moved = x[[first, *x.columns.drop(first)]]
    expected = tsp.fit_arrays(moved, y, weights=weights, progress=False)
    assert list(model.feature_names_in_) == list(x.columns)
    np.testing.assert_allclose(model.coef_, expected.params[x.columns], rtol=2e-3)
    np.testing.assert_allclose(model.predict_proba(x)[:, 1], expected.predict(moved), atol=2e-3)
    np.testing.assert_allclose(model.result_.predict(x), model.predict_proba(x)[:, 1])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(x), model.predict(x))


def test_pipeline_cross_validation_and_grid_search(rows):
    x, y = rows[0], rows[1] == "yes"
    scoring = {"cv": 3, "scoring": "neg_brier_score"}
    pipeline = make_pipeline(StandardScaler(), tsp.MonotoneIndexClassifier())
    logit = cross_val_score(LogisticRegression(), x, y, **scoring).mean()
    assert cross_val_score(pipeline, x, y, **scoring).mean() > logit
    grid = {"monotoneindexclassifier__method": ["logit", "kmbgd"]}
    search = GridSearchCV(pipeline, grid, error_score="raise", **scoring).fit(x, y)
    assert search.best_estimator_[-1].method == "kmbgd"


def test_regressor_follows_the_link_and_zeroes_dropped_columns(rows):
    x, _, index = rows
    x, mean = x.assign(one=1.0).iloc[:, ::-1], np.tanh(index)
    with pytest.warns(tsp.DataWarning, match="'one'"):
        model = tsp.MonotoneIndexRegressor().fit(x, mean + 0.1 * np.sin(np.arange(len(x))))
    np.testing.assert_allclose(model.coef_, [0, 0.5, -1, 0.25, 0.5], atol=0.02)
    assert np.abs(model.predict(x) - mean).mean() < 0.02


def test_regressor_keeps_the_units_of_two_values(rows):
    x, y, _ = rows
    y = np.where(y == "yes", 7.0, -3.0)
    predicted = tsp.MonotoneIndexRegressor().fit(x, y).predict(x)
    assert predicted.mean() == pytest.approx(y.mean(), abs=0.1)
    assert -3 < predicted.min() < -2.5


@pytest.mark.parametrize("first", range(0, 1800, 300))
def test_separable_rows_are_predicted_with_a_warning(rows, first):
    x, index = rows[0][first:] * [1, 1e-6, 1, 1e6], rows[2][first:]
    with pytest.warns(tsp.ConvergenceWarning, match="separation.*damped"):
        model = tsp.MonotoneIndexClassifier().fit(x[:300], index[:300] > 0)
    assert model.result_ is None
    assert model.score(x[300:], index[300:] > 0) > 0.95
    with pytest.raises(tsp.DataError, match="separation"):
        tsp.MonotoneIndexClassifier(normalize="strong").fit(x[:300], index[:300] > 0)


@pytest.mark.parametrize("options", [{"method": "other"}, {"normalize": 9}, {"normalize": "other"}])
def test_wrong_settings_are_errors(rows, options):
    with pytest.raises(tsp.DataError, match=next(iter(options))):
        tsp.MonotoneIndexClassifier(**options).fit(*rows[:2])


def test_missing_scikit_learn_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import torch_semiparam.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'torch_semiparam[sklearn]'" in run.stderr


@pytest.mark.parametrize(
    "setting", [{"config": {"trainer": {"max_stepz": 3}}}, {"config": {"lrr": 1}}, {"method": "x"}]
)
def test_a_wrong_setting_is_not_taken_for_a_fault_of_the_rows(setting):
    x = np.random.default_rng(0).normal(size=(500, 2))
    with pytest.raises(tsp.DataError):
        tsp.MonotoneIndexClassifier(**setting).fit(x, x.sum(1) > np.sin(99 * x[:, 0]))
