"""The envelopes that typed requests and replies travel in. They mirror the wire's fields."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector


@dataclass(slots=True)
class Payload:
    vector: Vector | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    vectors: dict[str, Vector] = field(default_factory=dict)

    def is_finite(self) -> bool:
        if self.vector is not None and not _is_finite(self.vector):
            return False
        if self.numbers and not all(map(math.isfinite, self.numbers.values())):
            return False
        return not self.vectors or all(map(_is_finite, self.vectors.values()))


def _is_finite(vector: Vector) -> bool:
    # The dot product is the quickest test, and only fails wrongly by overflowing.
    return math.isfinite(vector.dot(vector)) or bool(np.isfinite(vector).all())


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
    counter: int = 0
    """Secure sums: which sum this is under the present keys."""
    peers: str = ""
    """As JSON: with the first of them every site's key, and after a sum of counts every site's masked part."""
    oldest_edition: int = 0
    """With `setup`: among the run's sites. An older server does not say."""
    recovery: Vector | None = None
    """Sent, among `vectors`, only to an agent that may have restarted."""
    keeps_state: bool = False
    """Not sent. The agent remembers something of this request, so `base` and `recovery` apply."""
    needs_setup: bool = False
    """Not sent. The agent answers from the set-up that comes with it, and not from one that it holds."""
    bundle: dict[str, Request] | None = None
    """Of a study: by analysis."""
    underway: Sequence[str] = ()
    size: int = 0
    """Not sent. Within a bundle: its bytes, as the codec has found them."""


@dataclass(slots=True)
class Reply(Payload):
    id: int = 0
    whole: bool = False
    """`vector` is the whole contribution, not a difference."""
    document: str = ""
    refusal: str = ""
    overflow: bool = False
    needs_setup: bool = False
    masked: dict[str, bytes] = field(default_factory=dict)
    needs_keys: bool = False
    bundle: dict[str, Reply] | None = None
    size: int = 0


def digest_of(request: Request, setup: str) -> bytes:
    """Of all that decides the answer, and nothing that differs between sites or between two attempts."""
    vectors = {"": request.vector} if request.vector is not None else {}
    vectors |= {f"named {name}": vector for name, vector in request.vectors.items()}
    contents = [
        (name, hashlib.sha256((vectors[name] + 0.0).astype("<f8").tobytes()).hexdigest()) for name in sorted(vectors)
    ]
    numbers = [(name, float(number).hex()) for name, number in sorted(request.numbers.items())]
    return hashlib.sha256(json.dumps([setup, request.operation, numbers, contents]).encode()).digest()


def is_full(bundle: Mapping[str, Request] | Mapping[str, Reply]) -> bool:
    """Whether it holds a quarter of what a message may, so that the next part might not fit."""
    numbers = 0
    for part in bundle.values():
        numbers += sum(len(each) for each in (part.vector, *part.vectors.values()) if each is not None)
        texts = [part.setup] if isinstance(part, Request) else [part.document, *part.masked.values()]
        numbers += sum(map(len, texts)) // 8
    return numbers > limits.MESSAGE_NUMBERS // 4
