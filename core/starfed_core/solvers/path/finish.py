"""The chosen point of a path gets the certificate of any single fit."""

from typing import Self

from pydantic import PrivateAttr

from starfed_core.base.arrays import Vector
from starfed_core.solvers.baselines.newton import Newton
from starfed_core.solvers.certificate.by_rows import judge_totals
from starfed_core.solvers.driver.newton_step import newton_steps
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.path.search import Fitted
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals

VARIANT = "Newton steps for all penalties at once"


class Finish(Newton):
    """That takes one pass, or none if all sites have sent their Hessians at this very point."""

    _fitted: Fitted = PrivateAttr()

    @classmethod
    def at(cls, fitted: Fitted) -> Self:
        solver = cls()
        solver._fitted = fitted
        return solver

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        return Search(VARIANT, self._steps(problem), stall_limit=6)

    def _steps(self, problem: Problem) -> Steps[Totals]:
        fitted = self._fitted
        if (hessian := fitted.hessian) is not None:
            problem.gathered.references, derivatives = fitted.references, (fitted.gradient, hessian, hessian.diagonal())
            totals = Totals(fitted.point, fitted.objective, *derivatives, None, None, None, None)
            yield (yield from judge_totals(problem, totals))
        yield from newton_steps(problem, fitted.point)
