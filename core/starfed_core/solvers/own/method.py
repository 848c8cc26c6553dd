"""Runs a user's method like any other: under the scheduler, the counts and the certificate."""

import contextlib
import traceback
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Annotated

from pydantic import Field

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, Overflow, clipped
from starfed_core.base.needs import Need
from starfed_core.job.tables import Job
from starfed_core.maths.loss import Loss
from starfed_core.maths.prox import project
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operations.derivatives import Gradient, GradientReply
from starfed_core.runtime.flow import Flow, Sweep
from starfed_core.solvers.driver.recurrence import Iteration
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.driver.solver import PROXIMAL, SumSolver
from starfed_core.solvers.driver.stages import without_restart
from starfed_core.solvers.own.coordinates import Coordinates
from starfed_core.solvers.own.federation import Federation, OfAll, OfNext
from starfed_core.solvers.own.finding import find
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

_MOST_IDLE_POINTS = 100_000
"""In a row, with no question between them. A loop that asks nothing would never meet `max_rounds`."""


class Own(SumSolver):
    """Whatever the method, it asks only for values, gradients and Lipschitz constants. So a site can review such a
    job without having the method, and never loads it."""

    name = "own"
    handles = PROXIMAL | {Need.NONCONVEX_FUNCTIONS}
    works_on_own_columns = False
    use: Annotated[str, Field(max_length=limits.NAME_LENGTH)] = ""
    options: dict[str, bool | int | float | str] = {}

    @property
    def title(self) -> str:
        return self.use

    def refusals(self, job: Job, loss: Loss) -> Iterator[str]:
        if not self.use:
            yield 'name = "own" needs method.use, the name of an installed method'

    def check_at_server(self) -> None:
        find(self.use, self.options)

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        return Search("a user's own method", _Running(self, problem, start).steps())


class _Running(Iteration):
    """The method yields questions, which this serves, and points, the latest of which is its answer so far."""

    def __init__(self, method: Own, problem: Problem, start: Vector) -> None:
        self.problem, self.x, self._name, self._coordinates = problem, start, method.use, Coordinates(problem)
        function, own_start = find(method.use, method.options), self._coordinates.for_method(start)
        self._file = function.__code__.co_filename if hasattr(function, "__code__") else "its code"
        self._code = function(Federation(problem, start), own_start, **method.options)
        self._question: OfAll | OfNext | None = None
        """None once the method has ended."""
        self._owed = Counter[int]()
        self._failure: InputError | Overflow | None = None

    def steps(self) -> Steps[Totals]:
        """A method may divide by zero once it is there, so its last point is judged before an overflow counts."""
        self._resume(None)
        yield from without_restart(self, has_ended=lambda: self._question is None)
        if self._failure:
            raise self._failure

    def sweep(self) -> Flow[None]:
        if isinstance(question := self._question, OfAll):
            self._resume((yield from question.flow))
        elif question:
            yield self._turns(question.probabilities)
        if isinstance(self._failure, InputError):
            raise self._failure

    def _turns(self, probabilities: Vector | None) -> Sweep:
        """The rest of a pass. If the method asks something else meanwhile, the turns that are left wait."""
        problem, turns = self.problem, list(self._owed.elements())
        if not turns:
            is_drawn = probabilities is not None or problem.follows_paper
            turns = problem.drawn(problem.agents, probabilities) if is_drawn else problem.shuffled()
            self._owed = Counter(turns)
        points: dict[int, Vector] = {}

        def accept(site: int, reply: GradientReply) -> None:
            self._owed[site] -= 1
            self._resume((site, reply.gradient))

        def ask_if_wanted(site: int) -> Request | None:
            if isinstance(self._question, OfNext):
                with self._users_code():
                    points[site] = self._question.point_for(site)
            return sweep.ask(site) if site in points else None

        sweep = problem.sites.one_at_a_time(turns, lambda site: Gradient(points.pop(site), problem.smoothing), accept)
        return replace(sweep, ask=ask_if_wanted)

    def _resume(self, answer: object) -> None:
        self._question, penalty = None, self.problem.penalty
        with self._users_code(), contextlib.suppress(StopIteration):
            for _ in range(_MOST_IDLE_POINTS):
                if isinstance(event := self._code.send(answer), OfAll | OfNext):
                    self._question = event
                    return
                point, answer = self._coordinates.for_sites(event), None
                # A certificate holds only within the constraints.
                self.x = project(penalty, point) if penalty.is_constrained else point
            raise ValueError("it yields points without end, and asks the sites nothing")

    @contextlib.contextmanager
    def _users_code(self) -> Iterator[None]:
        """A failure waits for the end of the sweep, since the scheduler would take it for a site's."""
        try:
            yield
        except Overflow as overflow:
            self._question, self._failure = None, overflow
        except Exception as error:
            self._failure = InputError(clipped(f"method {self._name!r} failed{self._place_of(error)}: {error!r}"))
            self._question, self._failure.__cause__ = None, error

    def _place_of(self, error: Exception) -> str:
        """The last line of the method's own file that ran."""
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == self._file
        ]
        return f" in {PurePath(self._file).name}" + (f", line {lines[-1]}" if lines else "")
