"""The messages of a Diffie-Hellman private set intersection of ids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Length, Number

IDS_PER_MESSAGE = 10_000
POINT_BYTES = 32
MARK_BYTES = 16
"""A blinded id is a point. Blinded twice, it is only compared, so its first half is enough."""


def to_numbers(items: Sequence[bytes]) -> Vector:
    return np.frombuffer(b"".join(items), "<u4").astype(float)


def from_numbers(numbers: Vector, item_bytes: int) -> list[bytes]:
    is_whole = ((numbers >= 0) & (numbers < 2**32) & (numbers == np.floor(numbers))).all()
    if not is_whole or 4 * len(numbers) % item_bytes or 4 * len(numbers) > IDS_PER_MESSAGE * item_bytes:
        raise BadMessage("its blinded ids are malformed, or too many")
    data = numbers.astype("<u4").tobytes()
    return [data[start : start + item_bytes] for start in range(0, len(data), item_bytes)]


@dataclass(frozen=True)
class BlindedIds(Message):
    returned: Annotated[Vector, Array("returned", Disclosure.BLINDED_IDS, Length.ANY)]
    """The server's, blinded again, in their order."""
    own: Annotated[Vector, Array("own", Disclosure.BLINDED_IDS, Length.ANY)]
    """The next of the site's, in a secret order."""
    count: Annotated[float, Number("count", Disclosure.BLINDED_IDS)]
    key: Annotated[float, Number("key", Disclosure.BLINDED_IDS)]
    """A name for the site's key, which changes when it restarts."""


@dataclass(frozen=True)
class MatchIds(BeforePlan[BlindedIds]):
    wire_name = "match_ids"
    reply = BlindedIds
    offered: Annotated[Vector, Array("offered", length=Length.ANY)]
    first: Annotated[float, Number("first")]

    def answer(self, site: SiteBeforePlan) -> BlindedIds:
        return cast(BlindedIds, site.source.match_ids(site.setup, self))
