"""A site's part in the relay: it is given the other sites' sums, and fits the whole model as far as they allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.base.errors import BadMessage, Overflow
from starfed_core.job.arguments import degree_of
from starfed_core.maths.bases import standard_powers
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric
from starfed_core.maths.rounding import is_level
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import AtPoint, BeforePlan, Local, Query, SiteBeforePlan
from starfed_core.protocol.operations.describing import SummedPowers
from starfed_core.protocol.operations.evaluating import Evaluate, Evaluation
from starfed_core.protocol.operations.reports import rows_of
from starfed_core.protocol.slots import Array, Flag, Length, Number, Triangle

_MOST_STEPS = 40
_LENGTHS = [0.5**power for power in range(40)]


@dataclass(frozen=True)
class Solved(Message):
    point: Annotated[Vector, Array("solution", Disclosure.LOCAL_MODEL)]
    evaluation: Annotated[Evaluation, Group(Evaluation)]
    """Of the site's own function alone, at that point."""
    gram: Annotated[PackedMatrix | None, Triangle("gram", Disclosure.CURVATURE_MATRIX)]
    is_passed_on: Annotated[bool, Flag("relayed", Disclosure.RELAYED)] = True


@dataclass(frozen=True)
class SolveWithOthers(AtPoint, Query[Solved]):
    """Minimise the site's own function, plus a quadratic about `point` that stands for the other sites, plus the
    penalty. The server's certificate rests only on the derivatives at the answer, however good an answer it is."""

    wire_name = "relay"
    reply = Solved

    others_gradient: Annotated[Vector, Array("others_gradient")]
    others_hessian: Annotated[PackedMatrix, Triangle("others_hessian")]
    share: Annotated[float, Number("share")]
    """Of all weight, that the site and the quadratic stand for together."""
    enough: Annotated[float, Number("enough")]
    """A step that promises no more is not taken."""
    origin: Annotated[Vector, Array("origin")]
    start: Annotated[Vector, Array("natural")]
    with_gram: Annotated[bool, Flag("gram")]
    with_inference: Annotated[bool, Flag("inference")]
    null_intercepts: Annotated[Vector | None, Array("null_intercepts", length=Length.ANY)]

    def answer(self, local: Local) -> Solved:
        if not self.share > 0 or len(self.point) > limits.MATRIX_WIDTH:
            raise BadMessage("a relay with no share, or with too wide a matrix")
        x = self._solution(self.oracle(local), local.penalty, self.others_hessian.dense())
        gram = PackedMatrix(pack(rows_of(local).unweighted_gram())) if self.with_gram else None
        return Solved(x, self._evaluation(x).answer(local), gram)

    def check(self, reply: Solved) -> None:
        self._evaluation(reply.point).check(reply.evaluation)
        if self.with_gram and reply.gram is None:
            raise BadMessage("it lacks its Gram matrix")

    def _evaluation(self, x: Vector) -> Evaluate:
        return Evaluate(
            x,
            self.smoothing,
            with_hessian=True,
            with_inference=self.with_inference,
            origin=self.origin,
            start=self.start,
            null_intercepts=self.null_intercepts if self.with_inference else None,
        )

    def _solution(self, oracle: Oracle, penalty: Penalty, others: Matrix) -> Vector:
        def objective(x: Vector) -> float:
            away = x - self.point
            loss = oracle.value(x) + float(away @ (self.others_gradient + 0.5 * others @ away))
            return loss / self.share + penalty.value(x) if math.isfinite(loss) else math.inf

        # Other sites' coefficients can be absurd for these rows, and Newton's steps leave an exponential slowly.
        x = min((self.point, self.start), key=objective)
        for _ in range(_MOST_STEPS):
            gradient = (oracle.gradient(x) + self.others_gradient + others @ (x - self.point)) / self.share
            try:
                fall, step = DenseMetric((oracle.hessian(x) + others) / self.share).decrease(penalty, gradient, x)
            except Overflow:
                break
            if not fall > self.enough or (length := _step_length(objective, x, step)) is None:
                break
            x = x + length * step
        return x


def _step_length(objective: Callable[[Vector], float], x: Vector, step: Vector) -> float | None:
    before = objective(x)
    for length in _LENGTHS:
        if (value := objective(x + length * step)) < before or (length == 1 and is_level(value, before)):
            return length
    return None


@dataclass(frozen=True)
class SumOwnPowers(BeforePlan[SummedPowers]):
    """For each `scale` and `poly`: the site's own mean and spread, and then the sums of powers about those."""

    wire_name = "own_powers"
    reply = SummedPowers

    def answer(self, site: SiteBeforePlan) -> SummedPowers:
        parts = [np.zeros(0)]
        for call, values in site.source.moment_values(site.setup).items():
            about = [float(values.mean()), float(values.std())] if len(values) else [0.0, 0.0]
            parts += [np.array(about), standard_powers(values, [about[0], about[1] or 1.0], degree_of(call))]
        return SummedPowers(np.concatenate(parts))
