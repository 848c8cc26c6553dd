"""The passes of set-up that a design needs beyond the sites' descriptions."""

from dataclasses import replace

import numpy as np

from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing
from starfed_core.design.centring import centred_basis, far_from_zero
from starfed_core.design.coding import order_in_r
from starfed_core.design.harmonise import Site, common_kind, relative_spreads
from starfed_core.design.meaning.references import notes_on_references
from starfed_core.design.planning import (
    PooledSummary,
    draft_plan,
    scaled,
    summarise_functions,
    summarise_rows,
    weighted_scale,
)
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.protocol.coordinates import by_coordinate, carried_over
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import ColumnMoments, Moments
from starfed_core.protocol.operations.design_sums import DesignGram, WeightedMoments
from starfed_core.protocol.operations.reports import DesignMoments
from starfed_core.protocol.operations.table_sums import SumDesign, moments_from
from starfed_core.run.design_review import DesignReview, Restart
from starfed_core.run.fit import Fit
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.solver import SumSolver


def pool_sites(fit: Fit, sites: list[Site], solver: SumSolver) -> Flow[PooledSummary]:
    job, kind = fit.job, common_kind(sites)
    # A method that was picked for secure sums gives way to another where there can be no matrices.
    needs_matrices = (solver.needs_matrices and not fit.may_change_method) or job.model.firth
    if kind in ("function", "stream"):
        if kind == "stream" and not solver.draws_samples:
            raise InputError('a stream of samples needs stochastic = true, with name = "rgem" or "varag"')
        return summarise_functions(job, sites, needs_matrices)
    if kind == "block":
        raise InputError('the sites hold blocks (.npz files), which need partition = "blocks"')
    plan, moments = draft_plan(job, sites)
    for note in notes_on_references(sites, plan, job.data):
        fit.progress.note(note)
    if moments is None:
        moments = yield from _measure(fit, sites, plan)
    if single := dict.fromkeys(each.variable.name for term in plan.design.terms for each in term if not each.width):
        fit.progress.note(f"only one level over all sites, and so no coefficient: {listing(single)}")
    plan, may_compact = (yield from _scaled(fit, plan, moments)), solver.works_on_own_columns and not fit.secure_sums
    return summarise_rows(job, sites, plan, moments, may_compact, needs_matrices)


def with_products_centred(fit: Fit, sites: list[Site], pooled: PooledSummary, model: ModelSettings) -> Flow[Restart]:
    plan = pooled.plan
    may_change = model.is_unpenalised and fit.job.method.steps == "auto" and fit.sites().all_can(DesignGram)
    is_wanted = fit.job.data.formula and not pooled.matrices and plan.columns <= limits.MATRIX_WIDTH
    if not (may_change and is_wanted and (basis := centred_basis(plan, far_from_zero(sites, plan.design)))):
        return Restart(pooled, fit.start)
    moments = yield from _measure(fit, sites, centred := plan.model_copy(update={"basis": basis}))
    squares = moments.variance + moments.mean**2
    second, means = (by_coordinate(plan, each) for each in (np.where(squares > 0, squares, 1.0), moments.mean))
    start = None if fit.start is None or len(fit.start) != plan.size else carried_over(fit.start, plan, centred)
    return Restart(replace(pooled, plan=centred, second_moments=second, means=means), start)


def _scaled(fit: Fit, plan: Plan, moments: Moments) -> Flow[Plan]:
    if fit.job.model.standardize and fit.job.data.weights:
        if fit.sites().all_can(WeightedMoments):
            centred = scaled(plan, moments, standardize=False)
            sums = yield from fit.sites_with_plan(centred).summed(WeightedMoments(), "setup")
            return centred.model_copy(update={"scale": weighted_scale(sums, plan)})
        fit.progress.note("standardize leaves out the weights, since a site runs an older version of Starfed")
    return scaled(plan, moments, fit.job.model.standardize)


def _measure(fit: Fit, sites: list[Site], plan: Plan) -> Flow[Moments]:
    fit.share_setup(plan)
    if fit.secure_sums:
        sums = yield from fit.secure_sums.total(SumDesign(), "setup")
        return moments_from(sites[0].description.rows, sums.columns, sums.nonzero)

    def read(agent: int, reply: ColumnMoments) -> Moments:
        return Moments.read(reply, sites[agent].description.rows, plan.design.width)

    parts = yield from fit.sites().each_read(DesignMoments(np.zeros(plan.size)), read, "setup")
    return sum(parts, Moments.empty(plan.design.width))


def review_for(fit: Fit, sites: list[Site], pooled: PooledSummary, model: ModelSettings) -> DesignReview | None:
    if not (model.is_unpenalised and pooled.has_rows and pooled.matrices and fit.sites().all_can(DesignGram)):
        return None
    plan, data = pooled.plan, fit.job.data
    order = order_in_r(plan.design, data.formula, plan.intercept)
    spreads = relative_spreads(sites, plan.design)
    return DesignReview(pooled, family_of(model), order, spreads, bool(data.weights), fit.sites_with_plan)
