"""Standard errors, tests and deviance of an unpenalised fit, from the sums gathered with its certificate."""

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.families.base import Family, LabelKind, Likelihood
from starfed_core.maths.spectra import collinear_coordinates, null_space
from starfed_core.problems.totals import Totals
from starfed_core.protocol.coordinates import estimates, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.results.model import ByTerm, Inference

_CONFIDENCE = 0.95


def term_names(plan: Plan) -> list[str]:
    names = plan.design.names()
    # A column may itself be called "intercept".
    return ["(intercept)" if "intercept" in names else "intercept"] * plan.intercept + names


def collinear_terms(plan: Plan, hessian: Matrix) -> list[str]:
    involved = np.asarray(collinear_coordinates(hessian).reshape(-1, plan.outputs).any(axis=1))
    return [name for name, is_in in zip(term_names(plan), involved, strict=True) if is_in]


def infer(plan: Plan, family: Family, found: Totals) -> tuple[ByTerm | None, Inference]:
    """The standard errors, if there are any, and the rest. The conventions are those of R's glm."""
    sums, hessian = found.inference, found.hessian
    assert sums is not None and hessian is not None
    rows, rank = int(sums.rows), plan.size - null_space(hessian).shape[1]
    constants = (sums.log_weights, sums.saturated_loss or 0.0, sums.omitted_terms or 0.0)
    fit, freedom = (
        family.statistics(Likelihood(rows, rank, found.objective * plan.total_weight, *constants)),
        rows - rank,
    )
    summary = partial(Inference, rows=rows, residual_degrees_of_freedom=freedom, deviance=fit.deviance, aic=fit.aic)
    if rank < plan.size or fit.dispersion is None:
        return None, summary(collinear=collinear_terms(plan, hessian))
    root = np.sqrt(hessian.diagonal())
    bread = np.linalg.inv(hessian / np.outer(root, root)) / np.outer(root, root) / plan.total_weight
    robust = _errors(plan, bread @ sums.squared_gradients.dense() @ bread)
    errors = robust if fit.only_robust else _errors(plan, fit.dispersion * bread)
    values, uses_t, upper_tail = estimates(plan, found.point), fit.statistic == "t", (1 + _CONFIDENCE) / 2
    statistics = np.divide(values, errors, out=np.zeros(len(errors)), where=errors > 0)
    margins = errors * (stdtrit(freedom, upper_tail) if uses_t else ndtri(upper_tail))
    table = partial(_table, plan, family.label_kind is LabelKind.MANY_CLASSES)
    return table(errors), summary(
        statistic=fit.statistic,
        confidence=_CONFIDENCE,
        dispersion=fit.dispersion,
        robust_standard_errors=table(robust),
        statistics=table(statistics),
        p_values=table(2 * (stdtr(freedom, -np.abs(statistics)) if uses_t else ndtr(-np.abs(statistics)))),
        lower=table(values - margins),
        upper=table(values + margins),
    )


def _errors(plan: Plan, covariance: Matrix) -> Vector:
    variances = to_data_scale(plan, to_data_scale(plan, covariance).T).diagonal()
    return np.sqrt(np.maximum(variances, 0))


def _table(plan: Plan, by_class: bool, values: Vector) -> ByTerm:
    tables = [dict(zip(term_names(plan), part.tolist(), strict=True)) for part in values.reshape(-1, plan.outputs).T]
    return dict(zip(plan.classes[1:], tables, strict=True)) if by_class else tables[0]
