"""The values of `l1 = "auto"`."""

from dataclasses import replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.design.planning import PooledSummary
from starfed_core.job.path_table import AUTO_PENALTIES
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.coordinates import penalty_for

_LEAST_SHARE, _LEAST_SHARE_IF_WIDE = 1e-4, 1e-2
"""As in glmnet."""
_MARGIN = 1 + 1e-9
"""So that rounding lets no term in."""


def check_allows_no_term(settings: ModelSettings) -> None:
    if settings.constraint == "simplex" or not (settings.lower or 0) <= 0 <= (settings.upper or 0):
        raise InputError('path.l1 = "auto" needs a constraint that allows a model with no term; list the values of l1')


def no_term(penalty: Penalty) -> Penalty:
    """The constraint that holds all penalised coefficients at zero."""
    lower, upper = (np.where(penalty.penalised, 0.0, each) for each in (penalty.lower, penalty.upper))
    return replace(penalty, l1=0 * penalty.l1, lower=lower, upper=upper)


def least_l1_for_no_term(settings: ModelSettings, pooled: PooledSummary, gradient: Vector) -> float:
    """From the loss's gradient at the model that has no term."""
    penalty = penalty_for(settings.model_copy(update={"l1": 0.0, "penalty": "l1"}), pooled.plan)
    pull = -float(penalty.slack_at_zero(gradient)[penalty.penalised].min(initial=0.0))
    if not pull > 0:
        raise InputError('path.l1 = "auto" has nothing to choose: no term enters the model even without a penalty')
    return _MARGIN * pull / settings.penalty_weight


def values_down_from(largest: float, pooled: PooledSummary) -> list[float]:
    is_wide = sum(pooled.rows) < pooled.plan.design.width
    shares = np.geomspace(1, _LEAST_SHARE_IF_WIDE if is_wide else _LEAST_SHARE, AUTO_PENALTIES)
    return list((largest * shares).tolist())


def l1_beyond_all_terms(pooled: PooledSummary, typical_slope: float, settings: ModelSettings) -> float:
    """A gradient's entry is at most the size of its column times that of the rows' slopes."""
    return 1e3 * typical_slope * float(np.sqrt(pooled.second_moments.max())) / settings.penalty_weight
