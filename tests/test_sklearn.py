import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp

pytest.importorskip("sklearn")

from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data

EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{kind}_data": (
        "sample weights are sampling weights: the bandwidth and the link's knots follow the number "
        "of rows, so a weight of 2 is not the same as a repeated row"
    )
    for kind in ("dense", "sparse")
}


class FirstColumn(ClassifierMixin, BaseEstimator):
    """A Calibrator on X's first column: scikit-learn skips most checks of a one-column model."""

    def fit(self, X, y, sample_weight=None):
        x, y = validate_data(self, X, y)
        self.calibrator_ = tsp.Calibrator().fit(x[:, 0], y, sample_weight)
        self.classes_ = self.calibrator_.classes_
        return self

    def _call(self, method, X):
        check_is_fitted(self)
        return getattr(self.calibrator_, method)(validate_data(self, X, reset=False)[:, 0])

    def predict(self, X):
        return self._call("predict", X)

    def predict_proba(self, X):
        return self._call("predict_proba", X)

    def decision_function(self, X):
        return self._call("decision_function", X)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.classifier_tags.poor_score = False, True
        return tags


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
    [tsp.MonotoneIndexClassifier(), tsp.MonotoneIndexRegressor(), FirstColumn()],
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
    rival = cross_val_score(LogisticRegression(), x, y, **scoring).mean()
    assert cross_val_score(pipeline, x, y, **scoring).mean() > rival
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


@pytest.mark.parametrize(
    ("method", "values", "penalty"),
    [
        ("poisson", (1, 10), None),
        ("poisson", (1, 2), None),
        ("poisson", (0, 10), 50.0),
        ("ols", (0, 10), 50.0),
        ("ols", (-1, 1), 50.0),
    ],
)
def test_a_known_link_fits_two_values_as_numbers(rows, method, values, penalty):
    x, y = rows[0], np.take(values, rows[1] == "yes")
    model = tsp.MonotoneIndexRegressor(method=method, penalty=penalty).fit(x, y)
    poisson = PoissonRegressor(alpha=(penalty or 0) / len(y), solver="newton-cholesky", tol=1e-10)
    rival = (Ridge(penalty) if method == "ols" else poisson).fit(x, y)
    np.testing.assert_allclose(model.predict(x), rival.predict(x), rtol=1e-4, atol=1e-4)
    if penalty:
        np.testing.assert_allclose(model.coef_, rival.coef_, rtol=1e-4)


@pytest.mark.parametrize("method", ["ols", "poisson"])
def test_an_unbounded_link_gives_probabilities(rows, method):
    x, y, _ = rows
    model = tsp.MonotoneIndexClassifier(method=method).fit(x, y)
    chances, means = model.predict_proba(x), model.result_.predict(x)
    assert means.max() > 1 and (chances.min(), chances.max()) == (0, 1)
    np.testing.assert_allclose(chances[:, 1], means.clip(0, 1))


@pytest.mark.parametrize("first", range(0, 1800, 300))
def test_separable_rows_are_predicted_with_a_warning(rows, first):
    x, index = rows[0][first:] * [1, 1e-6, 1, 1e6], rows[2][first:]
    with pytest.warns(tsp.ConvergenceWarning, match="separation.*penalty='auto'"):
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


def test_decision_function_is_the_log_odds(rows):
    x, y, _ = rows
    model = tsp.MonotoneIndexClassifier().fit(x, y)
    np.testing.assert_allclose(expit(model.decision_function(x)), model.predict_proba(x)[:, 1])


def test_a_known_link_needs_no_continuous_column(rows):
    x, y = (rows[0] > 0) * 1.0, rows[1]
    own = tsp.MonotoneIndexClassifier(method="logit").fit(x, y).predict_proba(x)
    plain = LogisticRegression(C=1e9, tol=1e-10).fit(x, y).predict_proba(x)
    np.testing.assert_allclose(own, plain, atol=1e-5)


def test_the_calibrator_finds_a_link_with_a_ceiling_and_its_band_covers():
    random, grid, covered = np.random.default_rng(0), np.linspace(-2, 3, 11), []
    for _ in range(20):
        scores = 1.5 * random.normal(size=3000)
        model = tsp.Calibrator().fit(scores, random.random(3000) < 0.7 * expit(2 * scores))
        band, truth = model.band(grid), 0.7 * expit(2 * grid)
        np.testing.assert_allclose(band["mean"], model.predict_proba(grid)[:, 1])
        covered.append((band.lower < truth) & (truth < band.upper))
        assert (band.upper - band.lower).median() < 0.12
    assert np.mean(covered) > 0.88


def test_the_calibrator_reads_probabilities_by_their_log_odds(rows):
    y, chances = rows[1], expit(rows[2].to_numpy() / 3)
    expected = tsp.Calibrator().fit(logit(chances), y).predict_proba(logit(chances))
    for scores in (chances, chances[:, None], np.c_[1 - chances, chances]):
        found = tsp.Calibrator().fit(scores, y).predict_proba(scores)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert np.isfinite(tsp.Calibrator().fit(chances.round(1), y).decision_function([0, 1])).all()
    with pytest.raises(tsp.DataError, match="one score for each row"):
        tsp.Calibrator().fit(rows[0], y)
    with pytest.warns(match="Can't test estimator"):  # as for IsotonicRegression
        check_estimator(tsp.Calibrator())
