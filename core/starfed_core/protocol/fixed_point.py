"""Fixed-point numbers in a ring of integers, as arrays of 32-bit limbs with the lowest first."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import Overflow

Limbs = NDArray[np.int64]
"""A row for each number. Limbs may be added freely; `Ring.carried` brings them back to 32 bits."""

_HEADROOM = limits.AGENTS.bit_length() + 1
"""Bits that each site leaves free, so that the sum over all sites, and its sign, fit."""


@dataclass(frozen=True)
class Ring:
    limbs: int
    fraction_bits: int

    @property
    def bound(self) -> float:
        """On the size of one site's number."""
        return 2.0 ** (32 * self.limbs - self.fraction_bits - _HEADROOM)

    def encode(self, values: Vector) -> Limbs:
        if not (np.abs(values) < self.bound).all():
            raise Overflow
        rest, limbs = (
            np.rint(np.ldexp(np.abs(values), self.fraction_bits)),
            np.empty((len(values), self.limbs), np.int64),
        )
        for at in reversed(range(self.limbs)):
            limbs[:, at] = digit = np.floor(np.ldexp(rest, -32 * at))
            rest = rest - np.ldexp(digit, 32 * at)
        return limbs * np.where(values < 0, -1, 1)[:, None]

    def decode(self, limbs: Limbs) -> Vector:
        signs = np.where(self.carried(limbs)[:, -1] >> 31, -1, 1)
        sizes = self.carried(limbs * signs[:, None]).astype(np.longdouble)
        weights = np.ldexp(np.longdouble(1), 32 * np.arange(self.limbs) - self.fraction_bits)
        return np.asarray(signs * (sizes @ weights), dtype=float)

    def encode_exactly(self, values: Sequence[Fraction]) -> Limbs:
        """A number that is too small to keep its digits is refused like one that is too large."""
        scale, size = 2**self.fraction_bits, 4 * self.limbs
        if any(value and not 2**64 <= abs(value) * scale < int(self.bound) * scale for value in values):
            raise Overflow
        return self.from_bytes(b"".join(round(value * scale).to_bytes(size, "little", signed=True) for value in values))

    def decode_exactly(self, limbs: Limbs) -> list[Fraction]:
        rows = self.carried(limbs).astype("<u4")
        return [Fraction(int.from_bytes(row.tobytes(), "little", signed=True), 2**self.fraction_bits) for row in rows]

    def carried(self, limbs: Limbs) -> Limbs:
        limbs = limbs.copy()
        for at in range(self.limbs - 1):
            limbs[:, at + 1] += limbs[:, at] >> 32
        return limbs & 0xFFFFFFFF

    def to_bytes(self, limbs: Limbs) -> bytes:
        return self.carried(limbs).astype("<u4").tobytes()

    def from_bytes(self, data: bytes) -> Limbs:
        return np.frombuffer(data, "<u4").reshape(-1, self.limbs).astype(np.int64)


COUNTS = Ring(limbs=2, fraction_bits=0)
NARROW = Ring(limbs=5, fraction_bits=96)
"""For a number in units near its own size: 13 decimal orders to spare on either side of a double's digits."""
BROAD = Ring(limbs=8, fraction_bits=128)
"""For a loss, which may be far above its unit at a poor point."""
WIDE = Ring(limbs=16, fraction_bits=256)
"""For the few numbers whose size is not known beforehand."""
