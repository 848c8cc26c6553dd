"""What a paper's recurrence is given, and what it provides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import Metric, Step
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.derivatives import Batch
from starfed_core.protocol.operations.tracking import Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.problems.totals import Totals, gather_totals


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

    def prox_with(self, eta: float) -> Step:
        """`prox`, for many steps of one length."""
        if self.perturbation:
            return lambda gradient, centre: self.prox(gradient, centre, eta)
        return self.metric.steps_with(self.penalty, eta + self.data_mu)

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
