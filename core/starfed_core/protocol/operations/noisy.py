"""The releases of a private fit. A site sums clipped rows in integers, and its gate adds the noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.arrays import Indices, Vector, packed_size
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.slots import MAIN, Array, Length, Number, sized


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
    def gradient(self, x: Vector) -> IntegerSums:
        """Each row times its residual, which is clipped to [-1, 1]."""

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

    def sums(self, rows: ClippedRows) -> IntegerSums:
        return rows.gradient(self.point)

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

    def sums(self, rows: ClippedRows) -> IntegerSums:
        return rows.moments(self.point)

    def length(self) -> int:
        return 2 * len(self.point)
