"""Standard errors and intervals of a stored model's predictions, as R's predict gives them with se.fit."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import expit

from starfed_core.base.arrays import Mask, Matrix, Vector, row_chunks
from starfed_core.base.errors import InputError
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.residual import ResidualLoss
from starfed_core.maths.loss import LabelKind
from starfed_core.models.means import WithMeans
from starfed_core.models.registry import model_behind
from starfed_core.results.combinations import Estimator
from starfed_core.results.model import FittedModel


@dataclass(frozen=True)
class Intervals:
    kind: Literal["confidence", "prediction"] = "confidence"
    """For the mean of such rows, or for one new row's label."""
    level: float = 0.95

    def __post_init__(self) -> None:
        if self.kind not in ("confidence", "prediction"):
            raise InputError(f"the interval is 'confidence' or 'prediction', not {self.kind!r}")
        if not (isinstance(self.level, float) and 0 < self.level < 1):
            raise InputError(f"the level is a share between 0 and 1, such as 0.95, not {self.level!r}")


class PredictionErrors:
    def __init__(self, stored: FittedModel, intervals: Intervals) -> None:
        """Raises `InputError` if the model cannot give these."""
        self._stored, self._estimator = stored, Estimator.of(stored)
        model = model_behind(stored)
        assert model is not None and stored.inference is not None
        self._model, self._quantile = model, self._estimator.quantile(intervals.level)
        self._is_for_new_row, self._dispersion = intervals.kind == "prediction", stored.inference.dispersion or 0.0
        if self._is_for_new_row and not model.loss.is_quadratic:
            raise InputError(
                f"a prediction interval needs the squared loss; {model.loss.title} has confidence intervals"
            )
        prefixes = [f"{label}: " for label in stored.classes] if model.loss.is_by_class else [""]
        terms = [stored.intercept_name, *stored.design.names()]
        self._of_predictors = [self._places([prefix + term for term in terms]) for prefix in prefixes]
        self._of_further = self._places(list(stored.block_of))

    def _places(self, names: list[str]) -> Any:
        """The sparse matrix that takes weights of these to weights of the estimator's, less any that are fixed at 0."""
        known = {name: at for at, name in enumerate(self._estimator.names)}
        places = sparse.lil_array((len(names), len(known)))
        for at, name in enumerate(names):
            if name in known:
                places[at, known[name]] = 1.0
        return places.tocsr()

    @np.errstate(all="ignore")
    def of(self, design: Any, predictor: Matrix) -> tuple[dict[str, Vector], Mask]:
        """The columns that `starfed predict` adds, and the rows whose prediction the fit determines."""
        width = len(self._estimator.names) * len(self._of_predictors)
        parts = [
            self._of_chunk(design[rows], predictor[rows]) for rows in row_chunks(len(predictor), width) or [slice(0)]
        ]
        columns = {name: np.concatenate([own[name] for own, _ in parts]) for name in parts[0][0]}
        return columns, np.concatenate([are_estimable for _, are_estimable in parts])

    def _of_chunk(self, design: Any, predictor: Matrix) -> tuple[dict[str, Vector], Mask]:
        rows = np.column_stack([np.ones(len(predictor)), design.toarray() if sparse.issparse(design) else design])
        weights, estimator = [rows @ places for places in self._of_predictors], self._estimator
        # Thresholds stand for minus an intercept, so a predictor is determined only against one of them.
        against = self._of_further[:1].toarray() if self._of_further.shape[0] else 0.0
        are_estimable = np.all([estimator.are_estimable(each - against) for each in weights], axis=0)
        are_estimable |= self._model.loss.ignores_shifts  # the row of zeros that it is measured from may be impossible
        if self._model.loss.label_kind is LabelKind.MANY_CLASSES:
            return self._by_class(weights, predictor), are_estimable
        return self._of_one_predictor(predictor[:, 0], estimator.errors(weights[0])), are_estimable

    def _of_one_predictor(self, link: Vector, errors: Vector) -> dict[str, Vector]:
        loss = self._model.loss
        if self._is_for_new_row:
            margins = self._quantile * np.hypot(errors, math.sqrt(self._dispersion))
            return {"std_error": errors, "pred_low": link - margins, "pred_high": link + margins}
        low, high = link - self._quantile * errors, link + self._quantile * errors
        of_link = {"std_error": errors, "conf_low": low, "conf_high": high}
        if isinstance(loss, ResidualLoss):
            return of_link
        if not isinstance(loss, Family):
            return of_link | {"hazard_ratio_low": np.exp(low), "hazard_ratio_high": np.exp(high)}
        of_mean = {
            "std_error": errors * loss.mean_slope(link),
            "conf_low": loss.mean(low),
            "conf_high": loss.mean(high),
        }
        return of_mean | {"link": link, "link_std_error": errors}

    def _by_class(self, weights: list[Matrix], predictor: Matrix) -> dict[str, Vector]:
        """By the delta method, with each interval made on the logit scale so that it stays within 0 and 1."""
        assert isinstance(self._model, WithMeans)
        means, columns = self._model.means(predictor, self._of_further @ self._estimator.values), dict[str, Vector]()
        for at, name in enumerate(self._stored.classes):
            gradients = means.by_further[:, at] @ self._of_further
            for slopes, own in zip(means.by_predictor[:, at].T, weights, strict=True):
                gradients += slopes[:, None] * own
            chances, errors = means.values[:, at], self._estimator.errors(gradients)
            others = np.delete(means.values, at, axis=1).sum(axis=1)
            odds, margins = np.log(chances) - np.log(others), self._quantile * errors / (chances * others)
            ends = {"std_error": errors, "conf_low": expit(odds - margins), "conf_high": expit(odds + margins)}
            columns |= {f"{title}[{name}]": values for title, values in ends.items()}
        return columns
