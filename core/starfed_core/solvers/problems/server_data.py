"""The server's own part of a problem that is split by columns or blocks."""

import hashlib
import itertools
from dataclasses import dataclass

from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.design.intersection import Blinder


@dataclass(frozen=True)
class Labels:
    """Split by columns, the server's file: each row's id digest and label, NaN where it is missing."""

    ids: list[str]
    values: Vector
    classes: list[str]
    offsets: Vector | None = None
    blinder: Blinder | None = None
    """Where the ids are to be intersected with the sites'."""
    salt: str = ""

    def digest(self) -> str:
        arrays: list[Vector | None] = [self.values] if self.offsets is None else [self.values, self.offsets]
        return _digest(arrays, "".join(self.ids + self.classes))

    def salted(self, kept: Mask, salt: str) -> Labels:
        ids = [digest_id(salt + each) for each in itertools.compress(self.ids, kept)]
        offsets = None if self.offsets is None else self.offsets[kept]
        return Labels(ids, self.values[kept], self.classes, offsets, salt=salt)


@dataclass(frozen=True)
class Constraint:
    """Split by blocks, the server's file: the right-hand side and, for RapDual, the last block."""

    target: Vector
    matrix: Matrix | None = None
    quadratic: Matrix | None = None
    linear: Vector | None = None

    def digest(self) -> str:
        return _digest([self.target, self.matrix, self.quadratic, self.linear])


def _digest(arrays: list[Vector | None], text: str = "") -> str:
    parts = (b"" if array is None else array.astype("<f8").tobytes() for array in arrays)
    return hashlib.sha256(b"|".join([text.encode(), *parts])).hexdigest()


def digest_id(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:16]
