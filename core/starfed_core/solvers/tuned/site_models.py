"""The search that RGEM's forms in waves share. The server keeps a quadratic model of each site's function,

    g(x) = sum of y_i + B_i (x - z_i)            y_i = grad f_i(z_i), which the agent returns as a difference
    x <- argmin of the summed model plus the penalty

and the forms differ in where B_i comes from. A stale reply does no harm, since it enters the model at its own z_i.
No theorem covers this; a step that raises F is taken back and shortened.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import QuadraticMetric
from starfed_core.maths.rounding import is_level, no_worse
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operation import Operation
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import Steps
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.tuned.waves import Waves

_PASSES_BETWEEN_VERDICTS = 64
_FORGIVEN_WAVES = 16
_SWAMPING = 1e4
_NEGLIGIBLE_ERROR = 1e-7
"""Against the largest of any site's model."""


class Report(NamedTuple):
    """A site's word on its function at a point. The gradient is in the site's own coordinates."""

    point: Vector
    value: float
    gradient: Vector
    hessian: PackedMatrix | None = None


Reports = dict[int, Report]


def reports_of(found: Totals) -> Reports:
    terms = found.by_site
    hessians: Sequence[PackedMatrix | None] = terms.hand_over_hessians() or [None] * len(terms.values)
    return {
        at: Report(found.point, *each)
        for at, each in enumerate(zip(terms.values, terms.gradients, hessians, strict=True))
    }


class SiteModels(ABC):
    overshoot: ClassVar[float]
    """A step has gone too far to learn from if F rose by this multiple of what its slope promised."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.ledger = problem, Ledger(problem.layout)
        self.reports: Reports = {}

    @abstractmethod
    def begin(self, x: Vector) -> Steps[Totals]:
        """Fill `reports` at the start."""

    @abstractmethod
    def ask(self, agent: int, x: Vector) -> Operation[Any]: ...

    @abstractmethod
    def times(self, agent: int, move: Vector) -> Vector:
        """By B_i."""

    @abstractmethod
    def metric(self) -> QuadraticMetric:
        """The sum of the B_i."""

    @abstractmethod
    def learn(self, fresh: Reports, overshot: bool) -> None:
        """Update the B_i. `overshot`: F came out far higher than before."""

    @abstractmethod
    def error(self, squared_move: float, share: float) -> float:
        """What extrapolating a site's gradient over a move of this squared length in B_i may add to the gap."""

    @abstractmethod
    def is_next_worth_judging(
        self, x: Vector, objective: float, gradient: Vector, decrement: float, error: float
    ) -> bool: ...

    @abstractmethod
    def evaluate(self, x: Vector) -> Flow[Totals]:
        """For a verdict."""

    @abstractmethod
    def judge(self, found: Totals) -> Flow[Verdict[Totals]]: ...

    def step(self, x: Vector, gradient: Vector, is_exact: bool) -> tuple[Vector, float]:
        """With the decrement. `is_exact`: no site's gradient is extrapolated."""
        fall, step = self.metric().decrease(self.problem.penalty, gradient, x)
        return step, 2 * fall

    def try_shortcut(self, x: Vector, objective: float, gradient: Vector) -> Steps[Totals]:
        """A verdict at some other point than the next, from exact figures at x."""
        yield from ()

    def should_wait(self, passes: int) -> bool:
        """Whether going on without late sites would only cost visits."""
        return False

    def base(self, agent: int) -> int:
        """0 asks for the whole gradient: a difference from one far out would round away the digits of one nearby."""
        far, near = (np.abs(each).max(initial=0) for each in (self.ledger.mirror[agent], self.reports[agent].gradient))
        return 0 if far > _SWAMPING * near else self.ledger.base[agent]

    def at(self, x: Vector, reports: Reports | None = None) -> tuple[float, Vector, Vector]:
        """F, the loss's gradient, and each site's error. All is exact if every report is at x."""
        problem, values, gradients, errors = self.problem, [], [], np.zeros(self.problem.agents)
        for agent, (point, value, gradient, _) in (reports or self.reports).items():
            if point is not x:
                pull = self.times(agent, move := problem.layout.restrict(agent, x - point))
                value, gradient = value + float((gradient + 0.5 * pull) @ move), gradient + pull
                errors[agent] = self.error(float(pull @ move), problem.pooled.shares[agent] or 1.0)
            values.append(value)
            gradients.append(gradient)
        return math.fsum(values) + problem.penalty.value(x), problem.layout.total(gradients), errors


def search_in_waves(models: SiteModels, x: Vector) -> Steps[Totals]:
    problem, waves = models.problem, Waves(models.problem.sites, models.ledger, models.ask)

    def wave(point: Vector, complete: bool, among: Sequence[int] | None = None) -> Flow[Reports]:
        arrivals = yield from waves.send(point, complete, among)
        mirror = models.ledger.mirror
        return {
            at: Report(asked, reply.value, mirror[at], getattr(reply, "hessian", None)) for at, asked, reply in arrivals
        }

    problem.progress.point, length = x.copy, 1.0
    recent: deque[float] = deque(maxlen=_FORGIVEN_WAVES)
    yield from models.begin(x)
    for passes in itertools.count(1):
        objective, gradient, errors = models.at(x)
        recent.append(objective + errors.sum())
        step, decrement = models.step(x, gradient, is_exact=not errors.any())
        if not np.isfinite(trial := x + length * step).all() or math.isnan(decrement):
            raise Overflow("a step is not finite")
        problem.progress.point = trial.copy
        is_near = models.is_next_worth_judging(x, objective, gradient, decrement, errors.sum())
        if not errors.any():
            yield from models.try_shortcut(x, objective, gradient)
        is_judged = is_near or passes % _PASSES_BETWEEN_VERDICTS == 0 or length < 1e-12
        try:
            if is_judged:  # a verdict's exact gradients serve as this step's too
                fresh = reports_of(found := (yield from models.evaluate(trial)))
            else:
                among = _worth_asking(models, trial) if errors.any() else None
                fresh = yield from wave(trial, length < 1 or models.should_wait(passes), among)
        except Overflow:
            problem.progress.point, length = x.copy, length / 10
            if length < 1e-30:
                raise
            continue
        is_better = _absorb(models, fresh, x, trial, slope=abs(float(gradient @ (trial - x))), ceiling=max(recent))
        if is_judged and (is_better or not is_near or length < 1e-3):
            verdict = yield from models.judge(found)
            yield verdict if is_better or verdict.ending is CERTIFIED else replace(verdict, ending=None)
        if is_better:
            x, length = trial, min(4 * length, 1.0)
            continue
        problem.progress.point, length = x.copy, length / (2 if length > 0.1 else 10)
        if errors.any():  # F at x was only modelled
            models.learn(fresh := (yield from wave(x, complete=True)), overshot=False)
            models.reports = fresh


def _absorb(models: SiteModels, fresh: Reports, x: Vector, trial: Vector, slope: float, ceiling: float) -> bool:
    """Learn from a wave and, if F is no higher at the trial than at x, move the models there. Where late sites
    leave F only modelled, it need only be under the ceiling."""
    old, reports, (modelled, _, errors) = models.reports, models.reports | fresh, models.at(x)
    risen, limit = models.at(trial, reports)[0], modelled + errors.sum() + models.overshoot * slope
    models.learn(fresh, overshot=not (risen <= limit or is_level(risen, limit)))
    reports = old | fresh  # without the matrices, which the models now hold
    (before, old_gradient, _), (after, new_gradient, _) = models.at(x), models.at(trial, reports)
    if all(report.point is trial for report in reports.values()) and all(each.point is x for each in old.values()):
        by_slopes = 0.5 * (old_gradient + new_gradient) @ (trial - x) + models.problem.penalty.change(x, trial - x)
        is_better = by_slopes <= 0 if is_level(after, before) else after < before
    else:
        is_better = no_worse(after, ceiling)
    if is_better:
        models.reports = reports
    return bool(is_better)


def _worth_asking(models: SiteModels, trial: Vector) -> list[int]:
    """While some sites are late: those whose model is among the largest errors. Asking another would gain little,
    and might make it late too."""
    errors = models.at(trial)[2]
    return list(np.flatnonzero(errors >= _NEGLIGIBLE_ERROR * errors.max()).tolist())
