"""A site's own fit, on designs that it builds as it does for any other."""

from typing import Any

from starfed_core.base.errors import BadMessage
from starfed_core.models.one_site.estimate import own_estimate
from starfed_core.models.registry import model_of
from starfed_core.models.site_sums import SiteSums
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operation import Holdings
from starfed_core.protocol.operations.own_estimate import EstimateAlone, OwnEstimate


def estimate_from(source: Holdings, setup: Setup, request: EstimateAlone) -> OwnEstimate:
    def prepare(plan: Plan) -> SiteSums[Any]:
        if not isinstance(sums := source.prepare(setup, plan), SiteSums):
            raise BadMessage("this agent's data has no rows")
        return sums

    if setup.plan is None or not setup.model.is_unpenalised:
        raise BadMessage("a site's own estimate needs a plan, and a model with no penalty")
    return own_estimate(prepare, setup.plan, model_of(setup.model).loss, request)
