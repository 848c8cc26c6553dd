"""What is reported of a Cox model beside its coefficients: concordance, and the test of proportional hazards."""

from collections.abc import Sequence

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.job.tables import ModelSettings
from starfed_core.protocol.coordinates import kept_columns, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.of_models import SurvivalSums, TimeTrend
from starfed_core.results.model import Survival, Test
from starfed_core.results.term_tests import chi_squared, columns_by_term, quadratic_form
from starfed_core.solvers.problems.totals import Totals


def survival_report(
    sums: SurvivalSums, plan: Plan, model: ModelSettings, found: Totals, strata: Sequence[str]
) -> Survival:
    tests, overall = None, None
    if sums.trend and found.hessian is not None:
        tests, overall = _trend_tests(
            sums.trend, plan, found.hessian * plan.total_weight, found.gradient * plan.total_weight
        )
    return Survival(
        events=round(sums.events),
        ties=model.ties,
        strata=list(strata),
        null_log_likelihood=-sums.null_loss,
        concordance=sums.concordant / sums.pairs if sums.pairs else None,
        time_transform=model.time_transform,
        proportional_hazards=tests,
        proportional_hazards_overall=overall,
    )


def _trend_tests(
    trend: TimeTrend, plan: Plan, information: Matrix, gradient: Vector
) -> tuple[dict[str, Test], Test | None]:
    """Grambsch and Therneau's score tests, as in R's cox.zph: for each term's trend alone, and for all together."""
    cross, root = trend.with_coefficients.dense(), np.sqrt(information.diagonal())
    explained = np.linalg.solve(information / np.outer(root, root), cross / root[:, None]) / root[:, None]
    left, score = trend.information.dense() - cross @ explained, trend.score + gradient @ explained
    from_terms = np.linalg.inv(to_data_scale(plan, np.eye(plan.size))[kept_columns(plan)])

    def test(directions: Matrix) -> Test | None:
        statistic = quadratic_form(directions.T @ left @ directions, score @ directions)
        return None if statistic is None else chi_squared(statistic, directions.shape[1])

    by_term = {label: test(from_terms[:, columns]) for label, columns in columns_by_term(plan).items()}
    return {label: each for label, each in by_term.items() if each}, test(np.eye(plan.size))
