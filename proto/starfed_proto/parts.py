"""Long messages travel in pieces, so that both ends can tell a slow link from a dead one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from starfed_core.base import limits
from starfed_core.base.errors import BadMessage
from starfed_proto.v1 import federation_pb2 as wire

TAKES_PARTS = "starfed-parts"
_WHOLE_BYTES, _PART_BYTES = 2**18, 2**16

# Both directions give a part the same field number.
RECEIPT = wire.AgentMessage(part=wire.Part()).SerializeToString()


@dataclass(frozen=True)
class Part:
    data: bytes
    is_last: bool


def in_parts(message: bytes, peer_takes_parts: bool) -> Iterable[bytes]:
    return _pieces(message) if len(message) > _WHOLE_BYTES and peer_takes_parts else (message,)


def _pieces(message: bytes) -> Iterator[bytes]:
    for start in range(0, len(message), _PART_BYTES):
        part = wire.Part(data=message[start : start + _PART_BYTES], last=start + _PART_BYTES >= len(message))
        yield wire.AgentMessage(part=part).SerializeToString()


class Assembly:
    def __init__(self) -> None:
        self._received = bytearray()

    def add(self, part: Part) -> bytes | None:
        """The whole message, once its last part has come."""
        if len(self._received) + len(part.data) > limits.MESSAGE_BYTES:
            self._received.clear()
            raise BadMessage(f"it is longer than the limit of {limits.MESSAGE_BYTES >> 20} MiB")
        self._received += part.data
        if not part.is_last:
            return None
        whole, self._received = bytes(self._received), bytearray()
        return whole
