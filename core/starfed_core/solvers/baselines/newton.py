"""Synchronous proximal Newton with a line search, a baseline."""

from starfed_core.base.arrays import Vector
from starfed_core.solvers.driver.newton_step import newton_steps
from starfed_core.solvers.driver.search import Search
from starfed_core.solvers.driver.solver import CONVEX, SumSolver
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals
from starfed_core.solvers.tuned.curvature_waves import search_along_curvature


class Newton(SumSolver):
    name = "newton"
    handles = CONVEX
    incremental: bool = False

    @property
    def needs_matrices(self) -> bool:
        return True

    @property
    def needs_single_sites(self) -> bool:
        return self.incremental

    @property
    def takes_first_guess(self) -> bool:
        return True

    def search(self, problem: Problem, start: Vector) -> Search[Totals]:
        if self.incremental:
            return search_along_curvature(problem, start, drift=0.0)
        return Search("every site at once", newton_steps(problem, start), stall_limit=6)
