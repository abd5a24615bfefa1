"""scikit-learn estimators over `fit_arrays`."""

from __future__ import annotations

import warnings
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.special import logit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "the scikit-learn estimators need scikit-learn 1.6 or later: "
        "pip install 'torch_semiparam[sklearn]'"
    ) from error

from torch_semiparam.api import fit_arrays
from torch_semiparam.assembly.settings import Method
from torch_semiparam.config import ConfigLike
from torch_semiparam.data.checks.ordered import MOST_CATEGORIES
from torch_semiparam.errors import ConvergenceWarning, DataError, listing
from torch_semiparam.inference.penalised import Penalty, column_units
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results.result import Result
from torch_semiparam.training.datamodule import TabularDataModule

_SETTINGS = ("normalize", "method", "outcome", "penalty", "efficient", "config")
_NEAREST = 1e-15  # to 0 or 1, of a probability whose log-odds are taken


def _fault_of_rows(x: Any, y: Any, weights: Any, names: Any) -> str | None:
    """Return why these rows cannot be fitted without a penalty, if that is so."""
    table = TabularDataModule.from_arrays(x, y, names=names, normalize=None, weights=weights)
    try:
        table.setup("fit")
    except DataError as error:
        return str(error)
    table.teardown("fit")
    return None


class _Estimator(BaseEstimator):
    """``E[y | x] = G(x'coef_)``, with G unknown and increasing.

    Args:
        normalize: the name or number of the column whose coefficient is ±1. By default the
            strongest continuous one; rows that identify no coefficients then bring a
            `ConvergenceWarning` and a fit with ``penalty="auto"``, rather than an error.
        method: as in `fit_arrays`, like ``penalty``, ``efficient`` and ``config``.
        outcome: for the classifier, ``"ordered"`` takes several classes: numbers, or an ordered
            categorical.
        random_state: for the minibatches, or a penalty's folds; None is 0.

    Attributes:
        coef_: in the order of the columns of X; 0 for a column that was dropped.
        result_: the `Result`, or None after that fallback.
    """

    def __init__(
        self,
        *,
        normalize: int | str | None = None,
        method: Method = "kmbgd",
        outcome: Literal["ordered"] | None = None,
        penalty: Penalty | None = None,
        efficient: bool = False,
        config: ConfigLike = None,
        random_state: Any = None,
    ) -> None:
        self.normalize = normalize
        self.method = method
        self.outcome = outcome
        self.penalty = penalty
        self.efficient = efficient
        self.config = config
        self.random_state = random_state

    @property
    def _is_ordered(self) -> bool:
        return self.outcome == "ordered" or self.method == "ologit"

    def _fit(self, x: Any, y: np.ndarray, weights: np.ndarray | None) -> None:
        """Fit to checked rows. An outcome of only two values must be 0 or 1."""
        names = getattr(self, "feature_names_in_", None)
        seed = self.random_state or 0
        if not isinstance(seed, Integral | int):
            seed = check_random_state(seed).randint(2**31)
        fit = partial(fit_arrays, y=y, names=names, weights=weights, seed=int(seed), progress=False)
        settings = {name: getattr(self, name) for name in _SETTINGS}
        units: Any = 1.0
        self._link: Any
        try:
            result = fit(x, **settings)
            self.result_: Result | None = result
        except DataError as error:
            asked = self.normalize is not None or self.penalty is not None or self._is_ordered
            # Only a fault of the rows themselves is made good, and not one of the settings.
            if asked or str(error) != _fault_of_rows(x, y, weights, names):
                raise
            # One small or separable fold should not end a whole grid search.
            message = f"{error}. penalty='auto' is used instead, so coef_ is shrunk towards 0"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            self.result_ = None
            if np.ptp(y) == 0:
                self.coef_, self._link = np.zeros(x.shape[1]), partial(torch.add, other=y[0])
                return
            if not sparse.issparse(x):  # nobody chose the columns' units with a penalty in mind
                x = x / (units := column_units(torch.tensor(x, dtype=torch.float64)).numpy())
            method = self.method if self.method in FAMILIES else "kmbgd"
            result = fit(x, normalize=None, method=method, penalty="auto")
        fitted, self._link = result._fit, result.module.link
        self.coef_ = np.zeros(x.shape[1])
        columns = slice(None) if fitted.record.encoding is None else fitted.layout.order
        self.coef_[columns] = result.module.coefficients.detach().numpy()
        self.coef_ /= units

    def _rows(self, X: Any, y: Any, weights: Any, numeric: bool) -> tuple[Any, Any, Any]:
        """Check the rows, and return those whose weight is not zero."""
        floats = [np.float64, np.float32]
        x, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=floats, y_numeric=numeric, ensure_min_samples=2
        )
        if weights is None:
            return x, y, None
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != y.shape or (weights < 0).any() or not weights.any():
            raise DataError(
                f"sample_weight must have the shape of y, {y.shape}, and no negative weight, and "
                "the weights must not all be zero"
            )
        kept = weights > 0
        return (x, y, weights) if kept.all() else (x[kept], y[kept], weights[kept])

    def _predict(self, X: Any, kind: Any = "mean") -> np.ndarray:
        check_is_fitted(self, "coef_")
        x = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        if self._is_ordered and self.result_ is not None:
            return self.result_.predict(x, kind=kind)
        with torch.no_grad():
            return self._link(torch.from_numpy(x @ self.coef_)).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class MonotoneIndexClassifier(ClassifierMixin, _Estimator):
    __doc__ = f"A classifier for two classes, or for ordered ones.\n\n    {_Estimator.__doc__}"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        has_order = getattr(getattr(y, "dtype", None), "ordered", False)
        declared = y.dtype.categories if has_order else None
        x, y, weights = self._rows(X, y, sample_weight, numeric=False)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2 and not (self._is_ordered and 2 < len(classes) <= MOST_CATEGORIES):
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise DataError(
                f"Only binary classification is supported. y has {found} "
                f"({listing(classes.tolist())}); for more than two use OneVsRestClassifier, or "
                f"outcome='ordered' for up to {MOST_CATEGORIES} that have an order"
            )
        # scikit-learn's metrics take the columns to be sorted by label, whatever their own order.
        self.classes_, self._ranks = classes, np.arange(len(classes))
        if self._is_ordered and declared is not None:
            self._ranks = declared.get_indexer(classes).argsort().argsort()
        elif self._is_ordered and classes.dtype.kind in "OUS" and len(classes) > 2:
            raise DataError(
                f"y's labels ({listing(classes.tolist())}) have no order; give numbers, or "
                "pd.Categorical(..., ordered=True)"
            )
        self._fit(x, self._ranks[codes].astype(np.float64), weights)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        chances = self._predict(X, "probabilities")
        if self._is_ordered:
            return chances[:, self._ranks]
        chances = chances.clip(0, 1)  # a linear or an exponential link is not bounded
        return np.column_stack([1 - chances, chances])

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log-odds of ``classes_[1]``; with more classes, each one's log-probability."""
        chances = self.predict_proba(X).clip(_NEAREST, 1 - _NEAREST)
        return logit(chances[:, 1]) if len(self.classes_) == 2 else np.log(chances)

    def predict(self, X: Any) -> np.ndarray:
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._is_ordered
        return tags


class Calibrator(MonotoneIndexClassifier):
    """The link alone: turns another model's scores for two classes into probabilities.

    It takes one score for each row, as ``(n,)`` or ``(n, 1)``, or the two columns of a
    ``predict_proba``. Scores that all lie in [0, 1] are read as probabilities, by their log-odds.
    Fit it on rows that did not train that model.
    """

    normalize = outcome = penalty = config = random_state = None
    method, efficient = "kmbgd", False

    def __init__(self) -> None:
        pass

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        scores = _scores(X)
        margins = np.minimum(scores, 1 - scores)
        # A score of exactly 0 or 1 counts as half as far from it as the nearest other.
        least = max(margins[margins > 0].min(initial=0.5) / 2, _NEAREST)
        self._least = least if margins.min() >= 0 else None
        return super().fit(self._column(scores), y, sample_weight)

    def predict_proba(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return super().predict_proba(self._column(X))

    def band(self, X: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return each score's probability and its interval: ``mean``, ``lower`` and ``upper``."""
        check_is_fitted(self, "coef_")
        if self.result_ is None:
            raise DataError(
                "there is no band, since these scores needed a penalty; see its warning"
            )
        return self.result_.predict(self._column(X), alpha=alpha)

    def _column(self, X: Any) -> np.ndarray:
        scores, least = _scores(X)[:, None], self._least
        return scores if least is None else logit(scores.clip(least, 1 - least))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.two_d_array = False
        tags.input_tags.one_d_array = True
        return tags


def _scores(X: Any) -> np.ndarray:
    """Return one score for each row: of two columns of probabilities, the second."""
    x = check_array(X, ensure_2d=False, dtype=np.float64, input_name="X")
    if x.ndim == 2 and x.shape[1] > 1 and not (x.shape[1] == 2 and np.allclose(x.sum(1), 1)):
        raise DataError(
            f"a Calibrator takes one score for each row, but X has {x.shape[1]} columns; to "
            "combine several, use MonotoneIndexClassifier"
        )
    return x if x.ndim == 1 else x[:, -1]


class MonotoneIndexRegressor(RegressorMixin, _Estimator):
    __doc__ = f"A regressor for counts and continuous outcomes.\n\n    {_Estimator.__doc__}"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        x, y, weights = self._rows(X, y, sample_weight, numeric=True)
        y = y.astype(np.float64)
        low, high = float(y.min()), float(y.max())
        self._origin, self._span = 0.0, 1.0
        # `fit_arrays` takes two values for an event and its absence, and their units are lost.
        if low < high and (low, high) != (0, 1) and ((y == low) | (y == high)).all():
            family = FAMILIES.get(self.method)
            if family and family.bounds[0] <= low and high <= family.bounds[1] and len(y) > 2:
                y = _with_third_value(y, low, high)
            else:  # an unknown link absorbs the change of origin and units
                self._origin, self._span = low, high - low
        self._fit(x, (y - self._origin) / self._span, weights)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X) * self._span + self._origin


def _with_third_value(y: np.ndarray, low: float, high: float) -> np.ndarray:
    """Move one of two values inwards in one row, by a rounding error, so that y is not binary."""
    step, y = np.spacing(max(-low, high)), y.copy()
    if (y == high).sum() > 1:  # the lower may be a count's 0, which the checks look for
        y[y.argmax()] -= step
    else:
        y[y.argmin()] += step
    return y
