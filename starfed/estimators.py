"""scikit-learn estimators that fit through the simulator."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from starfed.api import simulate_job
from starfed_agent.data.table import LABEL, array_table
from starfed_agent.offline.local_job import LocalJob, table_source
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import InputError, listing, missing_extra
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import FAMILIES, family_of
from starfed_core.maths.loss import LabelKind

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data
except ImportError:
    raise ImportError(str(missing_extra("sklearn", "an estimator"))) from None

_ARRAYS = {"accept_sparse": "csr", "dtype": np.float64}


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        *,
        l2: float = 1e-4,
        l1: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: str = "rgem",
        tol: float = 1e-12,
        max_rounds: int = 10_000_000,
        seed: int = 0,
    ) -> None:
        self.l2, self.l1, self.fit_intercept, self.standardize = l2, l1, fit_intercept, standardize
        self.method, self.tol, self.max_rounds, self.seed = method, tol, max_rounds, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        """A fit that fails has set `n_features_in_` already."""
        return hasattr(self, "coef_")

    def _forget(self) -> None:
        """So that an earlier fit cannot pass for one that failed."""
        for name in {"coef_", "intercept_", "classes_", "result_"}.intersection(vars(self)):
            delattr(self, name)

    def _fit(self, X: Any, labels: Vector, weights: Any, sites: Any, **loss: Any) -> tuple[Vector, Matrix]:
        """Intercepts, and a row of coefficients for each."""
        sites = np.zeros(len(labels)) if sites is None else np.asarray(sites)
        check_consistent_length(labels, sites)
        names, site_of = np.unique(sites, return_inverse=True)
        table, rows_by_site = array_table(X, labels, weights), np.argsort(site_of, kind="stable")
        shards = np.split(rows_by_site, np.cumsum(np.bincount(site_of))[:-1])
        sources = {str(n): table_source(str(n), table.take(rows)) for n, rows in zip(names, shards, strict=True)}
        model = {"l2": float(self.l2), "l1": float(self.l1), "standardize": bool(self.standardize)}
        method = {"name": self.method, "tolerance": float(self.tol), "max_rounds": int(self.max_rounds)}
        job = {
            "data": {"label": LABEL} | ({} if weights is None else {"weights": "weight"}),
            "model": model | loss | {"intercept": bool(self.fit_intercept)},
            "method": method | {"seed": int(self.seed)},
        }
        try:
            outputs = simulate_job(LocalJob.load(job), sources=sources)
        except InputError as error:
            raise ValueError(error.in_full()) from None
        if outputs.model is None:
            raise ValueError(outputs.result.reason)
        if outputs.model.status != "converged":
            warnings.warn(outputs.result.reason, ConvergenceWarning, stacklevel=3)
        self.result_ = outputs.result.document()
        intercepts, coefficients = outputs.model.weights()
        # Sparse data ends at its last column that is not all zero.
        return intercepts, np.pad(coefficients.T, ((0, 0), (0, X.shape[1] - len(coefficients))))

    def _linear(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ARRAYS) @ self.coef_.T + self.intercept_


def _weights(sample_weight: Any, rows: int) -> Vector | None:
    if sample_weight is None:
        return None
    weights: Vector = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,) or not weights.any():
        raise ValueError(f"sample_weight must hold {rows} weights, not all zero")
    return weights


class StarfedClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Logistic or multinomial regression. `l1` and `l2` are a job's, on the mean loss: `l2 = 1 / (C * rows)`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, sites: Any = None) -> Self:
        """`sites` names each row's site; by default all rows are at one."""
        self._forget()
        X, y = validate_data(self, X, y, **_ARRAYS)
        check_classification_targets(y)
        weights = _weights(sample_weight, len(y))
        self.classes_ = np.unique(y if weights is None else y[weights != 0])
        if len(self.classes_) < 2:
            raise ValueError("y holds one class only")
        loss = "logistic" if len(self.classes_) == 2 else "multinomial"
        self.intercept_, self.coef_ = self._fit(X, np.searchsorted(self.classes_, y), weights, sites, loss=loss)
        return self

    def decision_function(self, X: Any) -> Any:
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> Any:
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict(self, X: Any) -> Any:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


class StarfedRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Regression with the squared, Poisson, Huber, Gamma or negative binomial loss."""

    def __init__(
        self,
        *,
        loss: str = "squared",
        huber_delta: float = 1.345,
        l2: float = 1e-4,
        l1: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: str = "rgem",
        tol: float = 1e-12,
        max_rounds: int = 10_000_000,
        seed: int = 0,
    ) -> None:
        super().__init__(l2=l2, l1=l1, fit_intercept=fit_intercept, standardize=standardize)
        self.method, self.tol, self.max_rounds, self.seed = method, tol, max_rounds, seed
        self.loss, self.huber_delta = loss, huber_delta

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if self.loss in FAMILIES:
            rules = family_of(ModelSettings(loss=self.loss)).label_rules(np.array([-1.0]))
            tags.target_tags.positive_only = not all(holds.all() for holds, _ in rules)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, sites: Any = None) -> Self:
        """`sites` names each row's site; by default all rows are at one."""
        self._forget()
        if self.loss not in (numeric := [n for n, each in FAMILIES.items() if each.label_kind is LabelKind.NUMBER]):
            raise ValueError(f"loss is one of {listing(numeric)}, not {self.loss!r}")
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_ARRAYS)
        loss, weights = {"loss": self.loss, "huber_delta": float(self.huber_delta)}, _weights(sample_weight, len(y))
        for holds, cause in family_of(ModelSettings(loss=self.loss)).label_rules(y):
            if not (holds := holds | (False if weights is None else weights == 0)).all():
                raise ValueError(f"y[{holds.argmin()}] is {cause}")
        (self.intercept_,), (self.coef_,) = self._fit(X, y, weights, sites, **loss)
        return self

    def predict(self, X: Any) -> Any:
        predictor = self._linear(X)
        return family_of(ModelSettings(loss=self.loss)).mean(predictor)
