"""A model whose loss is a family's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import Family
from starfed_core.models.base import Model
from starfed_core.models.glm.multinomial import MultinomialRegression
from starfed_core.models.glm.sums import Regression
from starfed_core.models.means import Means, WithMeans
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.results.model import FittedModel


class Glm(Model, WithMeans):
    loss: Family

    def __init__(self, settings: ModelSettings) -> None:
        super().__init__(settings)
        self.loss = family_of(settings)

    def site_sums(self, site: SiteRows) -> RowOracle:
        return (MultinomialRegression if self.loss.is_by_class else Regression)(site, self.loss)

    def means(self, predictor: Matrix, further: Vector) -> Means:
        values = self.loss.mean(predictor)
        if self.loss.is_by_class:
            by_predictor = values[:, :, None] * (np.eye(values.shape[1]) - values[:, None, :])
        else:
            by_predictor = self.loss.mean_slope(predictor)[:, :, None]
        return Means(values, by_predictor, np.zeros((*values.shape, len(further))))

    def predictions(self, stored: FittedModel, predictor: Matrix) -> dict[str, NDArray[Any]]:
        classes = np.array(stored.classes, dtype=object)
        return self.loss.predictions(predictor if self.loss.is_by_class else predictor[:, 0], classes)
