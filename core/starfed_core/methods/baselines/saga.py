"""SAGA, a baseline: Defazio, Bach and Lacoste-Julien, with an agent for a component."""

from starfed_core.methods.driver.stages import Iteration, Stage
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import Ledger
from starfed_core.runtime.flow import Flow, Sweep


class Saga(Iteration):
    """x <- prox(g + m dy, x, 3 L / step), where L is m times the largest constant; then g <- g + dy."""

    needs_strong_convexity = False
    tunes_itself = False

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._eta = 3 * self.problem.agents * stage.lipschitz.max() / self.problem.method.step
        self._ledger = Ledger(self.problem.layout)
        self._started = False

    def sweep(self) -> Flow[None]:
        if not self._started:
            self._ledger, self._started = Ledger(self.problem.layout, (yield from self.stage.exact()).parts), True
        yield Sweep(self.stage.draw(self.problem.agents), self._ask, self._accept, sequential=True)

    def _ask(self, agent: int) -> Request:
        return self.stage.tracking(self._ledger, agent, self.x)

    def _accept(self, agent: int, reply: Reply) -> None:
        change = self._ledger.layout.expand(agent, self._ledger.apply(agent, reply))
        self.x = self.stage.prox(self._ledger.aggregate + (self.problem.agents - 1) * change, self.x, self._eta)
