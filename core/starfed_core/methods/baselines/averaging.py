"""Baselines that average local training: FedAvg (McMahan et al.) and SCAFFOLD (Karimireddy et al., option II)."""

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.maths.prox import DiagonalMetric
from starfed_core.methods.driver.stages import Iteration, Stage
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.operations import Local, query
from starfed_core.runtime.flow import Flow, gather


@query
def descend(local: Local, request: Request) -> Reply:
    """Full-batch proximal gradient steps on the site's mean loss. Returns the move and the mean gradient met."""
    start, steps = local.point(request), min(max(int(request.number("steps")), 1), 10_000)
    correction = request.array("correction", len(start)) if request.vectors else 0.0
    x, met, metric = start, np.zeros(len(start)), DiagonalMetric(np.ones(len(start)))
    for _ in range(steps):
        gradient = local.oracle.gradient(x) / request.number("share")
        x, met = metric.step(local.penalty, gradient + correction, x, request.number("eta")), met + gradient / steps
    return Reply(x - start, vectors={"control": met} if request.vectors else {})


class FedAvg(Iteration):
    """Every agent takes `local_steps` steps of length `step / L` from x, and x moves by their mean, by rows."""

    needs_strong_convexity = False
    tunes_itself = False

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._shares = np.maximum(self.problem.pooled.shares, 1e-300)
        present = self.problem.pooled.shares > 0
        self._eta = float((stage.lipschitz[present] / self._shares[present]).max()) / self.problem.method.step

    def sweep(self) -> Flow[None]:
        moves = yield from gather(self.problem.agents, self._ask, self._read)
        self.x = self.x + self._shares @ np.array(moves)

    def _ask(self, agent: int) -> Request:
        numbers = {"steps": self.problem.method.local_steps, "eta": self._eta, "share": self._shares[agent]}
        return self.problem.request("descend", agent, self.x, **numbers)

    def _read(self, agent: int, reply: Reply) -> Vector:
        return reply.main(self.problem.size)


class Scaffold(FedAvg):
    """FedAvg with each local gradient corrected by the mean control variate less the agent's own."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._controls = np.zeros((self.problem.agents, self.problem.size))

    def sweep(self) -> Flow[None]:
        self._corrections = self._shares @ self._controls - self._controls
        return super().sweep()

    def _ask(self, agent: int) -> Request:
        request = super()._ask(agent)
        request.vectors["correction"] = self._corrections[agent]
        return request

    def _read(self, agent: int, reply: Reply) -> Vector:
        move = super()._read(agent, reply)
        self._controls[agent] = reply.array("control", self.problem.size)
        return move
