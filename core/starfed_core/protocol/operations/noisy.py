"""The releases of a private fit. A site sums clipped rows in integers, and its gate adds the noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Indices, Vector, packed_size
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, sized

LEAST_CLIP, GREATEST_CLIP = 1 / 32, 2.0
"""In units of the longest row. A label lies in [-1, 1], so a residual may well reach 2."""
LENGTH_EDGES = GREATEST_CLIP * 2.0 ** (-np.arange(13) / 2)


@dataclass(frozen=True)
class IntegerSums:
    """`values * unit` is the sum. One row, added or removed, moves `values` by at most `sensitivity` in length."""

    values: Indices
    sensitivity: float
    unit: Vector | float


class ClippedRows(ABC):
    """Rows that begin with a 1, whose entries lie in [-1, 1], and whose length is bounded."""

    size: int

    @abstractmethod
    def gradient(self, x: Vector, clip: float) -> IntegerSums:
        """Each row times its residual, shortened to at most `clip` times the longest row."""

    @abstractmethod
    def lengths(self, x: Vector) -> IntegerSums:
        """How many rows' gradients have lengths, in units of the longest row, between each two of `LENGTH_EDGES`."""

    @abstractmethod
    def matrix(self, x: Vector) -> IntegerSums:
        """The lower triangle of the rows' products, by their curvatures as shares of the greatest possible."""

    @abstractmethod
    def moments(self, x: Vector) -> IntegerSums:
        """That matrix's first column, and then its diagonal."""


@dataclass(frozen=True)
class Noisy(Message):
    values: Vector


@dataclass(frozen=True)
class GradientWithNoise(Noisy):
    values: Annotated[Vector, Array("values", Disclosure.NOISY_GRADIENT, Length.ANY)]


@dataclass(frozen=True)
class MatrixWithNoise(Noisy):
    values: Annotated[Vector, Array("values", Disclosure.NOISY_MATRIX, Length.ANY)]


@dataclass(frozen=True)
class MomentsWithNoise(Noisy):
    values: Annotated[Vector, Array("values", Disclosure.NOISY_MOMENTS, Length.ANY)]


@dataclass(frozen=True)
class NoisyRelease(Operation[Noisy], ABC):
    """It has no `answer`: only a gate can turn its sums into a reply."""

    point: Annotated[Vector, Array(MAIN)]
    """It begins with the intercept, which is 0 where the model has none."""
    share: Annotated[float, Number("share")]
    """Of the job's budget."""

    @abstractmethod
    def sums(self, rows: ClippedRows) -> IntegerSums: ...

    @abstractmethod
    def length(self) -> int: ...

    def check(self, reply: Noisy) -> None:
        sized("the noisy sum", reply.values, self.length())


@dataclass(frozen=True)
class NoisyGradient(NoisyRelease):
    wire_name = "noisy_gradient"
    reply = GradientWithNoise

    clip: Annotated[float, Number("clip")]
    """The length that a row's gradient may have, in units of the longest row. The noise is in proportion to it."""

    def sums(self, rows: ClippedRows) -> IntegerSums:
        if not LEAST_CLIP <= self.clip <= GREATEST_CLIP:
            raise BadMessage("its clip is out of range")
        return rows.gradient(self.point, self.clip)

    def length(self) -> int:
        return len(self.point)


@dataclass(frozen=True)
class NoisyMatrix(NoisyRelease):
    wire_name = "noisy_matrix"
    reply = MatrixWithNoise

    def sums(self, rows: ClippedRows) -> IntegerSums:
        return rows.matrix(self.point)

    def length(self) -> int:
        return packed_size(len(self.point))


@dataclass(frozen=True)
class NoisyMoments(NoisyRelease):
    wire_name = "noisy_moments"
    reply = MomentsWithNoise

    of_lengths: Annotated[bool, Flag("of_lengths")] = False
    """A histogram of the lengths of the rows' gradients, in place of the columns' sums."""

    def sums(self, rows: ClippedRows) -> IntegerSums:
        return rows.lengths(self.point) if self.of_lengths else rows.moments(self.point)

    def length(self) -> int:
        return len(LENGTH_EDGES) - 1 if self.of_lengths else 2 * len(self.point)
