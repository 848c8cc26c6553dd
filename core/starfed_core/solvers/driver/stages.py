"""Runs a paper's recurrence, with its theorem's constants or with constants measured stage by stage."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

import numpy as np
from scipy.linalg import solve_triangular

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.maths.prox import DenseMetric, DiagonalMetric, EntropyMetric, Metric, cholesky
from starfed_core.maths.rounding import no_worse
from starfed_core.protocol.operations.derivatives import Lipschitz
from starfed_core.runtime.flow import Flow, Phase
from starfed_core.solvers.certificate.by_rows import examine, judge_totals
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import PAPER_STEPS, SumSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals

MEASURED_STEPS = "steps from the measured curvature"
_FIRST_SWEEPS, _MOST_SWEEPS = 16, 128
"""Between two verdicts."""


class StagedSolver(SumSolver):
    """A method that is one recurrence, run in stages."""

    needs_strong_convexity: ClassVar[bool] = True
    splits_convexity: ClassVar[bool] = False
    """It moves the f_i's own strong convexity into the prox step."""
    tunes_itself: ClassVar[bool] = True
    """False for baselines, whose steps are the published ones on scaled columns."""

    @abstractmethod
    def iteration(self, stage: Stage) -> Iteration: ...

    @property
    def uses_entropy(self) -> bool:
        return False

    @property
    def loss_convexity(self) -> float:
        """Strong convexity of the loss itself, where the user vouches for some."""
        return 0.0

    def can_scale(self, problem: Problem) -> bool:
        return True

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        if problem.follows_paper or self.uses_entropy:
            return Search(PAPER_STEPS, _with_theorem(self, problem, start))
        if not self.tunes_itself and problem.pooled.lacks_lipschitz:
            return Search(MEASURED_STEPS, with_measured_constants(problem, start, self.iteration))
        if not self.tunes_itself:
            return Search("scaled columns", _with_scaled_columns(self, problem, start))
        return Search("self-tuned stages", _self_tuned(self, problem, start), stall_limit=30)


class MirrorSolver(StagedSolver):
    """One whose prox step may measure distance by relative entropy."""

    geometry: Literal["euclidean", "entropy"] = "euclidean"

    @property
    def uses_entropy(self) -> bool:
        return self.geometry == "entropy"

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        if self.uses_entropy and math.isinf(loss.curvature_bound):
            yield f'{loss.title} has no global Lipschitz constant, which geometry = "entropy" needs'
        if self.uses_entropy and (
            job.model.constraint != "simplex" or any(each.l1 or each.l2 for each in job.models())
        ):
            yield 'geometry = "entropy" needs constraint = "simplex" and no l1 or l2 penalty'


def gather_constants(
    problem: Problem, x: Vector, metric: Vector | None = None, everywhere: bool = False
) -> Flow[tuple[Vector, Vector]]:
    """Each site's Lipschitz constant and strong convexity: everywhere, or at x in a diagonal metric.
    A method that needs only sums gets them as those of one site."""
    operation = Lipschitz(x, problem.smoothing, metric, everywhere and metric is not None)
    phase: Phase = "setup" if metric is None or everywhere else "training"
    if problem.sites.shows_single_sites:
        replies = yield from problem.sites.each(operation, phase)
    else:
        replies = [(yield from problem.sites.summed(operation, phase))]
    return np.array([reply.lipschitz for reply in replies]), np.array([reply.convexity or 0.0 for reply in replies])


def measure_constants(problem: Problem, at: Totals) -> Flow[Vector]:
    """Each site's top curvature at a point, for functions with no known bound. Where they are flat or concave there,
    it is so large that a gradient step moves no further than the point's own size."""
    lipschitz, _ = yield from gather_constants(problem, at.point, np.ones(problem.size))
    least = np.abs(at.gradient).max() / max(np.abs(at.point).max(), 1.0)
    return np.maximum(lipschitz, float(least) / problem.agents)


def _has_gained(verdict: Verdict[Totals], best: Verdict[Totals]) -> bool:
    is_closer = no_worse(verdict.objective, best.objective) and verdict.gap < best.gap
    return bool(verdict.ending) or verdict.objective < best.objective or is_closer


def _advance(iteration: Iteration, sweeps: float) -> Flow[Verdict[Totals]]:
    """So many sweeps, or on a stream all of them, and then a verdict."""
    problem, done = iteration.problem, 0
    problem.progress.point = lambda: iteration.output
    while (not iteration.exhausted) if problem.is_stream else (done < sweeps or iteration.noisy):
        yield from iteration.sweep()
        done += 1
    return (yield from examine(problem, iteration.output.copy()))


def _with_theorem(solver: StagedSolver, problem: Problem, start: Vector) -> Steps[Totals]:
    lipschitz, convexities = yield from gather_constants(problem, start)
    penalty, data_mu = problem.penalty, solver.loss_convexity
    metric = EntropyMetric(penalty.penalised) if solver.uses_entropy else DiagonalMetric(np.ones(problem.size))
    convexities = convexities * solver.splits_convexity
    mu = penalty.strong_convexity + convexities.sum() + data_mu
    # Without restarts the rate is sublinear, so "auto" takes the perturbed stages even where it need not.
    if mu or not (solver.needs_strong_convexity or (solver.uses_entropy and not problem.follows_paper)):
        stage = Stage(problem, start, metric, penalty, lipschitz, convexities, mu, data_mu=data_mu)
        yield from without_restart(solver.iteration(stage))
        return
    problem.progress.note(
        "a linear rate needs every coefficient strongly penalised, which an intercept or l2 = 0 rules out; the method "
        "ran on perturbed problems, each centred on the last one's answer, and the certificate is for the true one"
    )
    perturbation, last = 1e-2 * lipschitz.sum(), None
    while not (last and problem.is_stream):
        anchor = last.totals if last else None
        stage = Stage(problem, start, metric, penalty, lipschitz, convexities, perturbation, perturbation, 0.0, anchor)
        iteration = solver.iteration(stage)
        verdict = yield from _advance(iteration, 6 / iteration.rate)
        yield verdict
        if last and verdict.gap > 0.1 * last.gap:
            perturbation /= 3
        start, last = verdict.point, verdict


def _with_scaled_columns(solver: StagedSolver, problem: Problem, start: Vector) -> Steps[Totals]:
    weights = problem.moment_matrix.diagonal + problem.penalty.l2
    if not solver.can_scale(problem):
        weights = np.ones(problem.size)
    scaled = weights if problem.pooled.has_rows else None
    lipschitz, zeros = yield from gather_constants(problem, problem.natural_start, scaled, everywhere=True)
    metric = DiagonalMetric(np.ones(problem.size) if scaled is None else weights)
    yield from without_restart(
        solver.iteration(Stage(problem, start, metric, problem.penalty, lipschitz, 0 * zeros, 0.0))
    )


def with_measured_constants(
    problem: Problem, start: Vector, begin: Callable[[Stage], Iteration], renews: bool = False
) -> Steps[Totals]:
    """The curvature may be greater further on. A run that stops gaining goes back to its best point and measures
    again; if it had gained nothing, the next takes half its steps. One that `renews` begins anew at every verdict."""
    best, damping, metric = (yield from examine(problem, start)), 1.0, DiagonalMetric(np.ones(problem.size))
    sweeps = _FIRST_SWEEPS
    while True:
        yield best
        lipschitz = damping * (yield from measure_constants(problem, best.totals))
        stage = Stage(problem, best.point, metric, problem.penalty, lipschitz, 0 * lipschitz, 0.0)
        stage.anchor, stage.paper = best.totals, False
        iteration, sweeps = begin(stage), sweeps if renews else _FIRST_SWEEPS
        with contextlib.suppress(Overflow):
            while _has_gained(verdict := (yield from _advance(iteration, sweeps)), best):
                best, sweeps = verdict, min(2 * sweeps, _MOST_SWEEPS)
                if renews:
                    break
                yield best
        problem.progress.point = best.point.copy
        damping = 2 * damping if best.totals is stage.anchor else max(damping / 1.2, 1.0)


def without_restart(iteration: Iteration, has_ended: Callable[[], bool] = bool) -> Steps[Totals]:
    """Verdicts come at doubling intervals, or sooner where the last two point to the end."""
    problem, done, interval, gap = iteration.problem, 0, _FIRST_SWEEPS, math.inf
    while not (done and (problem.is_stream or has_ended())):
        verdict = yield from _advance(iteration, interval)
        yield verdict
        done, needed = done + interval, math.inf
        if verdict.gap < gap < math.inf and verdict.gap > 0:
            needed = interval * math.log(verdict.gap / (1e-2 * problem.tolerance)) / math.log(gap / verdict.gap)
        if problem.progress.is_improving:
            interval = math.ceil(max(min(needed, done), 2))
        gap = verdict.gap


def _self_tuned(solver: StagedSolver, problem: Problem, start: Vector) -> Steps[Totals]:
    """Restart from each verdict in the metric measured there. A stage that raises F is undone and tried again
    with shorter steps; one that gains little is followed by a longer one."""
    tuning, damping, sweeps = problem.progress.tuning, 1.0, 3.0
    best = yield from judge_totals(problem, (yield from gather_totals(problem, start)))
    mu = tuning.get("mu", 0.5 if problem.pooled.matrices else 0.05)
    while True:
        yield best
        metric, lipschitz = yield from _measure(problem, best.totals, damping)
        stage = Stage(problem, best.point, metric, problem.penalty, damping * lipschitz, np.zeros(problem.agents), mu)
        stage.data_mu, stage.anchor, stage.paper = mu, best.totals, False
        if problem.pooled.matrices:
            stage.whole_lipschitz = damping
        iteration = solver.iteration(stage)
        try:
            verdict = yield from _advance(iteration, sweeps)
        except Overflow:
            verdict = None
        if verdict and problem.is_stream:
            yield verdict
            return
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
    hessians = (part.dense() for part in anchor.terms.hessians) if anchor.terms else [anchor.hessian]
    inverse = solve_triangular(cholesky(metric.matrix), np.eye(problem.size), lower=True)
    tops = [np.linalg.eigvalsh(inverse @ part @ inverse.T)[-1] for part in hessians]
    return metric, np.array(tops)
