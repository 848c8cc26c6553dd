"""A site's part of a table: whole, or under secure sums laid out by the agreed names."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

from starfed_core.base.arrays import Vector
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.operations.table_sums import agreed_of
from starfed_core.protocol.slots import Array, Exact, Json, Length
from starfed_core.protocol.tabulation import Arranged, Tabulation


@dataclass(frozen=True)
class SiteTabulation(Message):
    tabulation: Annotated[Tabulation, Json("document", Disclosure.TABLE_CELLS, Tabulation)]

    def disclosures(self) -> set[Disclosure]:
        return self.may_disclose()

    @classmethod
    def may_disclose(cls) -> set[Disclosure]:
        return {Disclosure.NAMES, Disclosure.TABLE_CELLS, Disclosure.MOMENTS, Disclosure.HISTOGRAMS}


@dataclass(frozen=True)
class Tabulate(BeforePlan[SiteTabulation]):
    wire_name = "tabulate"
    reply = SiteTabulation

    def answer(self, site: SiteBeforePlan) -> SiteTabulation:
        return SiteTabulation(site.gate.tabulation())


@dataclass(frozen=True)
class TabulationSums(Message):
    counts: Annotated[Vector, Array("cells", Disclosure.TABLE_CELLS, Length.ANY)]
    powers: Annotated[list[Fraction], Exact("powers", Disclosure.MOMENTS)]
    of_histograms: Annotated[list[Fraction], Exact("binned_powers", Disclosure.MOMENTS)]


@dataclass(frozen=True)
class SumTabulation(BeforePlan[TabulationSums]):
    wire_name = "tabulation_sums"
    reply = TabulationSums

    def answer(self, site: SiteBeforePlan) -> TabulationSums:
        own = arranged(site)
        return TabulationSums(own.counts(), own.powers(), [p for each in own.histograms() for p in each.power_sums()])


def arranged(site: SiteBeforePlan) -> Arranged:
    return Arranged(site.gate.tabulation(), agreed_of(site), site.setup.selection.letter_case == "keep")
