"""Under secure sums: how many sites find each thing wrong with their own columns."""

from dataclasses import dataclass
from typing import Annotated, cast

from starfed_core.base.arrays import Vector
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.moments import ColumnMoments
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Flag, Length, Number


@dataclass(frozen=True)
class Findings(Message):
    """For each column and then the label, 1 for each of four findings that holds; so a sum counts sites."""

    flags: Annotated[Vector, Array("flags", Disclosure.FINDINGS, Length.ANY)]
    has_doubts: Annotated[float | None, Number("doubts", Disclosure.FINDINGS)] = None
    has_fractional_weights: Annotated[float | None, Number("fractional", Disclosure.FINDINGS)] = None


@dataclass(frozen=True)
class CompareWithPooled(BeforePlan[Findings]):
    """The set-up's agreed description is the pooled one."""

    wire_name = "compare"
    reply = Findings
    pooled: Annotated[ColumnMoments, Group(ColumnMoments)]
    with_doubts: Annotated[bool, Flag("doubts")] = False
    """Every site's reply must have the same parts, so this is set only if no site is of an older edition."""

    def answer(self, site: SiteBeforePlan) -> Findings:
        return cast(Findings, site.source.findings(site, self))


@dataclass(frozen=True)
class DoubtCounts(Message):
    flags: Annotated[Vector, Array("flags", Disclosure.FINDINGS, Length.ANY)]
    """By column and kind."""


@dataclass(frozen=True)
class CountDoubts(BeforePlan[DoubtCounts]):
    """It is asked only if some site has any."""

    wire_name = "doubts"
    reply = DoubtCounts
    kinds: Annotated[float, Number("kinds")]
    """How many the server knows."""

    def answer(self, site: SiteBeforePlan) -> DoubtCounts:
        return cast(DoubtCounts, site.source.findings(site, self))
