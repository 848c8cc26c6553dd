"""A column of `fitted()` does not exist at review, so a site judges it when the server sends the coefficients.

The review has judged all that the job shows without them. Whatever they add is refused, since nobody has seen it.
"""

from collections.abc import Iterator

from starfed_agent.consent.assessment import Assessment, assess_again
from starfed_agent.consent.concerns import Concern, concerns_in
from starfed_agent.consent.guesses import MOST_GUESSES
from starfed_agent.consent.history import History, RowSet
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, Predictors
from starfed_agent.data.table import NumberColumn
from starfed_agent.guards.chosen_weights import shown_by_weights
from starfed_agent.guards.pairs import small_pairs
from starfed_agent.guards.small_groups import SmallGroup
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_core.base.errors import InputError, listing
from starfed_core.job.fitted import fits_named
from starfed_core.maths.spread import BEYOND_CHANCE, is_held_by_few

MOST_PREDICTORS = 5
"""For one analysis. An honest server sends others only when the study begins anew without some site."""


def check_may_try(asked: Predictors, case: Case) -> None:
    """Each refusal answers a guess about a person, and an approval covers no guess that is made after it."""
    tried = [each for each in case.predictors if each.data_version == asked.data_version]
    for each in (each for each in tried if (each.analysis, each.by_fit) == (asked.analysis, asked.by_fit)):
        raise InputError(each.refusal)
    if sum(bool(each.refusal) for each in tried) >= MOST_GUESSES:
        raise InputError(
            f"it has refused {MOST_GUESSES} of this study's analyses for their fitted(), and takes no more"
        )
    if sum(each.analysis == asked.analysis for each in tried) >= MOST_PREDICTORS:
        raise InputError(f"the server has changed the coefficients behind fitted() {MOST_PREDICTORS} times")


def judge(
    asked: Predictors, prepared: Prepared, history: History, earlier: list[Case], safeguards: Safeguards
) -> list[RowSet]:
    """The rows that the analysis would sum. Raises `InputError` if the site refuses it."""
    name, reviewed = asked.analysis, prepared.assessments[asked.analysis]
    selection, policy = reviewed.permit.setup.selection.with_predictors(asked.by_fit), reviewed.source.policy
    found = assess_again(reviewed, selection, safeguards)
    if found.refusal:
        raise found.refusal.error

    def concerns(assessment: Assessment) -> list[Concern]:
        beside = prepared.concerns_of_one(name, assessment, history, earlier)
        return [*concerns_in({name: assessment}, policy), *beside]

    if added := concerns(found):
        known = concerns(reviewed)
        names = {each for concern in known for each in concern.names}
        added = [each for each in added if not (names.issuperset(each.names) if each.names else each in known)]
    if added := [*added, *_beyond_a_review(found, policy)]:
        raise SmallGroup(
            f"with the predictions of {listing(selection.roles.fits)}, its sums could show fewer than "
            f"{policy.min_cell} rows, by themselves or beside others that this site sends; trimming or capping often "
            "touches so few rows at one site",
            "; ".join(each.text for each in added),
        )
    return summing.sets if (summing := prepared.summing_of(found)) else []


def _beyond_a_review(assessment: Assessment, policy: Policy) -> Iterator[Concern]:
    """Of the numbers that are made from `fitted()`: what a review would only have warned of, or left to a person."""
    exposure, least = assessment.exposure, policy.min_cell
    if exposure and exposure.table_rows and assessment.permit.setup.selection.roles.has_fitted_weights:
        for name in shown_by_weights(exposure.table_rows, least):
            yield Concern(f"in one arm or level of {name!r}, the weights vary in fewer than {least} rows")
    if not (exposure and exposure.frame and len(exposure.rows)):
        return
    made = (name for name, each in exposure.frame.use.roles.derived.items() if fits_named([each.expression]))
    columns = {name: own for name in made if isinstance(own := exposure.rows.column(name), NumberColumn)}
    if not assessment.leans_on_total:
        for pair in small_pairs(exposure, least, has_matrices=True):
            if not columns.keys().isdisjoint(pair):
                yield Concern(f"the coefficients make groups in {listing(pair)}, whose table has a small cell")
        return
    # All sites get the same coefficients, so a row that stands out in the total does so at its own site too. Among a
    # handful of rows, that cannot be told from chance.
    for name, column in columns.items():
        if len(exposure.rows) < 2 * least or is_held_by_few(column.values, least, BEYOND_CHANCE):
            yield Concern(f"counts cannot tell whether {name} singles out a row in the total")
