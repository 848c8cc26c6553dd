"""What to suggest when the default method is waiting for slow sites."""

from collections.abc import Callable, Collection
from functools import cache

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.matching import match
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Method

_RELAY = "relay"
TRY_THE_RELAY = (
    "the default method waits for the slowest site in every pass, and some sites are slow or seldom there; "
    f'method.name = "{_RELAY}" needs fewer visits to them, but it shows each site the sums of the others'
)


def advice_on_slow_sites(analyses: Collection[Analysis]) -> Callable[[], str]:
    """It is empty until set-up has shown that the sites send matrices."""

    @cache
    def candidates() -> list[SumFit]:
        return [each for each in analyses if isinstance(each, SumFit) and _relay_could_serve(each)]

    return lambda: TRY_THE_RELAY * any(fit.minimiser and fit.minimiser.first.matrices for fit in candidates())


def _relay_could_serve(fit: SumFit) -> bool:
    method, default = fit.job.method, Method()
    if (method.name, method.steps) != (default.name, default.steps) or fit.job.has_path:
        return False
    try:
        match(fit.job.model_copy(update={"method": Method(name=_RELAY, curvature=method.curvature)}))
    except InputError:
        return False
    return True
