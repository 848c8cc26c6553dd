"""Exact sums over all sites at one point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, cast

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage, Overflow
from starfed_core.base.version import CURRENT
from starfed_core.maths.curvature_floor import floor_matrix
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.operations.derivatives import Gradient
from starfed_core.protocol.operations.evaluating import Evaluate, EvaluateOnSet, Evaluation
from starfed_core.protocol.operations.floors import EvaluateWithFloor, EvaluationWithFloor
from starfed_core.protocol.operations.reports import ExactLoss, ExtremeRows, InferenceSums
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.null_curve import intercepts_about, with_best_null

_FEW_NUMBERS = 2**21
_HARDLY = 1e-7
"""Of F. The natural start may be the answer, and a guess at it is then a little worse."""


@dataclass(frozen=True)
class BySite:
    """The terms of the sums, each in its site's coordinates."""

    values: Vector
    gradients: list[Vector]
    hessians: list[PackedMatrix]
    """Empty where none were gathered."""
    weights: Vector
    """The objective's derivative in each site's value."""

    def hand_over_hessians(self) -> list[PackedMatrix]:
        """Give up the matrices if they are large: at 10,000 sites two sets would not fit."""
        hessians = list(self.hessians)
        if sum(each.size**2 for each in hessians) > _FEW_NUMBERS:
            self.hessians.clear()
        return hessians


@dataclass(frozen=True)
class WorkingSet:
    """Some coordinates, outside which the point is 0, and the Hessian on them."""

    chosen: Mask
    hessian: Matrix


@dataclass(frozen=True)
class Totals:
    point: Vector
    objective: float
    """With the penalty, which the derivatives leave out."""
    gradient: Vector
    hessian: Matrix | None
    diagonal: Vector | None
    extreme_rows: ExtremeRows | None
    exact_loss: ExactLoss | None
    inference: InferenceSums | None
    terms: BySite | None
    working_set: WorkingSet | None = None
    is_rounded: bool = field(default=False, kw_only=True)
    """The Hessian only steers."""
    coupling: Vector | None = field(default=None, kw_only=True)
    """The Hessian's row for the one intercept."""
    floor: Matrix | None = field(default=None, kw_only=True)
    """It lies below the Hessian."""

    @property
    def by_site(self) -> BySite:
        assert self.terms is not None, "the method declared that it needs only sums over all sites"
        return self.terms


def gather_gradient(problem: Problem, x: Vector) -> Flow[Vector]:
    return (yield from problem.sites.summed(Gradient(x, problem.smoothing))).gradient


def gather_totals(
    problem: Problem,
    x: Vector,
    curvature: bool = True,
    phase: Phase = "training",
    inference: bool = False,
    diagonal_only: bool = False,
    most_error: float | None = None,
    beside: Literal["coupling", "floor"] | None = None,
) -> Flow[Totals]:
    """Value and gradient at x. `curvature` adds the Hessian where the problem uses matrices, else its diagonal.
    `most_error` lets the sites round it, and `beside` names what else to gather with a diagonal."""
    gathered, matrices = problem.gathered, problem.pooled.matrices and not diagonal_only
    if (known := gathered.at_hand) is not None:
        gathered.at_hand = None
        if known.point is x and known.hessian is not None and (known.terms is None or known.terms.hessians):
            return cast(Totals, known)
    is_guess = x is gathered.guess
    inference |= is_guess and problem.is_quadratic
    is_vouched_for = problem.pooled.kind == "function" and problem.pooled.is_convex
    operation = Evaluate(
        x,
        problem.smoothing,
        with_hessian=curvature and matrices and gathered.constant_hessians is None,
        with_diagonal=curvature and not matrices,
        with_inference=inference and problem.wants_inference,
        counts_samples=problem.counts_samples,
        origin=None if gathered.references else problem.origin,
        start=None if gathered.references else problem.natural_start,
        null_intercepts=intercepts_about(problem.null_guess) if inference and problem.wants_inference else None,
        most_error=most_error,
        tests_convexity=is_vouched_for and (curvature or not gathered.references) and _may_ask_for_more(problem),
    )
    if beside:
        direction = np.zeros(problem.size)
        direction[np.flatnonzero(~problem.penalty.penalised)[:1]] = 1  # the intercept, or the first of several
        operation = EvaluateWithFloor(**vars(operation), direction=direction, by_coefficient=beside == "floor")
    if problem.sites.shows_single_sites or beside:  # no method sees the floors, and secure sums give only their total
        replies, sums = yield from _each_and_summed(replace(problem.sites, shows_single_sites=True), operation, phase)
    else:
        replies = [sums := (yield from problem.sites.summed(operation, phase))]
    if sums.inference and sums.null_curve is not None:
        sums = replace(sums, inference=with_best_null(sums.inference, sums.null_curve))
    if gathered.references is None:
        at_origin = _loss(problem, [reply.value_at_origin for reply in replies]) + problem.penalty.value(problem.origin)
        at_start = _loss(problem, [reply.value_at_start for reply in replies])
        gathered.references = (at_origin, at_start + problem.penalty.value(problem.natural_start))
    hessians = gathered.constant_hessians or [reply.hessian for reply in replies if reply.hessian is not None]
    if problem.is_quadratic and hessians:
        gathered.constant_hessians = hessians
    found = _combined(problem, x, replies, sums, hessians)
    found = replace(found, is_rounded=True) if hessians and most_error is not None else found
    if isinstance(operation, EvaluateWithFloor):
        found = _with_floor(problem, found, operation, replies)
    if not math.isfinite(found.objective):
        raise Overflow("the objective is not finite")
    if is_vouched_for:
        gathered.tangents.record(x, sums.value, sums.gradient, any(reply.concave_sites for reply in replies))
    is_worse = found.objective > gathered.references[1] + _HARDLY * abs(gathered.references[1])
    if is_guess and is_worse and not problem.is_quadratic:
        raise Overflow("the guess is worse than the natural start")
    gathered.guess = None
    return found


def _with_floor(problem: Problem, found: Totals, asked: EvaluateWithFloor, replies: list[Evaluation]) -> Totals:
    floors = [reply for reply in replies if isinstance(reply, EvaluationWithFloor)]
    if len(floors) < len(replies):  # an agent has come back as an older version
        return found
    layout = problem.layout
    if not asked.by_coefficient:
        return replace(found, coupling=layout.total([each.product for each in floors]))
    products = [layout.expand(at, each.product) for at, each in enumerate(floors)]
    diagonals = [layout.expand(at, cast(Vector, each.diagonal)) for at, each in enumerate(floors)]
    least = layout.total([cast(Vector, each.least) for each in floors])
    return replace(found, floor=floor_matrix(asked.direction, products, diagonals, least))


def _may_ask_for_more(problem: Problem) -> bool:
    """An older agent leaves out a part that it does not know, and the masks of a secure sum would then not cancel."""
    return problem.sees_replies or problem.sites.shared_setup.versions.oldest_edition >= CURRENT


def gather_on_set(problem: Problem, x: Vector, chosen: Mask, phase: Phase) -> Flow[Totals]:
    """`gather_totals` for a plain sum, with the Hessian's diagonal and its part on the chosen coordinates."""
    layout, position = problem.layout, np.cumsum(chosen) - 1
    hessian, agents = np.zeros((position[-1] + 1,) * 2), iter(range(problem.agents))

    def own(agent: int) -> Indices:
        return position[layout.where(agent)][chosen[layout.where(agent)]]

    def check(agent: int, reply: Evaluation) -> None:
        if reply.set_hessian is None or reply.set_hessian.size != len(own(agent)):
            raise BadMessage("it lacks the curvature on the working set")

    def add(reply: Evaluation) -> Evaluation:
        assert reply.set_hessian is not None
        hessian[np.ix_(at := own(next(agents)), at)] += reply.set_hessian.dense()
        return replace(reply, set_hessian=None)

    operation = EvaluateOnSet(x, problem.smoothing, with_diagonal=True, chosen=chosen.astype(float))
    replies = yield from problem.sites.each_in_order(operation, add, phase, check)
    found = _combined(problem, x, replies, Evaluation.add(replies, layout), [])
    return replace(found, working_set=WorkingSet(chosen, hessian))


def _each_and_summed(sites: Sites, operation: Evaluate, phase: Phase) -> Flow[tuple[list[Evaluation], Evaluation]]:
    """The matrices for inference are added up as they come, so that they take no room beside the Hessians."""
    inference: InferenceSums | None = None

    def read(reply: Evaluation) -> Evaluation:
        nonlocal inference
        if reply.inference is None:
            return reply
        inference = InferenceSums.add([inference, reply.inference], sites.layout) if inference else reply.inference
        return replace(reply, inference=None)

    replies = yield from sites.each_in_order(operation, read, phase)
    sums = Evaluation.add([replace(reply, hessian=None) for reply in replies], sites.layout)
    return replies, replace(sums, inference=inference)


def _loss(problem: Problem, values: list[float | None]) -> float:
    return problem.combine(np.array(values))[0]


def _combined(
    problem: Problem, x: Vector, replies: list[Evaluation], sums: Evaluation, hessians: list[PackedMatrix]
) -> Totals:
    values, gradients = np.array([reply.value for reply in replies]), [reply.gradient for reply in replies]
    loss, weights = problem.combine(values)
    gradient, diagonal, layout = sums.gradient, sums.diagonal, problem.layout

    def weighted(parts: Sequence[Vector | None]) -> list[Vector]:
        return [weight * part for weight, part in zip(weights, parts, strict=True) if part is not None]

    if problem.objective.is_sum:
        hessian = PackedMatrix.total(hessians).dense() if hessians else None
    else:
        gradient, hessian = layout.total(weighted(gradients)), None
        if diagonal is not None:
            diagonal = layout.total(weighted([reply.diagonal for reply in replies]))
        if hessians:
            coupling = problem.objective.coupling(gradients, weights, problem.pooled.shares)
            hessian = PackedMatrix.total(hessians, weights).dense() + coupling
    terms = BySite(values, gradients, list(hessians), weights) if problem.sites.shows_single_sites else None
    diagonal = diagonal if hessian is None else hessian.diagonal()
    objective = loss + problem.penalty.value(x)
    return Totals(x, objective, gradient, hessian, diagonal, sums.extreme_rows, sums.exact_loss, sums.inference, terms)
