"""Standard errors, tests and deviance of an unpenalised fit, from the sums gathered with its certificate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.design.rank import collinear_terms, rank_at
from starfed_core.maths.loss import FitStatistics, Likelihood, Loss
from starfed_core.maths.spectra import RANK_TOLERANCE, is_clearly_definite, scaled_spectrum
from starfed_core.protocol.coordinates import from_columns, kept_columns
from starfed_core.results.model import ByTerm, Covariance, Inference
from starfed_core.results.parameters import Parameters
from starfed_core.results.term_tests import wald_tests
from starfed_core.solvers.problems.totals import Totals

WITHOUT_MATRICES = "without curvature matrices there are no standard errors, and collinear columns go unnoticed"
_CONFIDENCE = 0.95
WIDEST_STORED = 500
"""Coefficients, for the covariance matrices in model.json."""
_KEEPS_ITS_DIGITS = 1e-6
"""The least share of its diagonal that a covariance keeps in any direction, if it is stored without a root."""


@dataclass(frozen=True)
class Inferred:
    summary: Inference
    standard_errors: ByTerm | None = None
    covariance: Covariance | None = None


def infer(parameters: Parameters, loss: Loss, found: Totals, clusters: int | None, is_robust: bool) -> Inferred:
    """The conventions are those of R's glm."""
    sums, hessian, plan = found.inference, found.hessian, parameters.plan
    assert sums is not None and hessian is not None
    rows, rank = int(sums.rows), rank_at(hessian)
    value, saturated, omitted = found.objective * plan.total_weight, sums.saturated_loss, sums.omitted_terms
    if sums.beyond_saturated is not None:
        value, saturated, omitted = sums.beyond_saturated, 0.0, sums.of_saturated
    constants = (sums.log_weights, saturated or 0, omitted or 0, plan.total_weight, sums.pearson or 0)
    fit, summary = summarise_fit(loss, Likelihood(rows, rank, value, *constants))
    if rank < plan.size or fit.dispersion is None:
        return Inferred(summary.model_copy(update={"collinear": collinear_terms(plan, hessian)}))
    information = sums.information.dense() if sums.information else hessian
    kept, by_class = from_columns(plan, kept_columns(plan), True), parameters.is_by_class
    both = covariances(fit, information * plan.total_weight, sums.squared_gradients.dense())
    own, robust = (parameters.linear(parameters.linear(each).T)[np.ix_(kept, kept)] for each in both)
    values = parameters.values(found.point)[kept]
    errors = [np.sqrt(np.maximum(each.diagonal(), 0)) for each in (own, robust)]
    freedom = summary.residual_degrees_of_freedom if fit.statistic == "t" else None
    tests = None if plan.design.indices else wald_tests(plan, values, robust if is_robust else own, freedom)
    rests_on = "robust" if is_robust or fit.only_robust else "model"
    summary = summary.model_copy(update={"clusters": clusters, "term_tests": tests, "errors": rests_on})
    by_term, summary = with_tests(summary, fit, parameters.table, values, *errors)
    labels = [f"{label}: " for label in plan.classes[1:]] if by_class else [""]
    names = [label + term for term in parameters.names() for label in labels]
    if len(names) > WIDEST_STORED:
        return Inferred(summary, by_term)
    root = None
    if np.isfinite(both[is_robust]).all() and not is_clearly_definite(robust if is_robust else own, _KEEPS_ITS_DIGITS):
        root = parameters.linear(covariance_root(both[is_robust]))[kept].tolist()
    return Inferred(summary, by_term, Covariance(terms=names, matrix=own.tolist(), robust=robust.tolist(), root=root))


def covariance_root(covariance: Matrix) -> Matrix:
    """Times its transpose, the covariance. Its columns are 0 for the directions that have no variance."""
    values, vectors, scales = scaled_spectrum(covariance)
    lengths = np.sqrt(np.where(values > RANK_TOLERANCE * values[-1], values, 0.0))
    return np.asarray(scales[:, None] * vectors * lengths)


def summarise_fit(loss: Loss, sums: Likelihood) -> tuple[FitStatistics, Inference]:
    fit, freedom = loss.statistics(sums), sums.rows - sums.rank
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
