"""SAGA, a baseline: Defazio, Bach and Lacoste-Julien, with an agent for a component."""

from starfed_core.base.needs import Need
from starfed_core.job.settings import Positive
from starfed_core.protocol.ledger import Ledger
from starfed_core.protocol.operations.tracking import GradientContribution, Track
from starfed_core.runtime.flow import Flow
from starfed_core.solvers.driver.recurrence import Iteration, Stage
from starfed_core.solvers.driver.solver import PROXIMAL
from starfed_core.solvers.driver.stages import StagedSolver


class Saga(StagedSolver):
    name = "saga"
    handles = PROXIMAL - {Need.UNBOUNDED_CURVATURE}
    needs_strong_convexity = False
    tunes_itself = False
    step: Positive = 1.0

    def iteration(self, stage: Stage) -> Iteration:
        return SagaIteration(stage, self.step)


class SagaIteration(Iteration):
    """x <- prox(g + m dy, x, 3 L / step), where L is m times the largest constant; then g <- g + dy."""

    def __init__(self, stage: Stage, step: float) -> None:
        super().__init__(stage)
        self._eta = 3 * self.problem.agents * stage.lipschitz.max() / step
        self._ledger = Ledger(self.problem.layout)
        self._started = False

    def sweep(self) -> Flow[None]:
        if not self._started:
            self._ledger, self._started = (
                Ledger(self.problem.layout, (yield from self.stage.exact()).by_site.gradients),
                True,
            )
        yield self.problem.sites.one_at_a_time(self.stage.draw(self.problem.agents), self._ask, self._accept)

    def _ask(self, agent: int) -> Track:
        return self.stage.track(self._ledger, agent, self.x, tau=None)

    def _accept(self, agent: int, reply: GradientContribution) -> None:
        change = self._ledger.layout.expand(agent, self._ledger.apply(agent, reply))
        self.x = self.stage.prox(self._ledger.aggregate + (self.problem.agents - 1) * change, self.x, self._eta)
