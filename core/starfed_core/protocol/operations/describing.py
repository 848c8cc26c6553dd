"""What a site says about its data at set-up."""

from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Description
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Json, Length


@dataclass(frozen=True)
class ColumnMoments(Message):
    mean: Annotated[Vector, Array("mean", Disclosure.MOMENTS, Length.ANY)]
    squares: Annotated[Vector, Array("squares", Disclosure.MOMENTS, Length.ANY)]
    nonzero: Annotated[Vector, Array("nonzero", Disclosure.MOMENTS, Length.ANY)]


@dataclass(frozen=True)
class SiteDescription(Message):
    description: Annotated[Description, Json("document", Disclosure.DESCRIPTION, Description)]
    moments: Annotated[ColumnMoments | None, Group(ColumnMoments)] = None
    incomplete: Annotated[Vector | None, Array("incomplete", Disclosure.INCOMPLETE_ROWS, Length.ANY)] = None
    """Split by columns: 1 for each row that lacks a value here."""

    def trimmed(self) -> "SiteDescription":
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
