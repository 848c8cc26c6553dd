"""Set-up for data split by rows: from the sites' descriptions to a plan and a problem."""

import math
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import InputError, listing
from starfed_core.design.curvature_choice import allows_matrices, expected_entries, use_matrices
from starfed_core.design.harmonise import (
    Site,
    agree_on_classes,
    agree_on_design,
    check_size,
    common_kind,
    holds_proportions,
    unite_classes,
)
from starfed_core.design.rows_in_use import absent_words
from starfed_core.job.formula import parse_formula
from starfed_core.job.tables import Job
from starfed_core.maths.loss import LabelSummary, Loss
from starfed_core.protocol.coordinates import by_column, by_coordinate
from starfed_core.protocol.documents import Design, Plan
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.design_sums import WeightedSums


@dataclass(frozen=True)
class PooledSummary:
    """What the summed statistics say about the problem, by coordinate of the fit."""

    plan: Plan
    layout: Layout
    kind: str
    matrices: bool
    """Whether agents are asked for curvature matrices."""
    second_moments: Vector
    density: Vector
    shares: Vector
    rows: list[int] = field(default_factory=list)
    label_spread: float = 1.0
    means: Vector | float = 0.0
    allows_matrices: bool = False
    """Whether they may be asked for part of one."""
    bounds_each_row: bool = True
    """Whether `second_moments` count all rows alike."""
    reference_curvature: Matrix | None = None
    """By column: what a loss of curvature is measured against, if not the curvature at zero."""
    gram: Matrix | None = None
    """By column and by the rows' shares of all weight, where set-up has learnt it."""
    is_convex: bool = True
    """As the authors of the sites' own functions declare."""
    lacks_lipschitz: bool = False
    start: Vector | None = None
    """The job's own."""

    @property
    def is_wide(self) -> bool:
        return self.has_rows and sum(self.rows) < self.layout.size

    @property
    def has_rows(self) -> bool:
        return self.kind in ("table", "sparse")


def asks_for_intercept(job: Job) -> bool:
    return job.model.intercept and (not job.data.formula or parse_formula(job.data.formula).intercept)


def draft_plan(job: Job, loss: Loss, sites: list[Site]) -> tuple[Plan, Moments | None]:
    """A plan without its scaling."""
    model, descriptions = job.model, [site.description for site in sites]
    weight = sum(description.weight for description in descriptions)
    if weight <= 0:
        dropped = sum(description.dropped for description in descriptions)
        empty = dict.fromkeys(name for description in descriptions for name in description.empty_columns)
        hint = f"; {listing(empty)} is empty at a site, and could go in data.exclude" if empty and dropped else ""
        cause = "missing values" + f" or a weight of 0 in {job.data.weights!r}" * bool(job.data.weights)
        if unselected := sum(description.unselected for description in descriptions):
            hint += "; ".join(["", f"data.where leaves out {unselected:,} more", *absent_words(sites, job.data)])
        if not (dropped or unselected or any(description.hides_dropped for description in descriptions)):
            raise InputError("no site has a usable row: their files have no rows below the header, or all are held out")
        raise InputError(f"no site has a usable row: {dropped:,} rows were dropped for {cause}{hint}")
    intercept, labels = asks_for_intercept(job) and not loss.ignores_shifts, _summarise_labels(sites)
    design, moments = agree_on_design(sites, job.data, intercept or loss.ignores_shifts)
    classes = agree_on_classes(sites, job.data, loss) if loss.has_classes else []
    if not classes and not labels.spread:
        raise InputError(f"the label {job.data.label_name or ''!r} has only one value over all sites")
    is_penalised = model.constraint != "none" or any(each.l1 or each.l2 for each in job.models())
    outputs = loss.outputs(len(classes), is_penalised)
    start = loss.start(labels, may_center=intercept and job.method.steps == "auto")
    check_size((intercept + design.width) * outputs)
    if not intercept + design.width:
        hint = "; any Cox fit reports the log likelihood with no terms" * bool(job.data.roles.times)
        raise InputError(f"the model has no feature and no intercept{hint}")
    plan = Plan(
        design=design,
        intercept=intercept,
        classes=classes,
        has_proportions=bool(classes)
        and holds_proportions(sites, list(unite_classes(sites, False).levels or ()), job.data, loss),
        outputs=outputs,
        blocks=loss.blocks(len(classes)),
        total_weight=weight,
        agents=len(sites),
        start_intercept=start.intercept if intercept else 0.0,
        label_center=start.label_center,
    )
    return plan, moments


def _summarise_labels(sites: list[Site]) -> LabelSummary:
    total = Moments.empty(1)
    for site in sites:
        own = site.description
        total += Moments(own.weight, np.array([own.label_mean]), np.array([own.label_squares]), np.zeros(1))
    spread = math.sqrt(max(total.squares[0], 0) / total.rows)
    return LabelSummary(float(total.mean[0]), spread, total.rows, sum(site.description.exposure for site in sites))


def scaled(plan: Plan, moments: Moments, standardize: bool) -> Plan:
    """Centre the columns that are dense anyway; with an intercept that changes nothing but the rounding."""
    if plan.design.indices:
        dense = moments.nonzero == moments.rows
    else:
        is_numeric = [all(factor.levels is None for factor in term) for term in plan.design.terms]
        dense = np.repeat(np.array(is_numeric, dtype=bool), np.array(plan.design.term_widths, dtype=int))
    if not np.isfinite(moments.squares).all():
        raise InputError("a column's values are too large to square; rescale it")
    center = np.where(dense, moments.mean, 0.0) if plan.intercept and dense.any() else None
    scale = np.sqrt(np.where(moments.variance > 0, moments.variance, 1.0)) if standardize else None
    update = {"center": center, "scale": scale}
    return plan.model_copy(update={key: part.tolist() for key, part in update.items() if part is not None})


def weighted_scale(sums: WeightedSums, plan: Plan) -> list[float]:
    """The weighted standard deviations, from the sums over a plan that is centred and not scaled."""
    means, squares = (by_column(plan, each)[int(plan.intercept) :, 0] for each in (sums.values, sums.squares))
    variance = squares - means**2
    return list(np.sqrt(np.where(variance > 1e-14 * squares, variance, 1.0)).tolist())


def summarise_rows(
    job: Job, loss: Loss, sites: list[Site], plan: Plan, moments: Moments, may_compact: bool, needs_matrices: bool
) -> PooledSummary:
    """The plan has its scaling."""
    matrices = use_matrices(job, sites, plan.size, needs_matrices, expected_entries(plan, moments))
    supports = None
    if plan.design.indices and may_compact and not matrices and plan.size == plan.columns:
        lead, first = np.arange(int(plan.intercept)), plan.design.indices[0]
        plan = plan.model_copy(update={"compact": True})
        supports = [np.concatenate([lead, site.support - first + plan.intercept]) for site in sites]
    # A hazard does not change when a column is shifted, so sites centre their own.
    center = moments.mean if loss.ignores_shifts else np.array(plan.center or 0.0)
    shift, squared_scale = moments.mean - center, np.square(plan.scale or 1.0)
    unscaled = moments.variance + shift**2
    second = unscaled / squared_scale
    return PooledSummary(
        plan,
        Layout(len(sites), plan.size, supports),
        common_kind(sites),
        matrices,
        second_moments=by_coordinate(plan, np.where(second > 0, second, 1.0)),
        density=by_coordinate(plan, np.maximum(moments.nonzero, 1) / moments.rows),
        shares=np.array([site.description.weight for site in sites]) / plan.total_weight,
        rows=[site.description.rows for site in sites],
        label_spread=_summarise_labels(sites).spread,
        means=by_coordinate(plan, (moments.mean - center) / np.array(plan.scale or 1.0), further=0.0),
        allows_matrices=allows_matrices(job, sites),
    )


def summarise_functions(
    job: Job, sites: list[Site], needs_matrices: bool, target: Vector | None = None
) -> PooledSummary:
    """For agents that hold a function and not rows: their own, or the dual of their block."""
    size = sites[0].description.width if target is None else len(target)
    for site in sites:
        if site.description.width != size:
            raise InputError(f"site {site.name!r} works on vectors of length {site.description.width}, not {size}")
    share = None if target is None else (target / len(sites)).tolist()
    plan = Plan(design=Design(indices=(0, size)), agents=len(sites), target=share)
    is_convex, start = are_convex(sites), job.method.start_at
    if start and len(start) != size:
        raise InputError(f"the starting point has {len(start):,} numbers, and the sites' functions take {size:,}")
    matrices, ones = is_convex and use_matrices(job, sites, size, needs_matrices), np.ones(size)
    return PooledSummary(
        plan,
        Layout(len(sites), size),
        common_kind(sites),
        matrices,
        second_moments=ones,
        density=ones,
        shares=np.full(len(sites), 1 / len(sites)),
        is_convex=is_convex,
        lacks_lipschitz=any(site.description.lacks_lipschitz for site in sites),
        start=np.array(start) if start else None,
    )


def are_convex(sites: list[Site]) -> bool:
    return all(site.description.kind != "nonconvex" for site in sites)
