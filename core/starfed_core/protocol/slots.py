"""Where each field of a typed message sits in an envelope, and how sites' values of it add up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector, packed_size, total
from starfed_core.base.errors import BadMessage
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.rounded import RoundedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Document
from starfed_core.protocol.envelope import Payload, Reply, Request
from starfed_core.protocol.ledger import Layout

Restriction = Callable[[Vector], Vector]
"""From all coordinates to one site's."""


class Length(Enum):
    COORDINATES = auto()
    """An entry for each coordinate that the site works on."""

    ANY = auto()
    """The operation checks it."""


def sized(what: str, vector: Vector | None, size: int) -> Vector:
    if vector is None:
        raise BadMessage(f"{what} is missing")
    if len(vector) != size:
        raise BadMessage(f"{what} has length {len(vector)}, not {size}")
    return vector


@dataclass(frozen=True)
class Slot(ABC):
    wire_name: str
    discloses: Disclosure | None = None

    @property
    def sign(self) -> str:
        """The name of a number or a vector without which it is absent; empty if only `take` can tell."""
        return ""

    @abstractmethod
    def put(self, envelope: Payload, value: Any, restrict: Restriction | None) -> None: ...

    @abstractmethod
    def take(self, envelope: Payload, size: int) -> Any:
        """None if it is absent. `size` is the number of the site's coordinates."""

    def add(self, values: list[Any], layout: Layout) -> Any:
        raise TypeError(f"{self} has no sum over sites")

    def disclosures(self, value: Any) -> set[Disclosure]:
        return self.may_disclose()

    def may_disclose(self) -> set[Disclosure]:
        return {self.discloses} if self.discloses else set()


class Number(Slot):
    @property
    def sign(self) -> str:
        return self.wire_name

    def put(self, envelope: Payload, value: float, restrict: Restriction | None) -> None:
        envelope.numbers[self.wire_name] = value

    def take(self, envelope: Payload, size: int) -> float | None:
        value = envelope.numbers.get(self.wire_name)
        if value is not None and not math.isfinite(value):
            raise BadMessage(f"the number {self.wire_name!r} is not finite")
        return value

    def add(self, values: list[float], layout: Layout) -> float:
        return math.fsum(values)


class FewNumbers(Slot):
    """A short vector that travels as numbers, each named by its place."""

    def put(self, envelope: Payload, value: Vector, restrict: Restriction | None) -> None:
        envelope.numbers.update({f"{self.wire_name}_{at}": each for at, each in enumerate(value.tolist())})

    def take(self, envelope: Payload, size: int) -> Vector | None:
        found = list[float]()
        while (value := Number(f"{self.wire_name}_{len(found)}").take(envelope, size)) is not None:
            found.append(value)
        return np.array(found) if found else None


class Flag(Slot):
    """True is a number that is present."""

    def put(self, envelope: Payload, value: bool, restrict: Restriction | None) -> None:
        if value:
            envelope.numbers[self.wire_name] = 1.0

    def take(self, envelope: Payload, size: int) -> bool:
        return self.wire_name in envelope.numbers


MAIN = ""
"""The name of the envelope's one unnamed vector."""


@dataclass(frozen=True)
class Array(Slot):
    length: Length = Length.COORDINATES

    @property
    def sign(self) -> str:
        return self.wire_name

    def put(self, envelope: Payload, value: Vector, restrict: Restriction | None) -> None:
        if restrict and self.length is Length.COORDINATES:
            value = restrict(value)
        if self.wire_name == MAIN:
            envelope.vector = value
        else:
            envelope.vectors[self.wire_name] = value

    def take(self, envelope: Payload, size: int) -> Vector | None:
        value = envelope.vector if self.wire_name == MAIN else envelope.vectors.get(self.wire_name)
        if value is None or len(value) == size or self.length is Length.ANY:
            return value
        what = "the vector" if self.wire_name == MAIN else f"the vector {self.wire_name!r}"
        return sized(what, value, size)

    def add(self, values: list[Vector], layout: Layout) -> Vector:
        return layout.total(values) if self.length is Length.COORDINATES else total(values)


@dataclass(frozen=True)
class Triangle(Slot):
    """A symmetric matrix, over the site's coordinates unless the operation checks its size."""

    length: Length = Length.COORDINATES

    def put(self, envelope: Payload, value: PackedMatrix, restrict: Restriction | None) -> None:
        envelope.vectors[self.wire_name] = value.packed()

    def take(self, envelope: Payload, size: int) -> PackedMatrix | None:
        if (packed := envelope.vectors.get(self.wire_name)) is None:
            return None
        matrix = PackedMatrix(packed)
        sized(f"the vector {self.wire_name!r}", packed, packed_size(matrix.size if self.length is Length.ANY else size))
        return matrix

    def add(self, values: list[PackedMatrix], layout: Layout) -> PackedMatrix:
        return PackedMatrix.total(values)


class RoundableTriangle(Triangle):
    """One that may come in few bits, if the request says so. No certificate or standard error rests on it."""

    def put(self, envelope: Payload, value: PackedMatrix, restrict: Restriction | None) -> None:
        if not isinstance(value, RoundedMatrix):
            return super().put(envelope, value, restrict)
        parts: list[Any] = [value.roots, np.packbits(value.is_held).view(np.int8), value.entries]
        envelope.vectors.update(zip(self._names, parts, strict=True))
        envelope.numbers[self.wire_name] = value.unit

    def take(self, envelope: Payload, size: int) -> PackedMatrix | None:
        if (unit := envelope.numbers.get(self.wire_name)) is None:
            return super().take(envelope, size)
        roots, bits, entries = map(envelope.vectors.get, self._names)
        size = len(roots) if roots is not None and self.length is Length.ANY else size
        if size > limits.MATRIX_WIDTH:
            raise BadMessage(f"a matrix wider than the limit of {limits.MATRIX_WIDTH:,}")
        roots, places = sized("a rounded matrix's diagonal", roots, size), packed_size(size)
        bits = np.clip(sized("a rounded matrix's pattern", bits, math.ceil(places / 8)), -128, 127)
        is_held = np.unpackbits(bits.astype(np.int8).view(np.uint8), count=places).astype(bool)
        entries = sized("a rounded matrix's list of entries", entries, int(is_held.sum()))
        if not (
            0 < unit <= 1 and np.abs(entries).max(initial=0) <= 1.001 / unit and np.abs(roots).max(initial=0) < 1e154
        ):
            raise BadMessage("a rounded matrix is out of range")
        return RoundedMatrix(roots, is_held, entries, unit)

    @property
    def _names(self) -> list[str]:
        return [f"{self.wire_name}_{part}" for part in ("roots", "held", "entries")]


class Header(Slot):
    """One of the envelope's own fields, such as `id`."""

    def put(self, envelope: Payload, value: Any, restrict: Restriction | None) -> None:
        setattr(envelope, self.wire_name, value)

    def take(self, envelope: Payload, size: int) -> Any:
        return getattr(envelope, self.wire_name)


class Recovery(Array):
    """A vector that the scheduler attaches only for an agent that may have restarted."""

    def put(self, envelope: Payload, value: Vector, restrict: Restriction | None) -> None:
        assert isinstance(envelope, Request)
        envelope.recovery = value


@dataclass(frozen=True)
class Json(Slot):
    """A reply's one document."""

    kind: type[Document] = Document

    def put(self, envelope: Payload, value: Document, restrict: Restriction | None) -> None:
        assert isinstance(envelope, Reply)
        envelope.document = value.text()

    def take(self, envelope: Payload, size: int) -> Document | None:
        assert isinstance(envelope, Reply)
        return self.kind.parse(envelope.document) if envelope.document else None


class Exact(Slot):
    """Fractions, which travel only within a secure sum. One that is None spoils its entry of the sum."""

    def put(self, envelope: Payload, value: Any, restrict: Restriction | None) -> None:
        raise BadMessage("it asks in the clear for a part of a secure sum")

    def take(self, envelope: Payload, size: int) -> None:
        return None

    def add(self, values: list[Any], layout: Layout) -> Any:
        (pooled,) = values
        return pooled
