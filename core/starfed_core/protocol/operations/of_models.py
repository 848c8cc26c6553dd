"""Sums that only some models need: the null model's, Firth's, theta's and Cox's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.base.errors import BadMessage
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.operation import Local, Query
from starfed_core.protocol.operations.reports import NullSums, rows_of
from starfed_core.protocol.slots import MAIN, Array, Flag, Length, Number, Triangle, sized

_MOST_SHAPES = 29
"""As many as the search for theta asks for."""


@dataclass(frozen=True)
class NullModel(Query[NullSums]):
    wire_name = "null_model"
    reply = NullSums
    intercept: Annotated[float, Number("intercept")]

    def answer(self, local: Local) -> NullSums:
        if (sums := rows_of(local).null_sums(self.intercept)) is None:
            raise BadMessage("its loss has no deviance")
        return sums


@dataclass(frozen=True)
class BiasTerms(Message):
    gradient: Annotated[Vector, Array(MAIN, Disclosure.GRADIENT)]
    hessian: Annotated[PackedMatrix, Triangle("hessian", Disclosure.CURVATURE_MATRIX)]


class BiasedRows(ABC):
    @abstractmethod
    def bias_terms(self, x: Vector, inverse: Matrix) -> tuple[Vector, Matrix]:
        """What Firth's penalty adds to the gradient and, roughly, to the Hessian; given the Hessian's inverse."""


@dataclass(frozen=True)
class FirthTerms(Query[BiasTerms]):
    wire_name = "firth"
    reply = BiasTerms
    point: Annotated[Vector, Array(MAIN)]
    inverse: Annotated[PackedMatrix, Triangle("inverse")]

    def answer(self, local: Local) -> BiasTerms:
        gradient, hessian = local.holds(BiasedRows).bias_terms(self.point, self.inverse.dense())
        return BiasTerms(gradient, PackedMatrix(pack(hessian)))


@dataclass(frozen=True)
class ShapeScores(Message):
    scores: Annotated[Vector, Array("scores", Disclosure.SHAPE_SCORES, Length.ANY)]


class ShapedRows(ABC):
    @abstractmethod
    def shape_scores(self, x: Vector, shapes: Vector) -> Vector: ...


@dataclass(frozen=True)
class ScoreShapes(Query[ShapeScores]):
    wire_name = "shape_scores"
    reply = ShapeScores
    point: Annotated[Vector, Array(MAIN)]
    shapes: Annotated[Vector, Array("shapes", length=Length.ANY)]

    def answer(self, local: Local) -> ShapeScores:
        return ShapeScores(local.holds(ShapedRows).shape_scores(self.point, self.shapes[:_MOST_SHAPES]))

    def check(self, reply: ShapeScores) -> None:
        sized("the scores", reply.scores, len(self.shapes))


@dataclass(frozen=True)
class TimeTrend(Message):
    """The score and the information of coefficients that would grow with g(time)."""

    score: Annotated[Vector, Array("trend_score", Disclosure.SURVIVAL_SUMS)]
    with_coefficients: Annotated[PackedMatrix, Triangle("trend_cross", Disclosure.TIMED_MATRICES)]
    information: Annotated[PackedMatrix, Triangle("trend_information", Disclosure.TIMED_MATRICES)]


@dataclass(frozen=True)
class SurvivalSums(Message):
    events: Annotated[float, Number("events", Disclosure.SURVIVAL_SUMS)]
    null_loss: Annotated[float, Number("null_loss", Disclosure.SURVIVAL_SUMS)]
    concordant: Annotated[float, Number("concordant", Disclosure.SURVIVAL_SUMS)]
    pairs: Annotated[float, Number("pairs", Disclosure.SURVIVAL_SUMS)]
    trend: Annotated[TimeTrend | None, Group(TimeTrend)] = None


class SurvivalRows(ABC):
    @abstractmethod
    def survival_sums(self, x: Vector, with_trend: bool) -> SurvivalSums: ...


@dataclass(frozen=True)
class SumSurvival(Query[SurvivalSums]):
    wire_name = "survival"
    reply = SurvivalSums
    point: Annotated[Vector, Array(MAIN)]
    with_trend: Annotated[bool, Flag("trend")]

    def answer(self, local: Local) -> SurvivalSums:
        return local.holds(SurvivalRows).survival_sums(self.point, self.with_trend)
