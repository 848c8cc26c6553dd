"""What server and agent say to each other, apart from its encoding."""

import math
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage


@dataclass(slots=True)
class Payload:
    """Named numbers and vectors. Read them through the accessors, which check what a peer sent."""

    vector: Vector | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    vectors: dict[str, Vector] = field(default_factory=dict)

    def number(self, name: str) -> float:
        if name not in self.numbers:
            raise BadMessage(f"the number {name!r} is missing")
        return self.numbers[name]

    def main(self, size: int) -> Vector:
        return _sized("the vector", self.vector, size)

    def array(self, name: str, size: int | None = None) -> Vector:
        return _sized(f"the vector {name!r}", self.vectors.get(name), size)

    def is_finite(self) -> bool:
        if self.vector is not None and not _is_finite(self.vector):
            return False
        return all(map(math.isfinite, self.numbers.values())) and all(map(_is_finite, self.vectors.values()))


def _is_finite(vector: Vector) -> bool:
    # The dot product is the quickest test, and only fails wrongly by overflowing.
    return math.isfinite(np.vdot(vector, vector)) or bool(np.isfinite(vector).all())


def _sized(what: str, vector: Vector | None, size: int | None) -> Vector:
    if vector is None:
        raise BadMessage(f"{what} is missing")
    if size is not None and len(vector) != size:
        raise BadMessage(f"{what} has length {len(vector)}, not {size}")
    return vector


@dataclass(slots=True)
class Request(Payload):
    operation: str = ""
    id: int = 0
    base: int = 0
    """The agent's last reply that the server applied; 0 asks for the whole contribution."""
    setup: str = ""
    """A `Setup` as JSON, attached until the agent has shown that it holds it."""
    fingerprint: str = ""
    """With `setup`: the data that this agent had when the run began."""
    recovery: Vector | None = None
    """Sent, among `vectors`, only to an agent that may have restarted."""


@dataclass(slots=True)
class Reply(Payload):
    id: int = 0
    whole: bool = False
    """`vector` is the whole contribution, not a difference."""
    document: str = ""
    refusal: str = ""
    overflow: bool = False
    needs_setup: bool = False
