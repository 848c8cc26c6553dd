"""One coefficient of the model that a site fits to its own rows alone."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, cast

from starfed_core.base import limits
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Flag, Number


class Obstacle(IntEnum):
    """Why a site has no estimate. The numbers are on the wire."""

    FEW_ROWS = 1
    CONSTANT = 2
    ALIASED = 3
    SEPARATED = 4
    NO_VARIANCE = 5
    NOT_CONVERGED = 6
    RULE_ON_ROWS = 7
    RULE_ON_CURVATURE = 8
    AT_BOUNDARY = 9


@dataclass(frozen=True)
class OwnEstimate(Message):
    """It has an estimate with its standard error, or an obstacle."""

    estimate: Annotated[float | None, Number("estimate", Disclosure.OWN_ESTIMATE)] = None
    error: Annotated[float | None, Number("error", Disclosure.OWN_ERROR)] = None
    obstacle: Annotated[float | None, Number("obstacle", Disclosure.OWN_ESTIMATE)] = None
    rows_left: Annotated[float | None, Number("rows_left", Disclosure.OWN_ESTIMATE)] = None
    """Where another term separates some rows, the estimate rests on so many. It is for the gate, and never leaves."""

    @classmethod
    def lacking(cls, obstacle: Obstacle) -> OwnEstimate:
        return cls(obstacle=float(obstacle))


@dataclass(frozen=True)
class EstimateAlone(BeforePlan[OwnEstimate]):
    """The set-up's plan gives the columns and classes of all sites. The server chooses no point."""

    wire_name = "own_estimate"
    reply = OwnEstimate
    coordinate: Annotated[float, Number("coordinate")]
    is_robust: Annotated[bool, Flag("robust")]

    def answer(self, site: SiteBeforePlan) -> OwnEstimate:
        plan = site.setup.plan
        if plan is None or plan.center or plan.scale or plan.basis or plan.compact or plan.without_fold is not None:
            raise BadMessage("its set-up lacks a plan on the data's own scale")
        if plan.size > limits.MATRIX_WIDTH or self.coordinate not in range(plan.size - plan.further):
            raise BadMessage("it names no coefficient, or its plan is too wide")
        return site.gate.screen(cast(OwnEstimate, site.source.own_estimate(site.setup, self)))

    def check(self, reply: OwnEstimate) -> None:
        has_estimate = reply.estimate is not None and reply.error is not None and reply.error > 0
        if not (has_estimate if reply.obstacle is None else reply.obstacle in Obstacle):
            raise BadMessage("it has neither an estimate with its error nor a reason")
