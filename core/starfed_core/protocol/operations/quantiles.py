"""Counts for quantiles. A site draws its bins itself, and every answer is worked out from those alone.

So no choice of edges, and no number of requests, shows more than the histograms would.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, cast

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Document
from starfed_core.protocol.histograms import Histogram
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.operations.tabulating import arranged
from starfed_core.protocol.slots import Array, Exact, Json, Length

WHOLE = 2.0**40
"""Shares travel as whole numbers of so many parts, which take the least room under a mask."""


class Histograms(Document):
    each: list[Histogram] = []


@dataclass(frozen=True)
class SiteHistograms(Message):
    histograms: Annotated[Histograms, Json("document", Disclosure.HISTOGRAMS, Histograms)]


@dataclass(frozen=True)
class SendHistograms(BeforePlan[SiteHistograms]):
    """One for each call of a formula that needs quantiles."""

    wire_name = "histograms"
    reply = SiteHistograms

    def answer(self, site: SiteBeforePlan) -> SiteHistograms:
        return SiteHistograms(Histograms(each=_histograms(site)))


@dataclass(frozen=True)
class HistogramPowers(Message):
    powers: Annotated[list[Fraction], Exact("binned_powers", Disclosure.MOMENTS)]


@dataclass(frozen=True)
class SumHistograms(BeforePlan[HistogramPowers]):
    """Under secure sums: where the values lie, roughly."""

    wire_name = "histogram_sums"
    reply = HistogramPowers

    def answer(self, site: SiteBeforePlan) -> HistogramPowers:
        return HistogramPowers([power for each in _histograms(site) for power in each.power_sums()])


@dataclass(frozen=True)
class Shares(Message):
    shares: Annotated[Vector, Array("shares", Disclosure.HISTOGRAMS, Length.ANY)]


@dataclass(frozen=True)
class CountUpTo(BeforePlan[Shares]):
    wire_name = "count_up_to"
    reply = Shares
    edges: Annotated[Vector, Array("edges", length=Length.ANY)]
    """Equally many for each histogram."""
    totals: Annotated[Vector, Array("totals", length=Length.ANY)]
    """Each one's mass over all sites."""

    def answer(self, site: SiteBeforePlan) -> Shares:
        own = _histograms(site)
        if not own or len(self.totals) != len(own) or len(self.edges) % len(own) or not (self.totals > 0).all():
            raise BadMessage("its edges do not match the site's histograms")
        rows = zip(own, self.edges.reshape(len(own), -1), self.totals, strict=True)
        return Shares(np.rint(np.concatenate([WHOLE * each.mass_up_to(edges) / total for each, edges, total in rows])))

    def check(self, reply: Shares) -> None:
        if len(reply.shares) != len(self.edges):
            raise BadMessage("its counts do not match the edges")


def _histograms(site: SiteBeforePlan) -> list[Histogram]:
    if site.setup.purpose == "table":
        return arranged(site).histograms()
    return cast(list[Histogram], site.gate.histograms())
