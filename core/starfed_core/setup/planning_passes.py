"""The passes of set-up that a design needs beyond the sites' descriptions."""

from dataclasses import replace

import numpy as np

from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing
from starfed_core.design.centring import centred_basis, far_from_zero
from starfed_core.design.coding import order_in_r
from starfed_core.design.first_replies import PooledProducts, design_moments, in_basis, pooled_products
from starfed_core.design.harmonise import common_kind, relative_spreads
from starfed_core.design.meaning.references import notes_on_references
from starfed_core.design.planning import (
    PooledSummary,
    draft_plan,
    scaled,
    summarise_functions,
    summarise_rows,
    weighted_scale,
)
from starfed_core.design.product_moments import moments_if_independent
from starfed_core.design.rank import DesignReview, Restart
from starfed_core.job.tables import ModelSettings
from starfed_core.protocol.coordinates import by_coordinate, carried_over
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.design_sums import DesignGram, WeightedMoments, WeightedSums
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup


def summarise(
    setup: FitSetup, needs_matrices: bool, may_compact: bool, may_guess_moments: bool = False
) -> Flow[PooledSummary]:
    job, sites, kind = setup.job, setup.sites, common_kind(setup.sites)
    if kind in ("function", "stream"):
        return summarise_functions(job, sites, needs_matrices)
    if kind == "block":
        raise InputError('the sites hold blocks (.npz files), which need partition = "blocks"')
    plan, moments = draft_plan(job, setup.loss, sites)
    for note in notes_on_references(sites, plan, job.data):
        setup.progress.note(note)
    exact = moments = moments or design_moments(sites, plan.design, job.data)
    if moments is None and may_guess_moments:
        moments = moments_if_independent(sites, plan.design)
    elif moments is None:
        exact = moments = yield from setup.sums.design_moments(setup.sites, plan)
    if single := dict.fromkeys(each.variable.name for term in plan.design.terms for each in term if not each.width):
        setup.progress.note(f"only one level over all sites, and so no coefficient: {listing(single)}")
    plan, may_compact = (yield from _scaled(setup, plan, moments)), may_compact and setup.sums.shows_single_sites
    pooled = summarise_rows(job, setup.loss, sites, plan, moments, may_compact, needs_matrices)
    return pooled if exact else replace(pooled, bounds_each_row=False)


def with_products_centred(setup: FitSetup, first: Restart, model: ModelSettings) -> Flow[Restart]:
    (pooled, start), plan = first, first.pooled.plan
    may_change = model.is_unpenalised and setup.job.method.steps == "auto" and setup.sums.sites().all_can(DesignGram)
    is_wanted = setup.job.data.formula and not pooled.matrices and plan.columns <= limits.MATRIX_WIDTH
    if not (may_change and is_wanted and (basis := centred_basis(plan, far_from_zero(setup.sites, plan.design)))):
        return first
    moments = yield from setup.sums.design_moments(setup.sites, centred := plan.model_copy(update={"basis": basis}))
    squares = moments.variance + moments.mean**2
    second, means = by_coordinate(plan, np.where(squares > 0, squares, 1.0)), by_coordinate(plan, moments.mean, 0.0)
    start = None if start is None or len(start) != plan.size else carried_over(start, plan, centred)
    return Restart(replace(pooled, plan=centred, second_moments=second, means=means), start)


def _scaled(setup: FitSetup, plan: Plan, moments: Moments) -> Flow[Plan]:
    if setup.job.model.standardize and setup.job.data.weights:
        centred = scaled(plan, moments, standardize=False)
        if (
            (known := pooled_products(setup.sites, centred, setup.job.data))
            and known.is_precise
            and not known.is_tilted
        ):
            sums = WeightedSums(in_basis(plan, known.gram[0]), in_basis(plan, known.gram.diagonal()))
            return centred.model_copy(update={"scale": weighted_scale(sums, plan)})
        if setup.sums.sites().all_can(WeightedMoments):
            sums = yield from setup.sums.sites_with_plan(centred).summed(WeightedMoments(), "setup")
            return centred.model_copy(update={"scale": weighted_scale(sums, plan)})
        setup.progress.note("standardize leaves out the weights, since a site runs an older version of Starfed")
    return scaled(plan, moments, setup.job.model.standardize)


def review_for(
    setup: FitSetup, pooled: PooledSummary, model: ModelSettings, products: PooledProducts | None = None
) -> DesignReview | None:
    if not (model.is_unpenalised and pooled.has_rows and pooled.matrices and setup.sums.sites().all_can(DesignGram)):
        return None
    plan, data = pooled.plan, setup.job.data
    order = order_in_r(plan.design, data.formula, plan.intercept)
    spreads = relative_spreads(setup.sites, plan.design)
    precise = products if products and products.is_precise else None
    return DesignReview(pooled, setup.loss, order, spreads, bool(data.weights), setup.sums.sites_with_plan, precise)
