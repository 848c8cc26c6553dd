"""The evidence for a certificate, where the objective is a sum over sites."""

from dataclasses import replace
from functools import partial

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.certificate.gap import LocalModel
from starfed_core.certificate.probe import ProbeSpace
from starfed_core.certificate.separation import RowFacts
from starfed_core.certificate.verdict import Evidence, Verdict, judge
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.protocol.operations.derivatives import HessianVector
from starfed_core.protocol.operations.reports import ExtremeRows
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import CERTIFIED


def examine(problem: Problem, x: Vector) -> Flow[Verdict[Totals]]:
    return (yield from judge_totals(problem, (yield from gather_totals(problem, x, phase="certificate"))))


def judge_totals(problem: Problem, found: Totals) -> Flow[Verdict[Totals]]:
    penalty, references = problem.penalty, problem.gathered.references
    assert references is not None
    has_kink = isinstance(problem.family, Nonsmooth)
    model = LocalModel(penalty, found.point, found.gradient, found.hessian, found.diagonal, problem.units, has_kink)
    rows = _row_facts(problem, found) if problem.can_separate else None
    evidence = Evidence(found, references, model, rows, is_convex=not penalty.folded, is_exact=not problem.is_stream)
    return judge(evidence, problem.tolerance, problem.progress)


def judge_unsmoothed(problem: Problem, smoothed: Verdict[Totals]) -> tuple[Verdict[Totals], float]:
    """From the verdict on a smoothed loss: that on the exact loss, and the part of its gap that smoothing causes."""
    exact = smoothed.totals.exact_loss
    assert exact is not None
    slack, objective = exact.slack / smoothed.scale, exact.value + problem.penalty.value(smoothed.point)
    gap = problem.progress.gap = smoothed.gap + slack
    problem.progress.objective, ending = objective, CERTIFIED if gap <= problem.tolerance else None
    return Verdict(replace(smoothed.totals, objective=objective), gap, smoothed.scale, "duality gap", ending), slack


def _row_facts(problem: Problem, found: Totals) -> RowFacts:
    # Sites that do not say are taken to have every kind of row.
    extremes, pooled = found.extreme_rows or ExtremeRows(1.0, 1.0), problem.pooled
    return RowFacts(
        sum(pooled.rows),
        bool(extremes.misfitted),
        extremes.least_curvature,
        family_of(problem.model).typical_curvature(pooled.label_spread),
        partial(_gram, problem),
        partial(_Coefficients, problem, found.point),
        problem.gathered.probes,
    )


def _gram(problem: Problem) -> Flow[Matrix]:
    if problem.gathered.gram is None:
        problem.gathered.gram = (yield from gather_totals(problem, np.zeros(problem.size), phase="certificate")).hessian
    assert problem.gathered.gram is not None
    return problem.gathered.gram


class _Coefficients(ProbeSpace):
    """The coefficients that no bound or kink holds. Each product with the Hessian costs a pass."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self._problem, self._x, self._free = problem, x, problem.penalty.free_coordinates(x)
        self.dimension, self.most_products = len(x), 4 * len(x) + 20

    def random_side(self) -> Flow[Vector]:
        problem = self._problem
        probe = self._free * problem.rng.standard_normal(self.dimension) / np.sqrt(problem.units)
        return self._times(problem.natural_start, probe)

    def precondition(self, residual: Vector) -> Flow[Vector]:
        return at_once(residual / self._problem.units)

    def hessian_times(self, direction: Vector) -> Flow[Vector]:
        return self._times(self._x, direction)

    def squared_length(self, direction: Vector) -> float:
        return float(direction**2 @ self._problem.units)

    def _times(self, x: Vector, direction: Vector) -> Flow[Vector]:
        summed = yield from self._problem.sites.summed(
            HessianVector(x, self._problem.smoothing, direction), "certificate"
        )
        return self._free * summed.product
