"""Which outcomes each level, or each cell of an interaction, has."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.variables import Variable
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Cell, Factor, Plan
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Length, sized

_MOST_FLAGS = 1_000_000


@dataclass(frozen=True)
class Grouping:
    """A term whose variables are factors, or columns of two numbers."""

    term: list[Factor]
    levels: list[list[str]]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.levels))

    def cells(self) -> Iterator[Cell]:
        names = [factor.column for factor in self.term]
        return (dict(zip(names, levels, strict=True)) for levels in itertools.product(*self.levels))


def outcome_count(plan: Plan) -> int:
    """A count has two: zero, and any other."""
    return max(len(plan.classes), 2)


def number_variables(plan: Plan) -> list[Variable]:
    return list(dict.fromkeys(each.variable for term in plan.design.terms for each in term if each.levels is None))


def groupings_of(plan: Plan, lowest: Vector) -> list[Grouping]:
    """`lowest` has, for each number variable, the lower of its two values, which is 0 or 1."""
    variables = number_variables(plan)
    pairs = zip(variables, sized("the list of two-valued columns", lowest, len(variables)).tolist(), strict=True)
    values = {each: [str(int(low)), str(int(low) + 1)] for each, low in pairs if each.is_plain and low in (0, 1)}
    found, flags = list[Grouping](), 0
    for term in plan.design.terms:
        grouping = Grouping(term, [each.levels or values.get(each.variable, []) for each in term])
        if 0 < (more := grouping.size * outcome_count(plan)) <= _MOST_FLAGS - flags:
            found, flags = [*found, grouping], flags + more
    return found


@dataclass(frozen=True)
class OutcomesSeen(Message):
    flags: Annotated[Vector, Array("flags", Disclosure.EXTREME_ROWS, Length.ANY)]
    """For each cell and outcome, 1 if some row has both; so a sum counts sites. A gradient shows as much."""


@dataclass(frozen=True)
class OutcomesByCell(BeforePlan[OutcomesSeen]):
    wire_name = "outcomes"
    reply = OutcomesSeen
    lowest: Annotated[Vector, Array("lowest", length=Length.ANY)]

    def answer(self, site: SiteBeforePlan) -> OutcomesSeen:
        if site.setup.plan is None:
            raise BadMessage("its set-up lacks a plan")
        return OutcomesSeen(site.source.outcomes_by_cell(site.setup, groupings_of(site.setup.plan, self.lowest)))
