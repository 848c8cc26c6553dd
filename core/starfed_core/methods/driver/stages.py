"""Runs a paper's recurrence, with its theorem's constants or with constants measured stage by stage."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from starfed_core.base.arrays import Vector, pack, unpack
from starfed_core.base.errors import Overflow
from starfed_core.certificate.stall import Watch, no_worse
from starfed_core.certificate.verdict import STALLED, Verdict, examine, judge
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric, DiagonalMetric, EntropyMetric, Metric, cholesky
from starfed_core.problems.finite_sum import Problem
from starfed_core.problems.totals import Totals, gather_totals
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.derivatives import Batch, Lipschitz
from starfed_core.protocol.operations.tracking import Track
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.runtime.outcome import Ending

STREAM_ENDED = Ending("incomplete", "the horizon was reached; a stream has no exact gradient, so no certificate")


@dataclass
class Stage:
    """Constants for one run of a recurrence, in sum form: F = sum of f_i, and `lipschitz[i]` belongs to f_i."""

    problem: Problem
    start: Vector
    metric: Metric
    penalty: Penalty
    lipschitz: Vector
    convexities: Vector
    mu: float
    """All the strong convexity that the steps may count on, including the next two."""
    perturbation: float = 0.0
    """The weight of an added distance to `start`."""
    data_mu: float = 0.0
    """The part that lies in the f_i, where the prox step does not see it."""
    anchor: Totals | None = None
    paper: bool = True
    whole_lipschitz: float = math.inf

    def __post_init__(self) -> None:
        self.lipschitz = np.maximum(self.lipschitz, 1e-6 * self.lipschitz.mean() or 1e-12)

    @property
    def smoothness(self) -> float:
        """A constant for the whole sum. In the metric of the summed Hessian that is 1, times any damping."""
        return min(float(self.lipschitz.sum()), self.whole_lipschitz)

    def prox(self, gradient: Vector, centre: Vector, eta: float) -> Vector:
        if self.perturbation:
            centre = self.metric.blend(centre, self.start, self.perturbation / (eta + self.perturbation))
        return self.metric.step(self.penalty, gradient, centre, eta + self.perturbation + self.data_mu)

    def exact(self) -> Flow[Totals]:
        """Every agent's gradient at the start."""
        if self.anchor is None:
            self.anchor = yield from gather_totals(self.problem, self.start, curvature=False)
        return self.anchor

    def first_point(self, ledger: Ledger, agent: int) -> Vector | None:
        """Where an agent's own point starts, if this is its first turn of the stage."""
        return None if ledger.base[agent] else self.start

    def track(self, ledger: Ledger, agent: int, x: Vector, tau: float | None, batch: Batch | None = None) -> Track:
        start = self.first_point(ledger, agent)
        return Track(x, self.problem.smoothing, start, tau, batch=batch, base=ledger.base[agent])

    def draw(self, count: int, probabilities: Vector | None = None) -> list[int]:
        """Independent draws for the theorems; otherwise uniform turns come as shuffles, which converge faster."""
        if self.paper or probabilities is not None:
            return self.problem.drawn(count, probabilities)
        passes = range(math.ceil(count / self.problem.agents))
        return [agent for _ in passes for agent in self.problem.shuffled()][:count]


class Iteration(ABC):
    """The server half of a method."""

    needs_strong_convexity: ClassVar[bool] = True
    splits_convexity: ClassVar[bool] = False
    """It moves the f_i's own strong convexity into the prox step."""
    tunes_itself: ClassVar[bool] = True
    """False for baselines, which run as published."""
    rate: float = 1.0
    """The logarithm of the factor by which a sweep shrinks the error, by the method's theorem."""
    noisy = False
    """Gradients are still sampled, so a certificate would be wasted."""
    exhausted = False

    def __init__(self, stage: Stage) -> None:
        self.stage, self.problem = stage, stage.problem
        self.x = stage.start

    @property
    def output(self) -> Vector:
        return self.x

    @abstractmethod
    def sweep(self) -> Flow[None]:
        """About a pass of work."""


def solve_in_stages(kind: type[Iteration], problem: Problem, start: Vector) -> Flow[Verdict]:
    if problem.method.steps == "paper" or problem.method.geometry == "entropy" or not kind.tunes_itself:
        return _with_theorem(kind, problem, start)
    return _self_tuned(kind, problem, start)


def gather_constants(problem: Problem, x: Vector, metric: Vector | None = None) -> Flow[tuple[Vector, Vector]]:
    """Each site's Lipschitz constant and strong convexity: everywhere, or at x in a diagonal metric.
    A method that needs only sums gets them as those of one site."""
    operation = Lipschitz(x, problem.smoothing, metric)
    phase: Phase = "setup" if metric is None else "training"
    if problem.sites.shows_single_sites:
        replies = yield from problem.sites.each(operation, phase)
    else:
        replies = [(yield from problem.sites.summed(operation, phase))]
    return np.array([reply.lipschitz for reply in replies]), np.array([reply.convexity or 0.0 for reply in replies])


def _advance(iteration: Iteration, sweeps: float) -> Flow[None]:
    problem = iteration.problem
    problem.progress.point = lambda: iteration.output
    is_stream, done = problem.pooled.kind == "stream", 0
    while (not iteration.exhausted) if is_stream else (done < sweeps or iteration.noisy):
        yield from iteration.sweep()
        done += 1


def _check(iteration: Iteration) -> Flow[Verdict]:
    verdict = yield from examine(iteration.problem, iteration.output.copy())
    if iteration.problem.pooled.kind == "stream":
        verdict.ending = STREAM_ENDED
    return verdict


def _with_theorem(kind: type[Iteration], problem: Problem, start: Vector) -> Flow[Verdict]:
    lipschitz, convexities = yield from gather_constants(problem, start)
    penalty, entropy = problem.penalty, problem.method.geometry == "entropy"
    metric = EntropyMetric(penalty.penalised) if entropy else DiagonalMetric(np.ones(problem.size))
    convexities = convexities * kind.splits_convexity
    data_mu = problem.method.strong_convexity or 0.0
    mu = penalty.strong_convexity + convexities.sum() + data_mu
    # Without restarts the rate is sublinear, so "auto" takes the perturbed stages even where it need not.
    if mu or not (kind.needs_strong_convexity or (entropy and problem.method.steps == "auto")):
        stage = Stage(problem, start, metric, penalty, lipschitz, convexities, mu, data_mu=data_mu)
        return (yield from _until_certified(kind(stage)))
    problem.progress.note(
        "a linear rate needs every coefficient strongly penalised, which an intercept or l2 = 0 rules out; the method "
        "ran on perturbed problems, each centred on the last one's answer, and the certificate is for the true one"
    )
    perturbation, watch, last = 1e-2 * lipschitz.sum(), Watch(), None
    while True:
        anchor = last.totals if last else None
        stage = Stage(problem, start, metric, penalty, lipschitz, convexities, perturbation, perturbation, 0.0, anchor)
        iteration = kind(stage)
        yield from _advance(iteration, 6 / iteration.rate)
        verdict = yield from _check(iteration)
        if watch.settle(verdict):
            return verdict
        if last and verdict.gap > 0.1 * last.gap:
            perturbation /= 3
        start, last = verdict.point, verdict


def _until_certified(iteration: Iteration) -> Flow[Verdict]:
    """Run without a restart. Certificates come at doubling intervals, or sooner where the last two point to the end."""
    watch, done, interval, gap = Watch(), 0, 16, math.inf
    while True:
        yield from _advance(iteration, interval)
        verdict = yield from _check(iteration)
        if watch.settle(verdict):
            return verdict
        done, needed = done + interval, math.inf
        if verdict.gap < gap < math.inf and verdict.gap > 0:
            target = 1e-2 * iteration.problem.tolerance
            needed = interval * math.log(verdict.gap / target) / math.log(gap / verdict.gap)
        if watch.is_improving:
            interval = math.ceil(max(min(needed, done), 2))
        gap = verdict.gap


def _self_tuned(kind: type[Iteration], problem: Problem, start: Vector) -> Flow[Verdict]:
    """Restart from each certificate in the metric measured there. A stage that raises F is undone and tried again
    with shorter steps; one that gains little is followed by a longer one."""
    tuning, watch = problem.progress.tuning, Watch(allowed=30)
    best = yield from judge(problem, (yield from gather_totals(problem, start)))
    damping, sweeps = 1.0, 3.0
    mu = tuning.get("mu", 0.5 if problem.pooled.matrices else 0.05)
    while best.ending is None:
        metric, lipschitz = yield from _measure(problem, best.totals, damping)
        zeros = np.zeros(problem.agents)
        stage = Stage(problem, best.point, metric, problem.penalty, damping * lipschitz, zeros, mu)
        stage.data_mu, stage.anchor, stage.paper = mu, best.totals, False
        if problem.pooled.matrices:
            stage.whole_lipschitz = damping
        iteration = kind(stage)
        try:
            yield from _advance(iteration, sweeps)
            verdict = yield from _check(iteration)
        except Overflow:
            verdict = None
        if verdict and (verdict.ending or no_worse(verdict.objective, best.objective)):
            if verdict.gap > 0.1 * best.gap:
                sweeps = min(1.5 * sweeps, max(6 / iteration.rate, 3))
            if isinstance(metric, DiagonalMetric):
                seen = 0.5 * _curvature_between(problem, best.totals, verdict.totals, metric)
                mu = tuning["mu"] = min(max(seen, mu / 4), 2 * mu, 0.5)
            best, damping = verdict, max(damping / 2, 1.0)
        else:
            problem.progress.point = best.point.copy
            damping *= 4
        if best.ending is None and watch.stalled(best.objective, best.gap):
            best.ending = STALLED
    return best


def _curvature_between(problem: Problem, first: Totals, second: Totals, metric: DiagonalMetric) -> float:
    """F's curvature along the move between two certificates, which the slowest directions come to dominate."""
    move = second.point - first.point
    change = second.gradient - first.gradient + problem.penalty.l2 * move
    return float(change @ move) / (float(move @ metric.times(move)) or 1.0)


def _measure(problem: Problem, anchor: Totals, damping: float) -> Flow[tuple[Metric, Vector]]:
    """The metric at the anchor, and each agent's top curvature in it."""
    extra = problem.penalty.l2 + (1e-4 * (damping - 1)) * problem.units
    if anchor.hessian is None:
        assert anchor.diagonal is not None
        weights = anchor.diagonal + extra + 1e-6 * problem.units
        lipschitz, _ = yield from gather_constants(problem, anchor.point, weights)
        return DiagonalMetric(weights), lipschitz
    metric = DenseMetric(anchor.hessian + np.diag(extra), ridge=1e-11, units=problem.units)
    hessians = anchor.terms.hessians if anchor.terms else [pack(anchor.hessian)]
    inverse = solve_triangular(cholesky(metric.matrix), np.eye(problem.size), lower=True)
    tops = [np.linalg.eigvalsh(inverse @ unpack(part, problem.size) @ inverse.T)[-1] for part in hessians]
    return metric, np.array(tops)
