"""Linear combinations of a stored model's parameters: their errors, intervals and tests, with no visit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.results.inference import WIDEST_STORED, covariance_root
from starfed_core.results.model import FittedModel, Test
from starfed_core.results.term_tests import chi_squared, f_test
from starfed_core.runtime.outcome import SUCCESSES

_ROUNDING = 1e-13
"""Of the sizes that are summed: more than a sum of the stored numbers can be off by."""
_ROUNDED_VARIANCE = 1e-12
"""A variance that is a smaller share of the covariances behind it keeps under four digits."""
_NOT_NULL = 1e-6
"""Of the sizes that are summed: more than the weights of an aliased column can be off by."""


@dataclass(frozen=True)
class Estimator:
    """Weights have a column for each of `names`, and a row for each combination."""

    names: list[str]
    """As in the stored covariance, followed by the aliased terms, whose values and errors are 0."""
    labels: list[str]
    """For each name, the formula's term that it belongs to."""
    values: Vector
    root: Matrix
    """Times its transpose, the covariance that the fit's own tests rest on."""
    undetermined: Matrix
    """As columns, the changes of the parameters that no row of the fit would notice."""
    freedom: int | None
    """Of t. Without it the statistic is z."""
    is_root_stored: bool

    @classmethod
    def of(cls, model: FittedModel) -> Estimator:
        """Raises `InputError` if the model stores no covariance."""
        if (stored := model.covariance) is None or (inference := model.inference) is None:
            raise InputError(f"the model stores no covariance, {_why_no_covariance(model)}")
        values, labels = _by_name(model)
        prefixes = [f"{label}: " for label in model.classes[1:]] if isinstance(model.intercept, dict) else [""]
        names = stored.terms + [prefix + term for term in model.aliased for prefix in prefixes]
        count = len(stored.terms)
        try:
            matrix = np.array(stored.robust if inference.rests_on_robust_errors else stored.matrix)
            root = np.array(stored.root) if stored.root else covariance_root(matrix.reshape(count, count))
            return cls(
                names,
                [labels.get(name, name) for name in names],
                np.array([values[name] for name in names]),
                np.pad(root.reshape(count, -1), ((0, len(names) - count), (0, 0))),
                _undetermined(model, names, prefixes),
                inference.residual_degrees_of_freedom if inference.statistic == "t" else None,
                bool(stored.root),
            )
        except KeyError, ValueError:
            raise InputError("the model's covariance does not match its terms") from None

    def errors(self, weights: Matrix) -> Vector:
        errors: Vector = np.linalg.norm(weights @ self.root, axis=1)
        if not self.is_root_stored:
            sizes = np.abs(weights) @ np.linalg.norm(self.root, axis=1)
            if (errors**2 < _ROUNDED_VARIANCE * sizes**2).any():
                raise InputError(
                    "the model's columns are so correlated that its stored covariance has too few digits for these "
                    "standard errors; fit it again, and it will store enough"
                )
        return errors

    def are_estimable(self, weights: Matrix) -> Mask:
        """Whether each is the same whichever of the collinear terms are dropped."""
        sizes = np.abs(weights) @ np.abs(self.undetermined)
        return np.asarray((np.abs(weights @ self.undetermined) <= _NOT_NULL * sizes).all(axis=1))

    def quantile(self, level: float = 0.95) -> float:
        """The half width of an interval, in standard errors."""
        upper = (1 + level) / 2
        return float(stdtrit(self.freedom, upper) if self.freedom else ndtri(upper))

    def p_value(self, estimate: float, error: float) -> float | None:
        if not error > 0:
            return None
        lower = -abs(estimate) / error
        return 2 * float(stdtr(self.freedom, lower) if self.freedom else ndtr(lower))

    def joint_test(self, weights: Matrix) -> Test | None:
        """Wald's, that all are 0; one that follows from the others adds no degree of freedom. None if some have no
        variance, as under a sandwich of too few clusters."""
        spread, errors = weights @ self.root, self.errors(weights)
        if not (errors > 0).all():
            return None
        scaled = weights / errors[:, None]
        directions, lengths, _ = np.linalg.svd(spread / errors[:, None])
        lengths = np.pad(lengths, (0, len(errors) - len(lengths)))
        is_kept = lengths > _ROUNDING * np.linalg.norm(np.abs(scaled) @ np.abs(self.root))
        along = directions.T @ (scaled @ self.values)
        rounding = math.sqrt(_ROUNDING) + _ROUNDING * np.linalg.norm(np.abs(scaled) @ np.abs(self.values))
        if (np.abs(along[~is_kept]) > rounding * max(float(np.linalg.norm(along)), 1)).any():
            return None
        statistic, count = float(np.sum((along[is_kept] / lengths[is_kept]) ** 2)), int(is_kept.sum())
        return f_test(statistic, count, self.freedom) if self.freedom else chi_squared(statistic, count)


def _by_name(model: FittedModel) -> tuple[dict[str, float], dict[str, str]]:
    """Every parameter's value, and each coefficient's term of the formula."""
    intercepts, coefficients = model.weights()
    names = [model.intercept_name, *model.design.names()]
    prefixes = [f"{label}: " for label in model.classes] if isinstance(model.intercept, dict) else [""]
    values = {name: value for block in (model.parameters or {}).values() for name, value in block.items()}
    labels = dict[str, str]()
    for prefix, own in zip(prefixes, np.vstack([intercepts, coefficients]).T.tolist(), strict=True):
        values |= {prefix + name: value for name, value in zip(names, own, strict=True)}
        labels |= {prefix + name: label for name, label in zip(names[1:], model.design.labels(), strict=True)}
    return values, labels


def _undetermined(model: FittedModel, names: list[str], prefixes: list[str]) -> Matrix:
    """An older model does not say what its aliased columns are sums of, so all count as determined, as in R."""
    place, changes = {name: at for at, name in enumerate(names)}, list[Vector]()
    for term, others in ((model.inference and model.inference.aliases) or {}).items():
        for prefix in prefixes:
            changes.append(change := np.zeros(len(names)))
            change[place[prefix + term]] = 1.0
            for other, weight in others.items():
                if other == model.intercept_name and model.parameters:  # thresholds stand for minus an intercept
                    change[[place[name] for name in model.block_of]] = weight
                else:
                    change[place[prefix + other]] = -weight
    return np.array(changes).reshape(len(changes), len(names)).T


def _why_no_covariance(model: FittedModel) -> str:
    if model.privacy:
        return "since a private fit has no standard errors"
    if model.standard_errors and model.weights()[1].size >= WIDEST_STORED:
        return f"since it has over {WIDEST_STORED} coefficients"
    if model.standard_errors:
        return "since an early Starfed fitted it; fit it again"
    if model.status not in SUCCESSES:
        return f"since its run ended as {model.status}"
    if model.inference:
        return "since its rows do not determine every coefficient and its variance"
    return (
        "since its fit had no standard errors. Those need a fit with no penalty or constraint, "
        "model.inference = true, and curvature matrices from every site"
    )
