"""Sums of a fitted model's predictions, were one variable the same in every row or a little greater in each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.slots import Array, Length, Number

MOST_SCENARIOS, MOST_SUMS = 200, 2_000_000


@dataclass(frozen=True)
class VariableSums(Message):
    powers: Annotated[Vector, Array("powers", Disclosure.MOMENTS, Length.ANY)]
    """The rows' count, sum and sum of squares; all 0 from a site whose rules keep them."""
    has_words: Annotated[float, Number("words", Disclosure.KIND_OF_VALUES)]
    has_negatives: Annotated[float, Number("negatives", Disclosure.KIND_OF_VALUES)]
    has_other_numbers: Annotated[float, Number("other_numbers", Disclosure.KIND_OF_VALUES)]
    """Than 0 and 1. Each of these is 1 if so, and a sum counts sites."""


@dataclass(frozen=True)
class PredictionSums(Message):
    """By the rows' weights. The scenarios are the set-up's levels or numbers, and then any slope."""

    rows: Annotated[float, Number("rows", Disclosure.ROW_COUNT)]
    weight: Annotated[float, Number("weight", Disclosure.PREDICTION_SUMS)]
    means: Annotated[Vector, Array("means", Disclosure.PREDICTION_SUMS, Length.ANY)]
    """By scenario and outcome."""
    gradients: Annotated[Vector, Array("gradients", Disclosure.PREDICTION_SUMS, Length.ANY)]
    """By scenario, outcome and parameter, in the order of the request."""
    undefined: Annotated[Vector, Array("undefined", Disclosure.PREDICTION_SUMS, Length.ANY)]
    """1 for each scenario at which a term has no value whatever the rows, as log(x) has none at 0."""
    is_blurred: Annotated[float, Number("blurred", Disclosure.PREDICTION_SUMS)]
    """1 if the site has added noise that could show in a printed digit."""


class VariedRows(ABC):
    """A site's rows, under a set-up that says what is varied."""

    @abstractmethod
    def variable_sums(self) -> VariableSums: ...

    @abstractmethod
    def prediction_sums(self, coefficients: Vector, further: Vector) -> PredictionSums: ...


def _varied_rows(site: SiteBeforePlan) -> VariedRows:
    if not isinstance(rows := site.source.varied_rows(site.setup), VariedRows):
        raise BadMessage("this agent's data has no variable to vary")
    return rows


@dataclass(frozen=True)
class SumVariable(BeforePlan[VariableSums]):
    """It tells the server where a curve should begin and end."""

    wire_name = "variable_sums"
    reply = VariableSums

    def answer(self, site: SiteBeforePlan) -> VariableSums:
        return _varied_rows(site).variable_sums()

    def check(self, reply: VariableSums) -> None:
        if len(reply.powers) != 3:
            raise BadMessage("it lacks the variable's count, sum and sum of squares")


@dataclass(frozen=True)
class SumPredictions(BeforePlan[PredictionSums]):
    wire_name = "prediction_sums"
    reply = PredictionSums
    coefficients: Annotated[Vector, Array("coefficients", length=Length.ANY)]
    """On the data's scale: for the intercept and then each column of the plan's design, one for each predictor."""
    further: Annotated[Vector | None, Array("further", length=Length.ANY)] = None
    """The model's other parameters."""

    def answer(self, site: SiteBeforePlan) -> PredictionSums:
        further = self.coefficients[:0] if self.further is None else self.further
        return _varied_rows(site).prediction_sums(self.coefficients, further)

    def check(self, reply: PredictionSums) -> None:
        parameters = len(self.coefficients) + (0 if self.further is None else len(self.further))
        if len(reply.gradients) != len(reply.means) * parameters:
            raise BadMessage("its derivatives do not match its means")
