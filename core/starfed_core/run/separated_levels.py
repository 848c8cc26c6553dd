"""Levels whose rows all have one outcome: naming them when a fit fails, or leaving them out before it begins."""

from collections.abc import Callable
from dataclasses import replace

from starfed_core.base.errors import blamed_on, listing
from starfed_core.design.harmonise import Site, common_kind
from starfed_core.design.meaning.one_outcome import OneOutcome, cells_with_one_outcome
from starfed_core.design.planning import draft_plan
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.outcomes import OutcomesByCell
from starfed_core.run.fit import Fit
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending
from starfed_core.solvers.certificate.separation import PARTLY_SEPARATED

_MOST_NAMED = 12


def without_separated_levels(fit: Fit, sites: list[Site], describe: Callable[[], Flow[list[Site]]]) -> Flow[list[Site]]:
    """As such a level's coefficient grows, its rows cease to count, so the other terms tend to their fit without them.
    Leaving one out can leave another with one outcome."""
    before, found = sum(site.description.rows for site in sites), list[OneOutcome]()
    plan = draft_plan(fit.job, sites)[0] if common_kind(sites) == "table" else None
    while plan and (more := [each for each in (yield from _ask(fit, sites, plan)) if each not in found]):
        found += more
        fit.left_out = [each.cell for each in found]
        sites = yield from describe()
        with blamed_on(f"without the rows of {listing(each.name for each in found)}"):
            plan = draft_plan(fit.job, sites)[0]
    if found:
        lost = before - sum(site.description.rows for site in sites)
        fit.progress.warn(
            f"{_findings(found)}, so no finite coefficient fits them best. Those {lost:,} rows are left out "
            "(model.separation), and the model and its certificate are for the others"
        )
    return sites


def with_separated_levels(fit: Fit, sites: list[Site], plan: Plan) -> Flow[Ending | None]:
    """The ending of a fit that is partly separated, if that is by levels."""
    if common_kind(sites) != "table" or not fit.sites().all_can(OutcomesByCell):
        return None
    if not (found := (yield from _ask(fit, sites, plan))):
        return None
    return replace(
        PARTLY_SEPARATED,
        reason=f"some rows are perfectly separated, so a coefficient grows without end: {_findings(found)}. "
        "The separation is along "
        f"{listing((each.name for each in found), _MOST_NAMED)}. To fit the other terms without "
        'those rows, set model.separation = "drop"; or merge the level with another, or add a penalty (model.l2)',
    )


def _ask(fit: Fit, sites: list[Site], plan: Plan) -> Flow[list[OneOutcome]]:
    fit.share_setup(plan)
    return cells_with_one_outcome(fit.sites(), fit.job, sites, plan)


def _findings(found: list[OneOutcome]) -> str:
    more = f", and {len(found) - _MOST_NAMED:,} more levels have one outcome" * (len(found) > _MOST_NAMED)
    return "; ".join(each.finding for each in found[:_MOST_NAMED]) + more
