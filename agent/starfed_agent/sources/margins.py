"""A site's sums for `margins`. The server chooses the coefficients, so a standing site judges what they make of its
rows."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data.design import design_matrix
from starfed_agent.data.scenarios import Scenario, Scenarios
from starfed_agent.guards.blur import Terms, least_blur
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.memory import check_memory
from starfed_agent.guards.scenarios import are_columns_telling, are_factors_telling, are_moments_telling
from starfed_agent.guards.small_groups import SmallGroup
from starfed_agent.privacy.gate import Guarded
from starfed_agent.privacy.pooling import pools
from starfed_agent.privacy.row_rules import RowRules
from starfed_core.base.arrays import Indices, Matrix, Vector, row_chunks
from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.job.variables import Variable
from starfed_core.models.means import WithMeans, outcomes_of
from starfed_core.models.registry import model_of
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operations.margins import (
    MOST_SCENARIOS,
    MOST_SUMS,
    PredictionSums,
    VariableSums,
    VariedRows,
)

_MOST_QUESTIONS = 4
"""An analysis has one, and another each time that its study begins anew without some site."""
_STEEPEST = 10.0
"""The standard deviation of a predictor of chances. Beyond it, sums of chances are counts above a threshold."""
_VISIBLE_BLUR = 1e-5


@dataclass
class Asked:
    """All that one analysis has been asked at a standing site, by digest."""

    digests: set[bytes] = field(default_factory=set)
    answered: dict[bytes, tuple[Indices, Terms]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sums:
    """Of one scenario."""

    means: Vector
    gradients: Matrix
    terms: Matrix
    """For the guards: a column of each row's part in each mean, and then its factors in the derivatives."""
    steepness: float


class Margins(VariedRows):
    def __init__(self, site: Guarded, exposure: Exposure, setup: Setup, asked: Asked) -> None:
        if setup.varied is None or (frame := exposure.frame) is None or setup.privacy.epsilon:
            raise BadMessage("its set-up names no variable to vary")
        self._exposure, self._setup, self._asked = exposure, setup, asked
        self._policy, self._secret = site.policy, site.secret
        self._frame, self._rows, self._varied = frame, exposure.rows, setup.varied
        agreed = Scenarios(frame, self._rows, self._varied.variable, site.name, setup.constants)
        if not (own := [each.column for each in agreed.in_use if agreed.depends(each)]):
            raise InputError(f"no term of the model is made from {self._varied.variable[:200]!r}")
        if self._varied.column not in (None, *own):
            raise BadMessage("it varies another column than the job's")
        self._scenarios = replace(agreed, column=self._varied.column or agreed.column)

    @cached_property
    def _least(self) -> int:
        """0 where the site's rules are lenient, or left to the total over a secure sum."""
        if pools(self._policy, self._setup, self._exposure):
            (rules := RowRules(self._policy, has_matrices=False)).check(self._exposure, self._setup)
            return 0 if rules.breach else self._policy.min_cell
        return self._policy.min_cell

    def variable_sums(self) -> VariableSums:
        rows, variable = self._rows, Variable(self._varied.variable)
        if not len(rows) or rows.has_levels(variable):
            return VariableSums(np.zeros(3), float(len(rows) > 0), 0.0, 0.0)
        own, key = rows.numbers(variable), rows.wanted.key
        values, count = np.nan_to_num(own), np.count_nonzero(~np.isnan(own))  # an expression may fill in gaps
        is_described = any(each.is_plain and key(each.column) == key(variable.column) for each in self._frame.variables)
        least = 0 if is_described else self._least
        is_kept = least > 1 and are_moments_telling(self._exposure, variable.name, values, least)
        # Zeros would show a secure sum without this site, and infinity spoils it.
        nothing = np.full(3, math.inf if self._setup.privacy.secure_sums else 0.0)
        powers = nothing if is_kept else np.array([count, values.sum(), values @ values], np.float64)
        return VariableSums(powers, 0.0, float(not is_kept and values.min() < 0), float((values * (1 - values)).any()))

    def prediction_sums(self, coefficients: Vector, further: Vector) -> PredictionSums:
        varied, question = self._varied, _Question.of(self._setup, coefficients, further)
        digest = hashlib.sha256(self._setup.text().encode() + coefficients.tobytes() + further.tobytes()).digest()
        self._count(digest)
        if self._least > 1:
            numbers = len(self._rows) * varied.count * (2 * question.outcomes + len(self._frame.variables) // 4)
            check_memory("judging these margins", 8.0 * numbers, self._policy.memory)
        found = [self._sums(each, question) if each else None for each in self._each_scenario(question.plan)]
        blur = self._judge(found, question, digest) if self._policy.min_cell > 1 and len(self._rows) else 0.0
        if blur:
            rng = np.random.default_rng(int.from_bytes(hashlib.sha256(self._secret + digest).digest()))
            scenarios = self._each_scenario(question.plan)
            found = [self._sums(each, question, (blur, rng)) if each else None for each in scenarios]
        blank = np.zeros((question.outcomes, len(coefficients) + len(further)))
        return PredictionSums(
            rows=float(len(self._rows)),
            weight=float(self._weights.sum()),
            means=np.concatenate([each.means if each else blank[:, 0] for each in found]),
            gradients=np.concatenate([each.gradients if each else blank for each in found]).ravel(),
            undefined=np.array([float(not each) for each in found]),
            is_blurred=float(blur > _VISIBLE_BLUR),
        )

    @cached_property
    def _weights(self) -> Vector:
        return self._frame.weights(self._rows) if self._varied.is_weighted else np.ones(len(self._rows))

    def _each_scenario(self, plan: Plan) -> Iterator[Scenario | None]:
        """One at a time, since each has columns of its own."""
        yield from (self._scenarios.at(each, plan.design) for each in self._varied.values)
        if self._varied.has_slope:
            if (slope := self._scenarios.slope(plan.design)) is None and self._setup.privacy.secure_sums:
                raise InputError(f"some term has no slope in {self._varied.variable!r}; list values in `at`")
            yield slope

    def _sums(
        self, scenario: Scenario, question: _Question, noise: tuple[float, np.random.Generator] | None = None
    ) -> _Sums:
        outcomes, count, (width, predictors) = question.outcomes, len(self._rows), question.coefficients.shape
        means, by_coefficient = np.zeros(outcomes), np.zeros((width, outcomes * predictors))
        by_further, spread = np.zeros((outcomes, len(question.further))), np.zeros((2, predictors))
        terms = np.zeros((count * (self._least > 1), outcomes * (1 + len(scenario))))
        index = np.arange(len(self._rows.table))[self._rows.index]
        for chunk in row_chunks(count, width + outcomes * (predictors + len(question.further))):
            weights = np.broadcast_to(self._weights[chunk, None], (2, len(index[chunk]), outcomes))
            weights = weights * (1 + noise[0] * noise[1].standard_normal(weights.shape)) if noise else weights
            for multiple, whole in scenario:
                design = design_matrix(rows := replace(whole, index=index[chunk]), question.plan)
                linear, offsets = design @ question.coefficients, self._frame.offsets(rows)
                own = question.model.means(linear if offsets is None else linear + offsets[:, None], question.further)
                values, slopes = weights[0] * own.values, weights[1][:, :, None] * own.by_predictor
                means += multiple * values.sum(axis=0)
                by_coefficient += multiple * (design.T @ slopes.reshape(len(slopes), -1))
                by_further += multiple * np.einsum("ro,rof->of", weights[1], own.by_further)
                spread += np.array([linear.sum(axis=0), np.square(linear).sum(axis=0)]) / (count * len(scenario))
                if len(terms):
                    terms[chunk, :outcomes] += multiple * values
                    terms[chunk, outcomes : 2 * outcomes] = factors = _factors(values, slopes, weights[1])
                    if scenario[1:]:
                        terms[chunk, 2 * outcomes :] += multiple * factors
        variances = spread[1] - spread[0] ** 2
        ordered = by_coefficient.reshape(width, outcomes, predictors).transpose(1, 0, 2).reshape(outcomes, -1)
        return _Sums(means, np.hstack([ordered, by_further]), terms, math.sqrt(max(variances.max(), 0)))

    def _count(self, digest: bytes) -> None:
        """Before any work, since a refusal or an overflow is an answer too."""
        if self._policy.min_cell > 1:
            if len(self._asked.digests | {digest}) > _MOST_QUESTIONS:
                raise InputError(f"the server asks for these margins at more than {_MOST_QUESTIONS} points")
            self._asked.digests.add(digest)

    def _judge(self, found: list[_Sums | None], question: _Question, digest: bytes) -> float:
        """The noise that these sums need."""
        known, least, answered = list(filter(None, found)), self._least, self._asked.answered
        if not all(np.isfinite(each.gradients).all() and np.isfinite(each.means).all() for each in known):
            raise Overflow
        if question.has_chances and any(each.steepness > _STEEPEST for each in known):
            raise SmallGroup("the model is so steep here that its margins would count rows one by one")
        if least < 2:
            return 0.0
        if digest in answered:
            return answered[digest][1].blur
        shown = f"its margins would show fewer than {least} rows"
        remedy = "list a few values in `at`, change the model, or the site can lower rules.min_cell"
        scenarios, count = filter(None, self._each_scenario(question.plan)), question.outcomes
        if are_columns_telling(self._exposure, self._scenarios, scenarios, least):
            raise SmallGroup(f"{shown} that its terms single out once the variable changes; {remedy}")
        terms = np.column_stack([self._weights, *(each.terms for each in known)])
        earlier = [own for lines, own in answered.values() if np.array_equal(lines, self._rows.lines)]
        is_telling = any(
            are_factors_telling(self._exposure, scenario[-1][1], own.terms[:, count : 2 * count].T, least)
            for scenario, own in zip(filter(None, self._each_scenario(question.plan)), known, strict=True)
        )
        if is_telling or (blur := least_blur(terms, earlier, least)) is None:
            raise SmallGroup(f"{shown}, whose predictions outweigh the others'; {remedy}")
        answered[digest] = self._rows.lines, Terms(terms, blur)
        return blur


def _factors(values: Matrix, slopes: NDArray[np.float64], weights: Matrix) -> Matrix:
    """With many classes, those by which each chance moves with its own log odds."""
    return np.abs(slopes[:, :, 0] if values.shape[1] == 1 else values * (1 - values / weights))


@dataclass(frozen=True)
class _Question:
    model: WithMeans
    plan: Plan
    """Of the columns on the data's scale, with one for the intercept."""
    coefficients: Matrix
    further: Vector
    outcomes: int
    has_chances: bool

    @classmethod
    def of(cls, setup: Setup, coefficients: Vector, further: Vector) -> _Question:
        model, plan, varied = model_of(setup.model), setup.plan, setup.varied
        if plan is None or varied is None or not isinstance(model, WithMeans):
            raise BadMessage("its set-up has no model with means")
        loss, width = model.loss, 1 + plan.design.width
        outcomes = len(outcomes_of(loss, plan.classes))
        predictors, beside = (outcomes, 0) if loss.is_by_class else (1, outcomes - 1)
        if (len(coefficients), len(further)) != (width * predictors, beside) or not predictors:
            raise BadMessage("its coefficients do not match its plan")
        if (
            not 0 < varied.count <= MOST_SCENARIOS
            or varied.count * outcomes * (width * predictors + beside) > MOST_SUMS
        ):
            raise BadMessage("it asks for no sums, or for too many")
        own = Plan(design=plan.design, intercept=True)
        return cls(model, own, coefficients.reshape(width, predictors), further, outcomes, loss.has_classes)
