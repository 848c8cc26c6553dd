"""What a model expects of each row's label, with the derivatives that the delta method needs."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.maths.loss import LabelKind, Loss


class Means(NamedTuple):
    values: Matrix
    """By row and outcome."""
    by_predictor: NDArray[np.float64]
    """Their derivatives, by row, outcome and linear predictor."""
    by_further: NDArray[np.float64]
    """By row, outcome and parameter beside the coefficients."""


class WithMeans(ABC):
    """A `Model` that is also this has margins."""

    @abstractmethod
    def means(self, predictor: Matrix, further: Vector) -> Means:
        """The predictor has a column for each vector of coefficients. `further` are the other stored parameters."""


def outcomes_of(loss: Loss, classes: list[str]) -> list[str]:
    """Where a label has many classes each has a chance; any other has one mean, which needs no name."""
    return classes if loss.label_kind is LabelKind.MANY_CLASSES else [""]
