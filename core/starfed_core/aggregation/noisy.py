"""Sums to which each site adds noise, in the clear or under masks."""

from dataclasses import replace
from typing import cast

from starfed_core.aggregation.base import Aggregation
from starfed_core.aggregation.plain import PlainSums
from starfed_core.aggregation.secure import SecureSums
from starfed_core.base.needs import Need
from starfed_core.job.tables import Privacy
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.noisy import NoisyRelease
from starfed_core.runtime.flow import Flow, Phase


class NoisySums(Aggregation):
    offers = frozenset[Need]()
    portion = 1.0
    """Of the job's budget, which a study's fits share."""
    spent = 0.0
    """The share of that portion that has been asked for."""

    def total[Answer: Message](self, operation: Operation[Answer], phase: Phase = "setup") -> Flow[Answer]:
        release = cast(NoisyRelease, operation)
        self.spent += release.share
        asked = cast(Operation[Answer], replace(release, share=release.share * self.portion))
        return self.sites(Layout(len(self.names), len(release.point))).summed(asked, phase)


class NoisyPlainSums(NoisySums, PlainSums):
    pass


class NoisySecureSums(NoisySums, SecureSums):
    pass


def aggregation_for(privacy: Privacy) -> type[Aggregation]:
    if privacy.epsilon:
        return NoisySecureSums if privacy.secure_sums else NoisyPlainSums
    return SecureSums if privacy.secure_sums else PlainSums
