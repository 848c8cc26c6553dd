"""The commonest requests and replies, written and read without protobuf's objects, which are slow to make.

A short message has an id, one dense vector of doubles and a few named numbers. Its bytes are protobuf's own. Whatever
is not exactly of this form gives None, and the codec then takes the general way.
"""

import re
import struct
from functools import lru_cache
from typing import Any

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_proto.v1 import federation_pb2 as wire

_LONGEST_VECTOR, _MOST_NUMBERS, _CACHED = 2**14, 8, 1024
_DOUBLE, _NUMBER = np.dtype("<f8"), struct.Struct("<d")
_IN_ANY_ZERO = bytes(7)
"""Of either sign. Counting these is quicker than counting zeros."""
_VARINT = rb"[\x80-\xff]{0,8}[\x00-\x7f]"
_NAME = rb"[a-z0-9_]{1,64}"
# Both directions have their id in field 1, and in field 2 `base` or `whole`. Only a request has an operation.
_ID, _SECOND, _OPERATION = b"\x08", b"\x10", b"\x1a"
_VECTOR_SIZE, _VECTOR_VALUES, _KEY, _VALUE = b"\x08", b"\x12", b"\x0a", b"\x11"


@lru_cache(_CACHED)
def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


@lru_cache(_CACHED)
def _number_in(varint: bytes) -> int:
    return (varint[0] & 127) + (_number_in(varint[1:]) << 7) if varint else 0


def _opening(tag: bytes, start: bytes, more: int = 0) -> bytes:
    """A field that states its length, up to its last `more` bytes."""
    return tag + _varint(len(start) + more) + start


def _tag(field: Any) -> bytes:
    return _varint(field.number << 3 | 2)


class ShortForm:
    def __init__(self, kind: Any) -> None:
        """`kind` describes the field of the outer message that holds a request, or a reply."""
        fields = kind.message_type.fields_by_name
        self._outer, self._vector, self._numbers = _tag(kind), _tag(fields["vector"]), _tag(fields["numbers"])
        operation = rb"(?:%s.%s)?" % (_OPERATION, _NAME) * ("operation" in fields)
        shape = operation + _VARINT.join([re.escape(self._vector), _VECTOR_SIZE, _VECTOR_VALUES, b""])
        head = rb"%s(%s)%s(%s)(?:%s(%s))?(%s)" % (self._outer, _VARINT, _ID, _VARINT, _SECOND, _VARINT, shape)
        self._head = re.compile(head, re.DOTALL).match
        # These bytes are the same in round after round.
        self._shape, self._shape_in = lru_cache(_CACHED)(self._write_shape), lru_cache(_CACHED)(self._read_shape)
        self._labels, self._name_in = lru_cache(_CACHED)(self._write_labels), lru_cache(_CACHED)(self._read_label)

    def write(self, id: int, second: int, operation: str, vector: Vector, numbers: dict[str, float]) -> bytes | None:
        size = len(vector)
        if not (id > 0 and 0 < size <= _LONGEST_VECTOR and vector.dtype is _DOUBLE):
            return None
        values = vector.tobytes()
        if 3 * values.count(_IN_ANY_ZERO) > size and 3 * np.count_nonzero(vector) < 2 * size:
            return None  # indices and values are shorter
        ids = _varint(id) + _SECOND + _varint(second) if second else _varint(id)
        body = b"".join((_ID, ids, self._shape(operation, size), values))
        if numbers:
            for name, label in self._labels(*numbers):
                body += label + _NUMBER.pack(numbers[name])
        return self._outer + _varint(len(body)) + body

    def read(self, data: bytes) -> tuple[int, int, str, Vector, dict[str, float]] | None:
        """What `write` was given."""
        if not (head := self._head(data)):
            return None
        length, id, second, shape = head.groups(b"")
        operation, size = self._shape_in(shape)
        start, end = head.end(), len(data)
        numbers: dict[str, float] = {}
        at = start + 8 * size
        if not size or at > end or _number_in(length) != end - head.end(1):
            return None
        vector = np.frombuffer(data[start:at], _DOUBLE)
        while at < end:
            start, at = at, at + 2 + data[min(at + 1, end - 1)]
            name = start + 8 < at <= end and self._name_in(data[start : at - 8])
            if not name or len(numbers) == _MOST_NUMBERS:
                return None
            (numbers[name],) = _NUMBER.unpack_from(data, at - 8)
        return _number_in(id), _number_in(second), operation, vector, numbers

    def _write_shape(self, operation: str, size: int) -> bytes:
        """All that lies between the ids and the vector's values."""
        named = _opening(_OPERATION, operation.encode()) if operation else b""
        start = _VECTOR_SIZE + _varint(size) + _opening(_VECTOR_VALUES, b"", 8 * size)
        return named + _opening(self._vector, start, 8 * size)

    def _read_shape(self, shape: bytes) -> tuple[str, int]:
        """The size is 0 unless all lengths agree."""
        found = re.fullmatch(rb"(?:..(%s))?.%s.(%s).%s" % (_NAME, _VARINT, _VARINT, _VARINT), shape, re.DOTALL)
        operation, size = ((found[1] or b"").decode(), _number_in(found[2])) if found else ("", 0)
        return operation, size * (size <= _LONGEST_VECTOR and shape == self._write_shape(operation, size))

    def _write_labels(self, *names: str) -> list[tuple[str, bytes]]:
        """What goes before each number, in protobuf's fixed order: by name, and a name after its longer forms."""
        ordered = sorted(names, key=lambda name: name.encode() + b"\xff")
        return [(name, _opening(self._numbers, _opening(_KEY, name.encode()) + _VALUE, 8)) for name in ordered]

    def _read_label(self, label: bytes) -> str:
        """Empty unless it is one."""
        name = label[4:-1].decode() if re.fullmatch(_NAME, label[4:-1]) else ""
        return name if self._write_labels(name) == [(name, label)] else ""


REQUEST = ShortForm(wire.ServerMessage.DESCRIPTOR.fields_by_name["request"])
REPLY = ShortForm(wire.AgentMessage.DESCRIPTOR.fields_by_name["reply"])
