"""scikit-learn estimators over `fit_arrays`."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import torch

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "the scikit-learn estimators need scikit-learn 1.6 or later: "
        "pip install 'torch_semiparam[sklearn]'"
    ) from error

from torch_semiparam.api import Method, fit_arrays
from torch_semiparam.config import ConfigLike
from torch_semiparam.data.checks.ordered import MOST_CATEGORIES
from torch_semiparam.errors import ConvergenceWarning, DataError, listing
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.results.result import Result
from torch_semiparam.training.datamodule import TabularDataModule

_DAMPED_STEPS, _DAMPED_LR = 30, 0.5


def _fault_of_rows(x: Any, y: Any, weights: Any, names: list[str]) -> str | None:
    """Why no setting could fit these rows, if that is so."""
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
            `ConvergenceWarning` and a damped fit that only predicts, rather than an error.
        method: as in `fit`, like ``efficient`` and ``config``.
        outcome: for the classifier, ``"ordered"`` takes several classes: numbers, or an ordered
            categorical.
        random_state: for the minibatches; None is 0.

    Attributes:
        coef_: in the order of the columns of X; 0 for a column that was dropped.
        result_: the `Result`, with standard errors; None after a damped fit.
    """

    def __init__(
        self,
        *,
        normalize: int | str | None = None,
        method: Method = "kmbgd",
        outcome: Literal["ordered"] | None = None,
        efficient: bool = False,
        config: ConfigLike = None,
        random_state: Any = None,
    ) -> None:
        self.normalize = normalize
        self.method = method
        self.outcome = outcome
        self.efficient = efficient
        self.config = config
        self.random_state = random_state

    @property
    def _is_ordered(self) -> bool:
        return self.outcome == "ordered" or self.method == "ologit"

    def _fit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> None:
        """Fit to checked rows, whose outcome is 0 or 1 if it has only two values."""
        numbered = [f"x{j}" for j in range(x.shape[1])]
        names = list(getattr(self, "feature_names_in_", numbered))
        seed = self.random_state or 0
        try:
            result = fit_arrays(
                x,
                y,
                names=names,
                normalize=self.normalize,
                method=self.method,
                outcome=self.outcome,
                efficient=self.efficient,
                weights=weights,
                seed=int(seed if isinstance(seed, Integral | int) else seed.randint(2**31)),
                progress=False,
                config=self.config,
            )
        except DataError as error:
            if (
                self.normalize is not None
                or self._is_ordered
                or str(error) != _fault_of_rows(x, y, weights, names)
            ):
                raise
            # One small or separable fold should not end a whole grid search.
            message = f"{error}. A damped fit is used: it predicts, but coef_ is not an estimate"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            self._fit_damped(x, y, weights)
            return
        self.result_: Result | None = result
        self._head = result.module
        self._columns = [names.index(name) for name in result.params.index]
        self._units = np.ones(len(self._columns))
        self.coef_ = np.zeros(len(names))
        self.coef_[self._columns] = result.params.to_numpy()

    def _fit_damped(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> None:
        """The head for learned features, which asks nothing of any one column."""
        self.result_, self._columns = None, list(range(x.shape[1]))
        self._units = np.where(np.ptp(x, axis=0) > 0, x.std(0, dtype=np.float64), 1.0)
        features, outcome = torch.tensor(x / self._units), torch.tensor(y)
        shares = None if weights is None else torch.tensor(weights)
        head = MonotoneIndex(x.shape[1], learned_features=True, dtype=torch.float64)
        centred = features - features.mean(0)
        start = (outcome - outcome.mean()) @ centred
        if start.any():
            head.sign[:], head.beta.data[:] = (start / start.norm()).tensor_split([1])
        optimizer = KMBGD(head, _DAMPED_LR)
        for _ in range(_DAMPED_STEPS):
            optimizer.step(batch=(features, outcome, shares))
        if np.ptp(x, axis=0).any():
            head.fit_link(features, outcome, shares)
        else:
            head.link.table.fill_(np.average(y, weights=weights))
        self._head, coefficients = head.eval(), head.coefficients.detach().numpy()
        self.coef_ = coefficients / self._units
        self.coef_ /= abs(self.coef_[np.abs(coefficients).argmax()])

    def _rows(self, X: Any, y: Any, weights: Any, numeric: bool) -> tuple[Any, Any, Any]:
        """Checked rows, less those of weight zero."""
        floats = [np.float64, np.float32]
        x, y = validate_data(self, X, y, dtype=floats, y_numeric=numeric, ensure_min_samples=2)
        if weights is None:
            return x, y, None
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != y.shape or (weights < 0).any() or not weights.any():
            raise DataError(
                f"sample_weight must have the shape of y, {y.shape}, and no negative weight, and "
                "the weights must not all be zero"
            )
        kept = slice(None) if weights.all() else weights > 0
        return x[kept], y[kept], weights[kept]

    def _predict(self, X: Any, kind: Any = "mean") -> np.ndarray:
        check_is_fitted(self, "coef_")
        x = validate_data(self, X, dtype=np.float64, reset=False)
        if self._is_ordered and self.result_ is not None:
            return self.result_.predict(x, kind=kind)
        with torch.no_grad():
            return self._head(torch.from_numpy(x[:, self._columns] / self._units)).numpy()


class MonotoneIndexClassifier(ClassifierMixin, _Estimator):
    __doc__ = f"A classifier for two classes, or for ordered ones.\n\n    {_Estimator.__doc__}"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        declared = y.dtype.categories if getattr(getattr(y, "dtype", 0), "ordered", 0) else None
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
        return np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> np.ndarray:
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._is_ordered
        return tags


class MonotoneIndexRegressor(RegressorMixin, _Estimator):
    __doc__ = f"A regressor for counts and continuous outcomes.\n\n    {_Estimator.__doc__}"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        x, y, weights = self._rows(X, y, sample_weight, numeric=True)
        y = y.astype(np.float64)
        low, high = float(y.min()), float(y.max())
        # Two values would be recoded as an event and its absence, and their units lost.
        two = low < high and ((y == low) | (y == high)).all()
        self._origin, self._span = (low, high - low) if two else (0.0, 1.0)
        self._fit(x, (y - self._origin) / self._span, weights)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X) * self._span + self._origin
