"""What a site says about each of its columns, for `starfed describe`."""

from dataclasses import dataclass
from typing import Annotated, Literal, cast

from pydantic import Field

from starfed_core.base import limits
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Document, RowCount
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Json


class ColumnProfile(Document):
    """A figure that is None is one that the site's rules keep."""

    name: str
    kind: Literal["numbers", "levels", "empty", "unusable"]
    missing: RowCount | None = None
    mean: float | None = None
    squares: Annotated[float, Field(ge=0)] | None = None
    """Summed squared deviations from the mean."""
    levels: Annotated[dict[str, RowCount | None], Field(max_length=limits.LEVELS)] = {}
    remark: str = ""


class Profile(Document):
    rows: RowCount
    complete: RowCount | None = None
    columns: list[ColumnProfile] = []


@dataclass(frozen=True)
class SiteProfile(Message):
    profile: Annotated[Profile, Json("document", Disclosure.PROFILE, Profile)]


@dataclass(frozen=True)
class ProfileColumns(BeforePlan[SiteProfile]):
    wire_name = "profile"
    reply = SiteProfile

    def answer(self, site: SiteBeforePlan) -> SiteProfile:
        return cast(SiteProfile, site.profile())
