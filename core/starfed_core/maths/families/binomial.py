"""What the links for two classes, or for successes out of trials, have in common."""

import numpy as np
from scipy.special import gammaln, xlogy

from starfed_core.base.arrays import Mask, Vector
from starfed_core.job.data_table import Selection
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.maths.loss import LabelKind, LabelSummary, Start


def _entropy(share: Vector) -> Vector:
    return np.asarray(-xlogy(share, share) - xlogy(1 - share, 1 - share))


class Binomial(FixedDispersion):
    """The label is 0, 1, or a share between them."""

    name = "logistic"
    label_kind = LabelKind.TWO_CLASSES
    scores = ("accuracy", "rmse", "auc")
    can_separate = True
    options = ("link", "dispersion", "firth")
    links = ("logit", "probit", "cloglog")

    def start(self, labels: LabelSummary, may_center: bool) -> Start:
        return Start()

    def takes_proportions(self, selection: Selection) -> bool:
        """Without trials, weights or a free dispersion, a third value is far more likely a mistake."""
        return bool(selection.roles.trials or selection.weights or self.is_quasi)

    def half_deviance(self, predictor: Vector, label: Vector) -> Vector:
        return self.value(predictor, label) - _entropy(np.clip(label, 0, 1))

    def likelihood_constants(
        self, label: Vector, weights: Vector, trials: Vector | None = None
    ) -> tuple[float, float] | None:
        if trials is None:
            return None
        count, successes = np.round(trials), np.round(trials * label)
        ways = gammaln(count + 1) - gammaln(successes + 1) - gammaln(count - successes + 1)
        return float(weights @ _entropy(label)), -float(weights / trials @ ways)

    def misfits(self, predictor: Vector, label: Vector) -> Mask:
        return np.asarray(((2 * label - 1) * predictor <= 0) | ((label > 0) & (label < 1)))

    def draw(self, predictor: Vector, rng: np.random.Generator) -> Vector:
        return (rng.random(len(predictor)) < self.mean(predictor)).astype(float)
