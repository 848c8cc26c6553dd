"""What families whose loss is a negative log-likelihood with no free dispersion have in common."""

from dataclasses import dataclass

from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import FitStatistics, Likelihood


@dataclass(frozen=True)
class FixedDispersion(Family):
    is_quasi: bool = False
    """The estimates are the same, but their variance is scaled by Pearson's dispersion."""

    @classmethod
    def of(cls, model: ModelSettings) -> Family:
        return cls(model.dispersion == "estimated")

    @property
    def needs_pearson(self) -> bool:
        return self.is_quasi

    def statistics(self, sums: Likelihood) -> FitStatistics:
        deviance = 2 * (sums.loss - sums.saturated_loss)
        if self.is_quasi:
            return FitStatistics(deviance, None, sums.pearson_dispersion, "t")
        return FitStatistics(deviance, 2 * (sums.rank + sums.loss + sums.omitted_terms), 1.0)
