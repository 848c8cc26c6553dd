"""What was learnt under an earlier plan, in the coordinates of the present one."""

import numpy as np

from starfed_core.base.arrays import Vector, pack
from starfed_core.design.between_plans import Translation, translation
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.prox import project
from starfed_core.solvers.certificate.stale import SiteExpansion
from starfed_core.solvers.problems.finite_sum import Problem


class Carrier:
    """Either method gives None where the plans differ too much."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[Problem | None, Translation | None] = None, None

    def point(self, old: Problem, x: Vector) -> Vector | None:
        """It predicts as x did, and is otherwise the natural start."""
        if (to_old := self._translation(old)) is None:
            return None
        start, rows, columns = self._problem.natural_start, np.sqrt(old.units), np.sqrt(self._problem.units)
        move = np.linalg.lstsq(to_old.matrix * rows[:, None] / columns, rows * (x - to_old(start)), rcond=None)[0]
        return project(self._problem.penalty, start + move / columns)

    def expansion(self, old: Problem, site: SiteExpansion, x: Vector) -> SiteExpansion | None:
        """The same quadratic, about x."""
        if (to_old := self._translation(old)) is None:
            return None
        factor = old.pooled.plan.total_weight / self._problem.pooled.plan.total_weight
        (value, gradient), matrix = site.at(to_old(x)), to_old.matrix
        hessian = PackedMatrix(pack(factor * matrix.T @ site.hessian.dense() @ matrix))
        return SiteExpansion(x, factor * value, factor * gradient @ matrix, hessian)

    def _translation(self, old: Problem) -> Translation | None:
        if self._last[0] is not old:
            self._last = old, translation(old.pooled.plan, self._problem.pooled.plan)
        return self._last[1]
