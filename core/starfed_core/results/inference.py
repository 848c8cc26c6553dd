"""Standard errors, tests and deviance of an unpenalised fit, from the sums gathered with its certificate."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.families.base import Family, FitStatistics, LabelKind, Likelihood
from starfed_core.maths.spectra import collinear_coordinates, null_space
from starfed_core.protocol.coordinates import estimates, kept_columns, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.results.model import ByTerm, Covariance, Inference
from starfed_core.results.term_tests import wald_tests
from starfed_core.solvers.problems.totals import Totals

_CONFIDENCE = 0.95
_WIDEST_STORED = 500
"""Coefficients, for the covariance matrices in model.json."""


def term_names(plan: Plan) -> list[str]:
    names = plan.design.names()
    # A column may itself be called "intercept".
    return ["(intercept)" if "intercept" in names else "intercept"] * plan.intercept + names


def fitted_terms(plan: Plan) -> list[str]:
    return list(itertools.compress(term_names(plan), kept_columns(plan)))


def aliased_terms(plan: Plan) -> list[str]:
    return list(itertools.compress(term_names(plan), ~kept_columns(plan))) if plan.basis else []


def collinear_terms(plan: Plan, hessian: Matrix) -> list[str]:
    involved = np.asarray(collinear_coordinates(hessian).reshape(-1, plan.outputs).any(axis=1))
    return list(itertools.compress(fitted_terms(plan), involved))


@dataclass(frozen=True)
class Inferred:
    summary: Inference
    standard_errors: ByTerm | None = None
    covariance: Covariance | None = None


def infer(plan: Plan, family: Family, found: Totals, clusters: int | None, is_robust: bool) -> Inferred:
    """The conventions are those of R's glm."""
    sums, hessian = found.inference, found.hessian
    assert sums is not None and hessian is not None
    rows, rank = int(sums.rows), plan.size - null_space(hessian).shape[1]
    loss, saturated, omitted = found.objective * plan.total_weight, sums.saturated_loss, sums.omitted_terms
    if sums.beyond_saturated is not None:
        loss, saturated, omitted = sums.beyond_saturated, 0.0, sums.of_saturated
    constants = (sums.log_weights, saturated or 0, omitted or 0, plan.total_weight, sums.pearson or 0)
    fit, summary = summarise_fit(family, Likelihood(rows, rank, loss, *constants))
    if rank < plan.size or fit.dispersion is None:
        return Inferred(summary.model_copy(update={"collinear": collinear_terms(plan, hessian)}))
    information = sums.information.dense() if sums.information else hessian
    kept, by_class = kept_columns(plan).repeat(plan.outputs), family.label_kind is LabelKind.MANY_CLASSES
    own, robust = (
        to_data_scale(plan, to_data_scale(plan, each).T)[np.ix_(kept, kept)]
        for each in covariances(fit, information * plan.total_weight, sums.squared_gradients.dense())
    )
    values, errors = (
        estimates(plan, found.point)[kept],
        [np.sqrt(np.maximum(each.diagonal(), 0)) for each in (own, robust)],
    )
    freedom = summary.residual_degrees_of_freedom if fit.statistic == "t" else None
    tests = None if plan.design.indices else wald_tests(plan, values, robust if is_robust else own, freedom)
    summary = summary.model_copy(
        update={
            "clusters": clusters,
            "term_tests": tests,
            "errors": "robust" if is_robust or fit.only_robust else "model",
        }
    )
    by_term, summary = with_tests(summary, fit, partial(_table, plan, by_class), values, *errors)
    names = [
        f"{label}: {term}" if by_class else term
        for term in fitted_terms(plan)
        for label in (plan.classes[1:] if by_class else [""])
    ]
    if len(names) > _WIDEST_STORED:
        return Inferred(summary, by_term)
    return Inferred(summary, by_term, Covariance(terms=names, matrix=own.tolist(), robust=robust.tolist()))


def summarise_fit(family: Family, sums: Likelihood) -> tuple[FitStatistics, Inference]:
    fit, freedom = family.statistics(sums), sums.rows - sums.rank
    log_likelihood = None if fit.aic is None else sums.rank + fit.further_parameters - fit.aic / 2
    figures = {"deviance": fit.deviance, "aic": fit.aic, "log_likelihood": log_likelihood}
    return fit, Inference.model_validate({"rows": sums.rows, "residual_degrees_of_freedom": freedom} | figures)


def covariances(fit: FitStatistics, information: Matrix, squared_gradients: Matrix) -> tuple[Matrix, Matrix]:
    """The model's own, and the sandwich."""
    assert fit.dispersion is not None
    root = np.sqrt(information.diagonal())
    bread = np.linalg.inv(information / np.outer(root, root)) / np.outer(root, root)
    robust = bread @ squared_gradients @ bread
    return robust if fit.only_robust else fit.dispersion * bread, robust


def with_tests(
    summary: Inference,
    fit: FitStatistics,
    table: Callable[[Vector], ByTerm],
    values: Vector,
    errors: Vector,
    robust: Vector,
) -> tuple[ByTerm, Inference]:
    """The standard errors by term, and the summary with Wald tests and intervals."""
    freedom, uses_t, upper_tail = summary.residual_degrees_of_freedom, fit.statistic == "t", (1 + _CONFIDENCE) / 2
    tested = robust if summary.rests_on_robust_errors else errors
    statistics = np.divide(values, tested, out=np.zeros(len(tested)), where=tested > 0)
    margins = tested * (stdtrit(freedom, upper_tail) if uses_t else ndtri(upper_tail))
    return table(errors), Inference(
        **summary.model_dump(exclude_none=True),
        statistic=fit.statistic,
        confidence=_CONFIDENCE,
        dispersion=fit.dispersion,
        robust_standard_errors=table(robust),
        statistics=table(statistics),
        p_values=table(2 * (stdtr(freedom, -np.abs(statistics)) if uses_t else ndtr(-np.abs(statistics)))),
        lower=table(values - margins),
        upper=table(values + margins),
    )


def _table(plan: Plan, by_class: bool, values: Vector) -> ByTerm:
    tables = [dict(zip(fitted_terms(plan), part.tolist(), strict=True)) for part in values.reshape(-1, plan.outputs).T]
    return dict(zip(plan.classes[1:], tables, strict=True)) if by_class else tables[0]
