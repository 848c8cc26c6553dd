"""What families whose loss is a negative log-likelihood with no free dispersion have in common."""

from starfed_core.maths.families.base import Family, FitStatistics, Likelihood


class FixedDispersion(Family):
    def statistics(self, sums: Likelihood) -> FitStatistics:
        deviance = 2 * (sums.loss - sums.saturated_loss)
        return FitStatistics(deviance, 2 * (sums.rank + sums.loss + sums.omitted_terms), 1.0)
