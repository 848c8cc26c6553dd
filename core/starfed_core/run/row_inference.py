"""What is reported of a certified fit by rows, beside its coefficients."""

from collections.abc import Sequence
from dataclasses import replace

from starfed_core.base.version import CURRENT
from starfed_core.design.harmonise import Site
from starfed_core.maths.families.base import Family
from starfed_core.protocol.operations.of_models import NullModel, SumSurvival
from starfed_core.protocol.operations.reports import NullSums
from starfed_core.results.inference import Inferred, aliased_terms, collinear_terms, infer
from starfed_core.results.model import Survival
from starfed_core.results.null_model import null_deviance
from starfed_core.results.survival import survival_report
from starfed_core.run.fit import WITHOUT_MATRICES, Fit
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

_FEW_CLUSTERS = 30


def infer_by_rows(
    fit: Fit, problem: Problem, found: Totals, sites: list[Site], collinear: Sequence[str]
) -> Flow[Inferred | None]:
    plan, family = problem.pooled.plan, problem.family
    if not problem.model.is_unpenalised or family is None:
        return None
    if found.hessian is None:
        fit.progress.note(WITHOUT_MATRICES)
        return None
    fit.note_aliased(collinear, aliased_terms(plan))
    fit.note_collinear(collinear_terms(plan, found.hessian))
    if not problem.wants_inference:
        return None
    if found.inference is None:
        again = yield from gather_totals(problem, found.point, curvature=False, phase="certificate", inference=True)
        found = replace(found, inference=again.inference)
    clusters = sum(site.description.clusters for site in sites) or None
    if clusters and clusters < _FEW_CLUSTERS:
        fit.progress.warn(f"with only {clusters} clusters, cluster-robust errors tend to be too small")
    inferred, keys = (
        infer(plan, family, found, clusters, _rests_on_robust_errors(fit, sites, family)),
        [site.description.rows_key for site in sites if site.description.rows],
    )
    more: dict[str, object] = {
        "collinear": list(dict.fromkeys([*collinear, *(inferred.summary.collinear or [])]))
        or inferred.summary.collinear,
        "rows_key": sum(keys) if all(keys) else None,
    }
    if found.inference and (null := found.inference.null) and not problem.model.firth:
        start, freedom = (
            plan.start_intercept if plan.intercept else None,
            round(found.inference.rows) - plan.intercept * plan.outputs,
        )

        def sums_at(intercept: float) -> Flow[NullSums]:
            return problem.sites.summed(NullModel(intercept), "certificate")

        more["null_deviance"] = yield from null_deviance(family, start, null, plan.total_weight, sums_at)
        totals = [plan.total_weight, *(null.label_sums + plan.total_weight * plan.label_center).tolist()]
        more |= {"null_degrees_of_freedom": freedom, "label_totals": totals}
    return replace(inferred, summary=inferred.summary.model_copy(update=more))


def _rests_on_robust_errors(fit: Fit, sites: list[Site], family: Family) -> bool:
    """By default as in R: with clusters, and in a Cox model whose weights are not all whole, since those count no
    rows."""
    job, own = fit.job, [site.description for site in sites]
    if job.model.errors != "auto":
        return job.model.errors == "robust"
    if any(each.clusters for each in own) or not (family.has_risk_sets and job.data.weights):
        return any(each.clusters for each in own)
    is_fractional = any(each.has_fractional_weights or abs(each.weight - round(each.weight)) > 1e-6 for each in own)
    if not is_fractional and fit.shared_setup.versions.oldest_edition < CURRENT:
        fit.progress.warn(
            "an older site does not say whether its weights are whole numbers, so the tests rest on the model's own "
            "errors; if the weights are not counts of rows, use the robust errors"
        )
    return is_fractional


def report_survival(fit: Fit, problem: Problem, found: Totals, has_errors: bool) -> Flow[Survival]:
    sums = yield from problem.sites.summed(SumSurvival(found.point, has_errors), "evaluation")
    return survival_report(sums, problem.pooled.plan, problem.model, found, fit.job.data.roles.strata)
