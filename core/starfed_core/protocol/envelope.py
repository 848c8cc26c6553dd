"""The envelopes that typed requests and replies travel in. They mirror the wire's fields."""

import math
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Vector


@dataclass(slots=True)
class Payload:
    vector: Vector | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    vectors: dict[str, Vector] = field(default_factory=dict)

    def is_finite(self) -> bool:
        if self.vector is not None and not _is_finite(self.vector):
            return False
        return all(map(math.isfinite, self.numbers.values())) and all(map(_is_finite, self.vectors.values()))


def _is_finite(vector: Vector) -> bool:
    # The dot product is the quickest test, and only fails wrongly by overflowing.
    return math.isfinite(np.vdot(vector, vector)) or bool(np.isfinite(vector).all())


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
    keeps_state: bool = False
    """Not sent. The agent remembers something of this request, so `base` and `recovery` apply."""


@dataclass(slots=True)
class Reply(Payload):
    id: int = 0
    whole: bool = False
    """`vector` is the whole contribution, not a difference."""
    document: str = ""
    refusal: str = ""
    overflow: bool = False
    needs_setup: bool = False
