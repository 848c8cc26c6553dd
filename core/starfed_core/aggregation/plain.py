"""Sums of replies that the server sees one by one."""

import numpy as np

from starfed_core.aggregation.base import Aggregation, Check, Read
from starfed_core.base.needs import Need
from starfed_core.design.harmonise import Site
from starfed_core.maths.loss import Loss
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.moments import ColumnMoments, Moments
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.profiling import Profile, ProfileColumns
from starfed_core.protocol.operations.reports import DesignMoments
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.progress import Progress


class PlainSums(Aggregation):
    offers = frozenset({Need.SINGLE_SITES, Need.EXACT_SUMS})
    profiling, describing, designing = (ProfileColumns,), (Describe,), (DesignMoments,)

    def profiles(self) -> Flow[dict[str, Profile]]:
        replies = yield from self.sites().each(ProfileColumns(), "setup")
        return {name: reply.profile for name, reply in zip(self.names, replies, strict=True)}

    def descriptions(self, read: Read, check: Check) -> Flow[list[Site]]:
        return self.sites().each_read(
            self.first_request, lambda at, reply: check(at, read(self.names[at], reply)), "setup"
        )

    def pooled(self, sites: list[Site], loss: Loss, progress: Progress) -> Flow[list[Site]]:
        return at_once(sites)

    def design_moments(self, sites: list[Site], plan: Plan) -> Flow[Moments]:
        def read(agent: int, reply: ColumnMoments) -> Moments:
            return Moments.read(reply, sites[agent].description.rows, plan.design.width)

        self.share(plan)
        parts = yield from self.sites().each_read(DesignMoments(np.zeros(plan.size)), read, "setup")
        return sum(parts, Moments.empty(plan.design.width))
