"""The fixed list of things that a server can ask an agent to compute, and the ones that methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, pack
from starfed_core.base.errors import BadMessage
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.spectra import top_eigenvalue
from starfed_core.protocol.coordinates import penalty_for
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import State


@dataclass
class Local:
    """What an agent holds once it has the plan."""

    setup: Setup
    plan: Plan
    holding: Any
    """An `Oracle`, or a `Block`."""

    @property
    def oracle(self) -> Oracle:
        if not isinstance(self.holding, Oracle):
            raise BadMessage("this agent holds a block, not a function")
        return self.holding

    @cached_property
    def penalty(self) -> Penalty:
        return penalty_for(self.setup.model, self.plan)

    def point(self, request: Request) -> Vector:
        if "width" in request.numbers:
            self.oracle.set_smoothing(request.numbers["width"])
        return request.main(self.oracle.size)

    def recalled(self, request: Request, state: State, name: str) -> Vector | None:
        """A point that the agent keeps: the request's `start` if it begins anew, else the one in its state."""
        size = self.oracle.size
        if "start" in request.vectors:
            return request.array("start", size)
        return state[name] if name in state and len(state[name]) == size else None

    def gradient(self, request: Request, x: Vector) -> Reply:
        if "batch" not in request.numbers:
            return Reply(self.oracle.gradient(x))
        rng = np.random.default_rng(abs(int(request.number("seed"))))
        gradient, used = self.oracle.sampled_gradient(x, max(int(request.numbers["batch"]), 1), rng)
        return Reply(gradient, {"samples": used})

    def packed_hessian(self, x: Vector) -> Vector:
        if len(x) > limits.MATRIX_WIDTH:
            raise BadMessage(f"a matrix wider than the limit of {limits.MATRIX_WIDTH:,}")
        return pack(self.oracle.hessian(x))


Query = Callable[[Local, Request], Reply]
Update = Callable[[Local, Request, State], tuple[Reply, State]]
QUERIES: dict[str, Query] = {}
UPDATES: dict[str, Update] = {}


def query(function: Query) -> Query:
    """Register an agent half that keeps no state."""
    QUERIES[function.__name__] = function
    return function


def update(function: Update) -> Update:
    """Register an agent half that keeps state. Its reply's vector is its contribution, and travels as a difference."""
    UPDATES[function.__name__] = function
    return function


@query
def gradient(local: Local, request: Request) -> Reply:
    return local.gradient(request, local.point(request))


@query
def value(local: Local, request: Request) -> Reply:
    return Reply(numbers={"value": local.oracle.value(local.point(request))})


@query
def survey(local: Local, request: Request) -> Reply:
    oracle, x, asked = local.oracle, local.point(request), request.numbers
    own_value, own_gradient = oracle.value_and_gradient(x)
    reply = oracle.report("inference", x) if "inference" in asked else Reply()
    reply.vector = own_gradient
    reply.numbers |= oracle.facts(x) | {"value": own_value}
    if "hessian" in asked:
        reply.vectors["hessian"] = local.packed_hessian(x)
    if "diagonal" in asked:
        reply.vectors["diagonal"] = oracle.diagonal(x)
    if "count" in asked:
        reply.numbers["samples"] = oracle.rows
    for name in request.vectors:
        reply.numbers[name] = min(oracle.value(request.array(name, oracle.size)), 1e300)
    return reply


@query
def line(local: Local, request: Request) -> Reply:
    """Values along a ray, so that a line search costs one pass."""
    x, direction = local.point(request), request.array("direction", local.oracle.size)
    values = [local.oracle.value(x + length * direction) for length in request.array("lengths")[:256]]
    return Reply(np.nan_to_num(values, nan=1e300, posinf=1e300))


@query
def lipschitz(local: Local, request: Request) -> Reply:
    """The bound that holds everywhere or, given a diagonal metric, the top curvature in it at this point."""
    oracle, x = local.oracle, local.point(request)
    if "metric" not in request.vectors:
        return Reply(numbers={"lipschitz": oracle.lipschitz(), "convexity": oracle.convexity})
    root, times = np.sqrt(request.array("metric", oracle.size)), oracle.hessian_times(x)
    return Reply(numbers={"lipschitz": top_eigenvalue(lambda v: times(v / root) / root, oracle.size, 1e-2)})


@query
def bend(local: Local, request: Request) -> Reply:
    """The Hessian at a point times a direction."""
    x = local.point(request)
    return Reply(local.oracle.hessian_times(x)(request.array("direction", len(x))))


@query
def report(local: Local, request: Request) -> Reply:
    """The point is sent whole, under the report's name."""
    kind = next(iter(request.vectors), "")
    return local.oracle.report(kind, request.array(kind, local.plan.size))


@update
def track(local: Local, request: Request, state: State) -> tuple[Reply, State]:
    """Move the agent's own point toward the server's, `z <- (x + tau z) / (1 + tau)`, and take the gradient there.

    `shift` adds that multiple of z, and `penalty` that share of the smooth penalty's gradient.
    """
    x, tau = local.point(request), request.numbers.get("tau", 0.0)
    own = local.recalled(request, state, "point")
    point = x if own is None else (x + tau * own) / (1 + tau)
    reply = local.gradient(request, point)
    if "shift" in request.numbers:
        reply.vector = reply.main(len(x)) + request.numbers["shift"] * point
    if "penalty" in request.numbers and local.penalty.folded:
        reply.vector = reply.main(len(x)) + request.numbers["penalty"] * local.penalty.folded.gradient(point)
    return reply, {"point": point}


@update
def glance(local: Local, request: Request, state: State) -> tuple[Reply, State]:
    """`track` without moving: the agent's contribution stays, and `change` is what a move would add to it."""
    point = local.recalled(request, state, "point")
    state = {"point": local.point(request) if point is None else point}
    moved, _ = track(local, request, state)
    resting = local.oracle.gradient(state["point"]) + request.numbers.get("shift", 0.0) * state["point"]
    return Reply(resting, vectors={"change": moved.main(len(resting)) - resting}), state
