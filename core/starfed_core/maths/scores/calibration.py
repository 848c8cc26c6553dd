"""Calibration: the regression of the outcome on a line `intercept + slope * predictor`, in the model's own family."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import Likelihood, Loss
from starfed_core.maths.rounding import no_worse
from starfed_core.maths.spectra import is_clearly_definite

AS_PREDICTED = (0.0, 1.0)
LINE_NUMBERS = 12
_MOST_STEPS, _MOST_HALVINGS = 40, 60
_SETTLED = 1e-15
"""Newton's decrement, against Pearson's statistic. Under separation both vanish at the same pace."""
_WILDEST_SLOPE_ERROR = 1e3
"""A likelihood that rises for ever may flatten out first."""


@dataclass(frozen=True)
class LineSums:
    """The loss at one line, with its derivatives in the intercept and the slope. These add up over rows."""

    numbers: Vector

    @classmethod
    def of(cls, value: float, gradient: Vector, hessian: Matrix, information: Matrix, pearson: float) -> LineSums:
        return cls(np.concatenate([[value], gradient, hessian.ravel(), information.ravel(), [pearson]]))

    @classmethod
    def of_rows(cls, family: Family, predictor: Vector, labels: Vector, weights: Vector, line: Vector) -> LineSums:
        moved, powers = line[0] + line[1] * predictor, np.array([weights, weights * predictor, weights * predictor**2])
        slopes, curvatures = family.slope(moved, labels), family.curvature(moved, labels)
        variances = curvatures if (expected := family.expected_curvature(moved)) is None else expected
        hessian, information = ((powers @ each)[[0, 1, 1, 2]] for each in (curvatures, variances))
        # One row that is wholly mispredicted must not swamp a statistic that only an estimated dispersion needs.
        least = 1e-300 if family.needs_pearson else np.abs(slopes) + 1e-300
        divisors = np.maximum(variances, least)
        squares = slopes**2 / divisors
        pearson = float(weights @ (slopes**2 if family.is_quadratic else squares))
        return cls.of(float(weights @ family.value(moved, labels)), powers[:2] @ slopes, hessian, information, pearson)

    @property
    def value(self) -> float:
        return float(self.numbers[0])

    @property
    def gradient(self) -> Vector:
        return self.numbers[1:3]

    @property
    def hessian(self) -> Matrix:
        return self.numbers[3:7].reshape(2, 2)

    @property
    def information(self) -> Matrix:
        return self.numbers[7:11].reshape(2, 2)

    @property
    def pearson(self) -> float:
        return float(self.numbers[11])

    def after(self, move: Vector) -> LineSums:
        """If the loss were quadratic."""
        bend = self.hessian @ move
        value = self.value + float((self.gradient + bend / 2) @ move)
        return LineSums.of(value, self.gradient + bend, self.hessian, self.information, self.pearson)


SumsAt = Callable[[Vector], LineSums]


class FittedLine(NamedTuple):
    line: Vector
    estimate: float
    error: float
    """These two are of the coefficient that is reported."""


@dataclass(frozen=True)
class Calibration:
    """One of the two regressions. That for the intercept holds the slope at 1."""

    statistic: str
    free: tuple[int, ...]
    """The last is reported."""

    @classmethod
    def all_for(cls, loss: Loss) -> list[Calibration]:
        if loss.ignores_shifts:
            return [cls("calibration_slope", (1,))]
        return [cls("calibration_intercept", (0,)), cls("calibration_slope", (0, 1))]

    @np.errstate(all="ignore")
    def fit(self, sums_at: SumsAt, start: Vector, loss: Loss, rows: int) -> FittedLine | None:
        """By damped Newton steps. None if the predictor is constant, or separates the outcomes."""
        line, sums, free = start, sums_at(start), list(self.free)
        if 1 in free and (flat := sums_at(np.zeros(2))).value < sums.value:
            line, sums = np.zeros(2), flat
        for _ in range(_MOST_STEPS):
            hessian, step = sums.hessian[np.ix_(free, free)], np.zeros(2)
            if not (np.isfinite(sums.numbers).all() and is_clearly_definite(hessian)):
                return None
            step[free] = -np.linalg.solve(hessian, sums.gradient[free])
            if -float(step @ sums.gradient) <= _SETTLED * abs(sums.pearson):
                return self._with_error(line + step, sums, loss, rows)
            for _ in range(_MOST_HALVINGS):
                if no_worse((trial := sums_at(line + step)).value, sums.value) or loss.is_quadratic:
                    break
                step /= 2
            line, sums = line + step, trial
        return None

    def _with_error(self, line: Vector, sums: LineSums, loss: Loss, rows: int) -> FittedLine | None:
        information = sums.information[np.ix_(self.free, self.free)]
        likelihood = Likelihood(rows, len(self.free), max(sums.value, 0.0), 0.0, 0.0, 0.0, rows, abs(sums.pearson))
        if not is_clearly_definite(information) or (dispersion := loss.statistics(likelihood).dispersion) is None:
            return None
        error = math.sqrt(dispersion * np.linalg.inv(information)[-1, -1])
        is_wild = 1 in self.free and error > _WILDEST_SLOPE_ERROR
        return None if is_wild else FittedLine(line, float(line[self.free[-1]]), error)
