"""What a site says about its data at set-up."""

from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.job.arguments import degree_of
from starfed_core.job.expression import Node
from starfed_core.maths.bases import standard_powers
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Description
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.moments import ColumnMoments
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Flag, Json, Length


@dataclass(frozen=True)
class SiteDescription(Message):
    description: Annotated[Description, Json("document", Disclosure.DESCRIPTION, Description)]
    moments: Annotated[ColumnMoments | None, Group(ColumnMoments)] = None
    incomplete: Annotated[Vector | None, Array("incomplete", Disclosure.INCOMPLETE_ROWS, Length.ANY)] = None
    """Split by columns: 1 for each row that lacks a value here."""

    def trimmed(self) -> SiteDescription:
        """LIBSVM data, without the indices past its highest."""
        if self.description.kind != "sparse" or (moments := self.moments) is None:
            return self
        width = len(np.trim_zeros(moments.nonzero, "b"))
        kept = ColumnMoments(moments.mean[:width], moments.squares[:width], moments.nonzero[:width])
        return SiteDescription(self.description.model_copy(update={"width": width}), kept)


@dataclass(frozen=True)
class Describe(BeforePlan[SiteDescription]):
    wire_name = "describe"
    reply = SiteDescription

    def answer(self, site: SiteBeforePlan) -> SiteDescription:
        return cast(SiteDescription, site.description())


@dataclass(frozen=True)
class SummedPowers(Message):
    sums: Annotated[Vector, Array("sums", Disclosure.POWER_SUMS, Length.ANY)]


@dataclass(frozen=True)
class SumPowers(BeforePlan[SummedPowers]):
    """For each call, about the centre and in the scale of the set-up's constants: up to its degree's needs if
    `in_full`, and otherwise to the square."""

    wire_name = "powers"
    reply = SummedPowers
    in_full: Annotated[bool, Flag("full")]

    def answer(self, site: SiteBeforePlan) -> SummedPowers:
        parts = [
            standard_powers(values, site.setup.constants.get(call.text, [0.0, 1.0]), degree_asked(call, self.in_full))
            for call, values in site.source.moment_values(site.setup).items()
        ]
        return SummedPowers(np.concatenate([np.zeros(0), *parts]))


def degree_asked(call: Node, in_full: bool) -> int:
    return degree_of(call) if in_full else 1
