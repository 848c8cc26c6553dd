"""The commonest requests and replies, written and read without protobuf's objects, which are slow to make.

A short message has an id, one dense vector of doubles and a few named numbers. From round to round only those change,
so all bytes between them are kept as a template. They are protobuf's own bytes. Whatever fits no template gives None,
and the codec then takes the general way.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_proto.v1 import federation_pb2 as wire

_LONGEST_VECTOR, _MOST_NUMBERS, _LONGEST_NAME, _MOST_ID_BYTES = 2**14, 8, 64, 9
_TEMPLATES_KEPT, _IDS_KEPT = 1024, 128
_DOUBLE, _NUMBER = np.dtype("<f8"), struct.Struct("<d")
_IN_ANY_ZERO = slice(6, None, 8)
"""A byte of each double that is 0 in a zero of either sign. Counting these is quicker than counting zeros."""
# Both directions have their id in field 1, and in field 2 `base` or `whole`. Only a request has an operation.
_ID, _SECOND, _OPERATION = b"\x08", b"\x10", b"\x1a"
_VECTOR_SIZE, _VECTOR_VALUES, _KEY, _VALUE = b"\x08", b"\x12", b"\x0a", b"\x11"


@lru_cache(_IDS_KEPT)
def _varint(number: int) -> bytes:
    """Empty for 0, which protobuf leaves out."""
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number] * (number > 0))


@lru_cache(_IDS_KEPT)
def _number_in(varint: bytes) -> int:
    """Negative unless these bytes are one varint, or none."""
    if len(varint) < 2:
        return int.from_bytes(varint, signed=True)
    return varint[0] - 128 + (_number_in(varint[1:]) << 7) if varint[0] > 127 else -1


def _opening(tag: bytes, start: bytes, more: int = 0) -> bytes:
    """A field that states its length, up to its last `more` bytes."""
    return tag + (_varint(len(start) + more) or b"\0") + start


def _tag(field: Any) -> bytes:
    return _varint(field.number << 3 | 2)


@dataclass(frozen=True, slots=True)
class _Template:
    layout: struct.Struct
    """Fixed parts in turn with those that change: the id, the second field, the vector's values and each number."""
    fixed: tuple[bytes, ...]
    operation: str
    labels: list[tuple[str, bytes]]
    """Each number's name, and the bytes that go before it."""


class ShortForm:
    def __init__(self, kind: Any) -> None:
        """`kind` describes the field of the outer message that holds a request, or a reply."""
        fields = kind.message_type.fields_by_name
        self._outer, self._vector, self._numbers = _tag(kind), _tag(fields["vector"]), _tag(fields["numbers"])
        self._template = lru_cache(_TEMPLATES_KEPT)(self._new_template)
        self._by_length: dict[int, _Template] = {}

    def write(self, id: int, second: int, operation: str, vector: Vector, numbers: dict[str, float]) -> bytes | None:
        size = len(vector)
        if size > _LONGEST_VECTOR or vector.dtype is not _DOUBLE:
            return None
        values = vector.tobytes()
        if 3 * values[_IN_ANY_ZERO].count(0) > size and 3 * np.count_nonzero(vector) < 2 * size:
            return None  # indices and values are shorter
        first, other = _varint(id), _varint(second)
        if (template := self._template(len(first), len(other), operation, size, *numbers)) is None:
            return None
        fixed = template.fixed
        data = b"".join((fixed[0], first, fixed[1], other, fixed[2], values))
        for name, label in template.labels:
            data += label + _NUMBER.pack(numbers[name])
        return data

    def expect(self, id: int, second: int, operation: str, size: int, names: Iterable[str]) -> None:
        """Of a message that took the general way. The next that is like it can then be read here."""
        if len(self._by_length) > _TEMPLATES_KEPT:
            self._by_length.clear()
        if template := self._template(len(_varint(id)), len(_varint(second)), operation, size, *names):
            self._by_length[template.layout.size] = template

    def read(self, data: bytes) -> tuple[int, int, str, Vector, dict[str, float]] | None:
        """What `write` was given."""
        if (template := self._by_length.get(len(data))) is None:
            return None
        parts = template.layout.unpack(data)
        if parts[::2] != template.fixed:
            return None
        id, second = _number_in(parts[1]), _number_in(parts[3])
        if id < 0 or second < 0:
            return None
        numbers, at = {}, 5
        for name, _ in template.labels:
            numbers[name] = parts[at := at + 2]
        return id, second, template.operation, np.frombuffer(parts[5], _DOUBLE), numbers

    def _new_template(
        self, id_bytes: int, second_bytes: int, operation: str, size: int, *names: str
    ) -> _Template | None:
        are_ids_short = 0 < id_bytes <= _MOST_ID_BYTES and second_bytes <= _MOST_ID_BYTES
        are_names_few = len(names) <= _MOST_NUMBERS and max(map(len, (operation, *names))) <= _LONGEST_NAME
        if not (are_ids_short and are_names_few and 0 < size <= _LONGEST_VECTOR):
            return None
        # Protobuf's fixed order is by name, and a name comes after its longer forms.
        ordered = sorted(names, key=lambda name: name.encode() + b"\xff")
        labels = [_opening(self._numbers, _opening(_KEY, name.encode()) + _VALUE, 8) for name in ordered]
        named = _opening(_OPERATION, operation.encode()) if operation else b""
        start = _VECTOR_SIZE + _varint(size) + _opening(_VECTOR_VALUES, b"", 8 * size)
        later = (_SECOND if second_bytes else b"", named + _opening(self._vector, start, 8 * size), *labels)
        more = sum(map(len, later)) + id_bytes + second_bytes + 8 * (size + len(names))
        fixed = (_opening(self._outer, _ID, more), *later)
        changing = [f"{id_bytes}s", f"{second_bytes}s", f"{8 * size}s", *"d" * len(names)]
        layout = "".join(f"{len(part)}s{code}" for part, code in zip(fixed, changing, strict=True))
        return _Template(struct.Struct(f"<{layout}"), fixed, operation, list(zip(ordered, labels, strict=True)))


REQUEST = ShortForm(wire.ServerMessage.DESCRIPTOR.fields_by_name["request"])
REPLY = ShortForm(wire.AgentMessage.DESCRIPTOR.fields_by_name["reply"])
