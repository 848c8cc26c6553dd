"""Exact sums over all agents at one point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, packed_size, total, unpack
from starfed_core.base.errors import Overflow
from starfed_core.problems.finite_sum import Problem
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.runtime.flow import Flow, Phase, gather

Part = TypeVar("Part")


def gather_gradient(problem: Problem, x: Vector) -> Flow[Vector]:
    layout = problem.layout
    parts = yield from gather(
        problem.agents,
        lambda agent: problem.request("gradient", agent, x),
        lambda agent, reply: reply.main(layout.local_size(agent)),
    )
    return layout.total(parts)


def gather_reports(problem: Problem, kind: str, x: Vector, read: Callable[[int, Reply], Part]) -> Flow[list[Part]]:
    phase: Phase = "evaluation" if kind == "evaluation" else "certificate"
    return gather(problem.agents, lambda _: Request(vectors={kind: x}, operation="report"), read, phase)


@dataclass
class Totals:
    problem: Problem
    point: Vector
    values: Vector
    parts: list[Vector]
    """Each agent's gradient, in its own coordinates."""
    hessians: list[Vector] | None = None
    diagonals: list[Vector] | None = None
    facts: dict[str, float] = field(default_factory=dict)
    meat: Vector | None = None

    @cached_property
    def weights(self) -> Vector:
        return self.problem.combine(self.values)[1]

    @cached_property
    def objective(self) -> float:
        return self.problem.combine(self.values)[0] + self.problem.penalty.value(self.point)

    @cached_property
    def gradient(self) -> Vector:
        return self.problem.layout.total(self._weighted(self.parts))

    @cached_property
    def diagonal(self) -> Vector:
        if self.hessians is not None:
            return self.hessian.diagonal()
        if self.diagonals is None:
            return self.problem.units
        return self.problem.layout.total(self._weighted(self.diagonals))

    @cached_property
    def hessian(self) -> Matrix:
        assert self.hessians is not None
        problem = self.problem
        matrix = unpack(total(self._weighted(self.hessians)), problem.size)
        matrix += problem.objective.coupling(self.parts, self.weights, problem.pooled.shares)
        return matrix

    def hand_over_hessians(self) -> list[Vector]:
        """Give up the agents' matrices and keep their sum: at 10,000 agents two sets would not fit."""
        assert self.hessians is not None and self.hessian.size
        parts, self.hessians = self.hessians, []
        return parts

    def _weighted(self, parts: list[Vector]) -> list[Vector]:
        if self.problem.objective.is_sum:
            return parts
        return [weight * part for weight, part in zip(self.weights, parts, strict=True)]


def gather_totals(
    problem: Problem, x: Vector, curvature: bool = True, phase: Phase = "training", inference: bool = False
) -> Flow[Totals]:
    """Value and gradient at x. `curvature` adds Hessians where the problem uses them, else their diagonals."""
    layout, matrices = problem.layout, problem.pooled.matrices
    flags = {
        "hessian": curvature and matrices and problem.fixed_hessians is None,
        "diagonal": curvature and not matrices,
        "inference": inference and problem.wants_inference,
        "count": problem.method.stochastic,
    }
    asked = {name: 1.0 for name, wanted in flags.items() if wanted}
    references = {} if problem.references else {"origin": problem.origin, "natural": problem.natural_start}
    meat = np.zeros(packed_size(problem.size)) if flags["inference"] else None

    def ask(agent: int) -> Request:
        request = problem.request("survey", agent, x, **asked)
        request.vectors = {name: layout.restrict(agent, point) for name, point in references.items()}
        return request

    def read(agent: int, reply: Reply) -> Reply:
        size = layout.local_size(agent)
        reply.main(size)
        for name in ("value", *references):
            reply.number(name)
        if flags["hessian"] or flags["diagonal"]:
            reply.array(*(("hessian", packed_size(size)) if matrices else ("diagonal", size)))
        if meat is not None:
            meat[:] += reply.array("meat", len(meat))
            del reply.vectors["meat"]
        return reply

    replies = yield from gather(problem.agents, ask, read, phase)

    def column(name: str) -> Vector:
        return np.array([reply.numbers.get(name, 0.0) for reply in replies])

    if references:
        at = [problem.combine(column(name))[0] + problem.penalty.value(p) for name, p in references.items()]
        problem.references = (at[0], at[1])
    found = Totals(problem, x, column("value"), [reply.main(layout.local_size(i)) for i, reply in enumerate(replies)])
    found.meat, found.hessians = meat, problem.fixed_hessians
    found.facts = {name: math.fsum(column(name)) for name in replies[0].numbers}
    if flags["hessian"]:
        found.hessians = [reply.vectors["hessian"] for reply in replies]
        if problem.is_quadratic:
            problem.fixed_hessians = found.hessians
    if flags["diagonal"]:
        found.diagonals = [reply.vectors["diagonal"] for reply in replies]
    if not math.isfinite(found.objective):
        raise Overflow("the objective is not finite")
    return found
