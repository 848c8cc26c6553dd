"""Levels whose rows all have one outcome: naming them when a fit fails, or leaving them out before it begins."""

from starfed_core.base.arrays import Matrix
from starfed_core.base.errors import blamed_on, listing
from starfed_core.design.harmonise import common_kind
from starfed_core.design.level_spans import level_spans
from starfed_core.design.meaning.one_outcome import OneOutcome, cells_with_one_outcome, lowest_values
from starfed_core.design.planning import draft_plan
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operations.design_sums import MovesARow
from starfed_core.protocol.operations.outcomes import OutcomesByCell, number_variables
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup

_MOST_NAMED = 12


def leave_out_separated_levels(setup: FitSetup) -> Flow[None]:
    """As such a level's coefficient grows, its rows cease to count, so the other terms tend to their fit without them.
    Leaving one out can leave another with one outcome."""
    before, found = sum(site.description.rows for site in setup.sites), list[OneOutcome]()
    plan = draft_plan(setup.job, setup.loss, setup.sites)[0] if common_kind(setup.sites) == "table" else None
    while plan and (more := [each for each in (yield from _ask(setup, plan)) if each not in found]):
        found += more
        setup.sums.amend(left_out=[each.cell for each in found])
        yield from setup.pool((yield from setup.describe()))
        with blamed_on(f"without the rows of {listing(each.name for each in found)}"):
            plan = draft_plan(setup.job, setup.loss, setup.sites)[0]
    if found:
        lost = before - sum(site.description.rows for site in setup.sites)
        setup.progress.warn(
            f"{_findings(found)}, so no finite coefficient fits them best. Those {lost:,} rows are left out "
            "(model.separation), and the model and its certificate are for the others"
        )


def separated_levels(setup: FitSetup, plan: Plan) -> Flow[str | None]:
    """Why a fit is partly separated, if that is by levels."""
    if common_kind(setup.sites) != "table" or not setup.sums.sites().all_can(OutcomesByCell):
        return None
    if not (found := (yield from _ask(setup, plan))):
        return None
    return (
        f"some rows are perfectly separated, so a coefficient grows without end: {_findings(found)}. The separation is "
        f"along {listing((each.name for each in found), _MOST_NAMED)}. To fit the other terms without those rows, "
        'set model.separation = "drop"; or merge the level with another, or add a penalty (model.l2)'
    )


def spans_to_ask_about(setup: FitSetup, plan: Plan) -> list[Matrix]:
    """The levels that slopes of their own could separate."""
    loss, has_interaction = setup.loss, any(len(term) > 1 for term in plan.design.terms)
    if not (has_interaction and loss.has_classes and loss.can_separate and setup.sums.sites().all_can(MovesARow)):
        return []
    lowest = zip(number_variables(plan), lowest_values(setup.sites, plan), strict=True)
    return level_spans(plan, [variable for variable, low in lowest if variable.is_plain and low == 0])


def _ask(setup: FitSetup, plan: Plan) -> Flow[list[OneOutcome]]:
    setup.sums.share(plan)
    return cells_with_one_outcome(setup.sums.sites(), setup.job, setup.loss, setup.sites, plan)


def _findings(found: list[OneOutcome]) -> str:
    more = f", and {len(found) - _MOST_NAMED:,} more levels have one outcome" * (len(found) > _MOST_NAMED)
    return "; ".join(each.finding for each in found[:_MOST_NAMED]) + more
