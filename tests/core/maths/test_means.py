"""Each model's derivatives of its means, against differences of the means themselves."""

import numpy as np
import pytest

from starfed_core.job.tables import ModelSettings
from starfed_core.models.registry import model_of

LINKS = [{"link": link} for link in model_of(ModelSettings()).loss.links]
LOSSES = ["squared", "huber", "poisson", "gamma", "negative_binomial", "multinomial", "ordinal"]


@pytest.mark.parametrize("settings", [*LINKS, *({"loss": loss} for loss in LOSSES)], ids=str)
def test_derivatives_of_means(settings):
    model, step = model_of(ModelSettings(**settings)), 1e-6
    predictor = np.random.default_rng(0).normal(size=(9, 3 if model.loss.is_by_class else 1))
    further = np.array([-1.0, 0.2, 1.5] if model.loss.blocks(4) else [])
    found = model.means(predictor, further)
    for at, move in enumerate(step * np.eye(predictor.shape[1])):
        change = model.means(predictor + move, further).values - model.means(predictor - move, further).values
        assert found.by_predictor[:, :, at] == pytest.approx(change / (2 * step), abs=1e-8)
    for at, move in enumerate(step * np.eye(len(further))):
        change = model.means(predictor, further + move).values - model.means(predictor, further - move).values
        assert found.by_further[:, :, at] == pytest.approx(change / (2 * step), abs=1e-8)
