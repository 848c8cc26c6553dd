"""The relay as a method: when it may end, and what it falls back on."""

import contextlib
import math
from collections.abc import Generator, Iterator

from pydantic import PrivateAttr

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow
from starfed_core.job.tables import Job
from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.loss import Loss
from starfed_core.maths.rounding import no_worse
from starfed_core.protocol.operations.relaying import Solved, SolveWithOthers
from starfed_core.runtime.flow import Sweep
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.certificate.by_rows import judge_totals
from starfed_core.solvers.certificate.from_stale import growth_of, judge_replies
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.newton_step import newton_step, newton_steps
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import PROXIMAL, SumSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals
from starfed_core.solvers.relay.circuit import Circuit

_FREE_PASSES, _MOST_PASSES, _SHRINKING = 4, 12, 0.6
_MOST_STRICTNESS = 1e6
_SITES_TO_A_VERDICT = 50
"""A verdict reads every reply, so with many sites still due it is not tried after each."""


class Relay(SumSolver):
    """As in RGEM, the server keeps each site's last reply and moves after any one. `Circuit` has the recurrence."""

    name = "relay"
    handles = PROXIMAL
    own_operations = (SolveWithOthers,)
    works_on_own_columns = False

    _circuit: Circuit | None = PrivateAttr(None)

    @property
    def needs_matrices(self) -> bool:
        return True

    @property
    def takes_first_guess(self) -> bool:
        return True

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        if job.method.steps == "paper":
            yield 'the relay follows no paper; leave out steps = "paper"'
        if job.method.curvature == "none":
            yield 'the relay passes curvature matrices from site to site, so it does not go with curvature = "none"'

    def circuit(self, sites: Sites) -> Circuit:
        """One for all of a fit's problems, so that each begins with what the last has learnt."""
        self._circuit = self._circuit or Circuit(len(sites), sites.shared_setup.versions.connections)
        return self._circuit

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        return Search("each site in its own time", _steps(self.circuit(problem.sites), problem, start), stall_limit=6)


def _steps(circuit: Circuit, problem: Problem, start: Vector) -> Steps[Totals]:
    with contextlib.suppress(Overflow):
        weights = problem.pooled.shares * problem.pooled.plan.total_weight
        circuit.pose(problem, start, dict(enumerate(weights.tolist())), is_final=True)
        problem.progress.point = lambda: circuit.point
        if verdict := (yield from _relayed(circuit, problem)):
            yield verdict
        if isinstance(loss := problem.loss, Piecewise) and (problem.smoothing or 0) > loss.smoothing:
            yield circuit.estimate()  # a wider zone only leads the way to the loss's own
            return
    yield from _with_all_sites(problem, circuit.point)


def _relayed(circuit: Circuit, problem: Problem) -> Generator[Sweep, None, Verdict[Totals] | None]:
    """A certificate; or None once an exact pass is the better use of a visit."""
    may_certify, turns, skipped = growth_of(problem) is not None, circuit.turns, 0
    passes = _Passes(problem, turns.present_pass, circuit.point)
    while passes.lead_somewhere(turns.present_pass, circuit.point) and circuit.strictness < _MOST_STRICTNESS:
        is_settled, skipped = next(turns.due(), None) is None, skipped - 1
        if len(circuit.exact) == problem.agents and (is_settled or skipped < 0):
            replies = [circuit.exact[agent] for agent in range(problem.agents)]
            if problem.can_separate and _look_separated(replies):
                break
            if verdict := judge_replies(problem, replies, circuit.point) if may_certify else None:
                problem.progress.objective, problem.progress.gap = verdict.objective, min(verdict.gap, 1.0)
                if verdict.ending:
                    return verdict
            skipped = sum(1 for _ in turns.due()) // _SITES_TO_A_VERDICT
            may_certify &= verdict is not None or not is_settled
        if not is_settled:
            yield circuit.sweep()
        elif may_certify:
            circuit.strictness *= 4
        else:
            break
    return None


def _look_separated(replies: list[Solved]) -> bool:
    return all((rows := each.evaluation.extreme_rows) and not rows.misfitted for each in replies)


class _Passes:
    """Near a minimum each pass moves far less than the last. Under separation, or in a cycle, it does not."""

    def __init__(self, problem: Problem, first: int, x: Vector) -> None:
        self._units, self._first, self._present = problem.units, first, first
        self._began_at, self._last_move = x, math.inf

    def lead_somewhere(self, present: int, x: Vector) -> bool:
        if present <= self._present:
            return True
        before, self._last_move = self._last_move, math.sqrt((x - self._began_at) ** 2 @ self._units)
        self._present, self._began_at, ended = present, x, present - self._first
        return ended < _FREE_PASSES or (ended < _MOST_PASSES and self._last_move < _SHRINKING * before)


def _with_all_sites(problem: Problem, x: Vector) -> Steps[Totals]:
    """An exact pass and, if that does not certify, Newton's steps. These also name a separation or collinearity."""
    found, problem.progress.point = None, x.copy
    with contextlib.suppress(Overflow):
        found = yield from gather_totals(problem, x, phase="certificate", inference=True)
    if found is None or not no_worse(found.objective, (problem.gathered.references or [-math.inf])[-1]):
        return (yield from newton_steps(problem, problem.natural_start))
    best: Verdict[Totals] | None = yield from judge_totals(problem, found)
    while best:
        yield best
        best, _ = yield from newton_step(problem, best)
