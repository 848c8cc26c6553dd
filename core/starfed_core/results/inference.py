"""Standard errors, tests and deviance of an unpenalised fit, from the sums gathered with its certificate."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from starfed_core.base.arrays import Matrix, Vector, unpack
from starfed_core.job.tables import Model
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import LabelKind, Likelihood
from starfed_core.maths.spectra import null_space
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals
from starfed_core.protocol.coordinates import estimates, to_data_scale
from starfed_core.protocol.documents import Plan


def is_unpenalised(model: Model) -> bool:
    return not (model.l1 or model.l2) and model.constraint == "none" and model.objective == "mean"


def collinear_terms(problem: Problem, found: Totals) -> list[str]:
    assert found.hessian is not None
    null = null_space(found.hessian)
    involved = (np.abs(null).max(axis=1, initial=0) > 1e-5).reshape(-1, problem.pooled.plan.outputs).any(axis=1)
    return [name for name, is_in in zip(_term_names(problem.pooled.plan), involved, strict=True) if is_in]


def _term_names(plan: Plan) -> list[str]:
    names = plan.design.names()
    # A column may itself be called "intercept".
    return ["(intercept)" if "intercept" in names else "intercept"] * plan.intercept + names


def summarise(problem: Problem, found: Totals) -> dict[str, Any]:
    """`standard_errors` and `inference`, for the model. The conventions are those of R's glm."""
    plan, family, sums = problem.pooled.plan, family_of(problem.model), found.inference
    assert sums is not None and found.hessian is not None
    rows, rank = int(sums.rows), problem.size - null_space(found.hessian).shape[1]
    constants = (sums.log_weights, sums.saturated_loss or 0.0, sums.omitted_terms or 0.0)
    fit, freedom = (
        family.statistics(Likelihood(rows, rank, found.objective * plan.total_weight, *constants)),
        rows - rank,
    )
    summary: dict[str, Any] = {"rows": rows, "residual_degrees_of_freedom": freedom}
    if fit.deviance is not None:
        summary |= {"deviance": fit.deviance, "aic": fit.aic}
    if rank < problem.size or (dispersion := fit.dispersion) is None:
        return {"inference": summary | {"collinear": collinear_terms(problem, found)}}
    root = np.sqrt(found.hessian.diagonal())
    bread = np.linalg.inv(found.hessian / np.outer(root, root)) / np.outer(root, root) / plan.total_weight
    robust = _errors(plan, bread @ unpack(sums.squared_gradients, problem.size) @ bread)
    errors = robust if fit.only_robust else _errors(plan, dispersion * bread)
    values, uses_t = estimates(plan, found.point), fit.statistic == "t"
    by_class = family.label_kind is LabelKind.MANY_CLASSES
    statistics = np.divide(values, errors, out=np.zeros(len(errors)), where=errors > 0)
    p_values = 2 * (stdtr(freedom, -np.abs(statistics)) if uses_t else ndtr(-np.abs(statistics)))
    half_width = errors * (stdtrit(freedom, 0.975) if uses_t else ndtri(0.975))
    by_term = {
        "robust_standard_errors": robust,
        "statistics": statistics,
        "p_values": p_values,
        "lower": values - half_width,
        "upper": values + half_width,
    }
    summary |= {"statistic": "t" if uses_t else "z", "confidence": 0.95, "dispersion": dispersion}
    summary |= {name: _table(plan, each, by_class) for name, each in by_term.items()}
    return {"standard_errors": _table(plan, errors, by_class), "inference": summary}


def _errors(plan: Plan, covariance: Matrix) -> Vector:
    variances = to_data_scale(plan, to_data_scale(plan, covariance).T).diagonal()
    return np.sqrt(np.maximum(variances, 0))


def _table(plan: Plan, values: Vector, by_class: bool) -> dict[str, Any]:
    tables = [dict(zip(_term_names(plan), part.tolist(), strict=True)) for part in values.reshape(-1, plan.outputs).T]
    return dict(zip(plan.classes[1:], tables, strict=True)) if by_class else tables[0]
