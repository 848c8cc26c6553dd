"""Why a job that passes a site's rules must still go to a person, whatever jobs came before it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from starfed_agent.consent.assessment import Assessment, in_analyses
from starfed_agent.data.table import NumberColumn
from starfed_agent.guards.combinations import shown_beside, shown_by_products, shown_by_variances
from starfed_agent.guards.dependence import aimed_choice, aimed_columns
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.folds import shown_by_derived_columns, shown_in_folds
from starfed_agent.guards.releases import file_columns, release_of, release_of_column
from starfed_agent.guards.small_groups import columns_held_by_few
from starfed_agent.guards.table_releases import shown_in_table
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.pooling import columns_with_outliers
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import columns_of
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.spelling import as_number

_SCORE_RANGE, _DWARFED = 12, 0.01


@dataclass(frozen=True)
class Concern:
    text: str
    """A warning."""
    names: tuple[str, ...] = ()
    """For an approval to cover, beyond the job and its data."""
    is_lasting: bool = False
    """Its names say all that shows, so an approval need not be asked again for that analyst's later jobs."""
    answers_a_guess: bool = False


def concerns_in(assessments: Mapping[str, Assessment], policy: Policy) -> list[Concern]:
    """Each once, with the analyses that it is about."""
    by_concern: dict[Concern, list[str]] = {}
    for name, each in assessments.items():
        if policy.is_standing and each.permit.manifest.operations and not each.refusal:
            for concern in dict.fromkeys(_concerns_about(each, policy)):
                by_concern.setdefault(concern, []).append(name)
    return [replace(each, text=in_analyses(names) + each.text) for each, names in by_concern.items()]


def _concerns_about(assessment: Assessment, policy: Policy) -> Iterator[Concern]:
    exposure, setup = assessment.exposure, assessment.permit.setup
    if policy.wants_plain_jobs:
        yield from (Concern(f"it {each} (rules.expressions)") for each in _beyond_plain(setup.selection))
    if exposure is None or exposure.is_private or (setup.selection.partition != "rows" and setup.purpose == "fit"):
        return
    if assessment.leans_on_total:
        yield from map(Concern, _left_open_by_counts(exposure, setup.selection, policy))
    else:
        shown = [
            *_shown_in_combination(exposure, setup.selection, policy),
            *_aimed(assessment, exposure, policy.min_cell),
            *_aimed_at_folds(exposure, setup.selection, policy),
        ]
        yield from (Concern(each, answers_a_guess=True) for each in shown)
    if policy.needs_secure_sums or policy.is_pooled:
        for name in _dwarfing_columns(assessment) if setup.privacy.secure_sums else ():
            yield Concern(
                f"[data.sites] makes {name!r} far smaller at the other sites than here, so this site's own sums may "
                "show through the secure sums"
            )


def _beyond_plain(selection: Selection) -> Iterator[str]:
    roles, readings = selection.roles, (selection, *selection.sites.values())
    for each in (*roles.expressions, *filter(None, [roles.weight_expression])):
        if len(columns_of(each)) > 1:
            yield f"combines columns in {each.text}"
    for name, change in (entry for each in readings for entry in (each.recode or {}).items()):
        if not isinstance(change, dict) or any(
            as_number(str(each)) is not None for pair in change.items() for each in pair
        ):
            yield f"recodes numbers in {name!r}"
    if selection.treats_sites_differently:
        yield "treats the sites differently"


def _shown_in_combination(exposure: Exposure, selection: Selection, policy: Policy) -> Iterator[str]:
    least, is_as_filed = policy.min_cell, not (selection.where or selection.is_recoded)
    few = f"fewer than {least} rows"
    if exposure.table_rows:
        yield from shown_in_table(exposure.table_rows, least, policy.min_rows)
        return
    if exposure.frame is None:
        withheld = columns_held_by_few(exposure, least)
        for column in () if is_as_filed else exposure.rows.table.columns.values():
            if isinstance(column, NumberColumn) and column.name not in withheld:
                own = release_of_column(exposure.rows, column.name)
                if len(own.lines) >= policy.min_rows and len(shown_by_variances(own, least)):
                    yield f"the mean and the variance of {column.name!r} together show the value of one row"
        return
    release, derived = release_of(exposure), exposure.frame.use.roles.derived
    # In a score of a few whole numbers, a stray value is a small count, as in a two-way table.
    scores = [each for each in release.columns if is_as_filed and each.name not in derived and _is_score(each.values)]
    if len(shown_by_variances(release, least, scores)):
        yield "its means and variances together show the value of one row"
    if len(shown_beside(release, file_columns(exposure), least)):
        yield f"a column that it works out differs from the file's own in {few}, so two means would show those rows"
    if len(shown_by_products(release, least)):
        yield f"within one level or class, a column that it works out is held by {few}, whose values its sums show"
    if not release.is_whole and (derived or selection.is_recoded):
        yield "it has too many terms for the site to check whether they single out a row between them"


def _aimed(assessment: Assessment, exposure: Exposure, least: int) -> Iterator[str]:
    names = aimed_columns(exposure, least)
    if where := assessment.permit.setup.selection.roles.where:
        names += aimed_choice(
            exposure.frame.as_read if exposure.frame else exposure.rows, assessment.source.name, where, least
        )
    for name in dict.fromkeys(names):
        yield f"it treats {name!r} differently in fewer than {least} rows, so sums or counts could show them"


def _aimed_at_folds(exposure: Exposure, selection: Selection, policy: Policy) -> Iterator[str]:
    """Cells are judged on all rows. But whoever chooses the folds, the rows or a column can pick a group that the
    rules allow, and have its members one by one."""
    if (folds := exposure.folds) is None:
        return
    least = policy.min_cell
    if folds.names is not None or selection.where or selection.is_recoded:
        shown = next(shown_in_folds(exposure, least), None)
    else:
        shown = next(shown_by_derived_columns(exposure, least), None)
    if shown:
        yield f"it chooses its folds, rows or columns so that one fold's sums show {shown}"
    for fold in exposure.by_fold if folds.names is not None and not shown else ():
        yield from (f"within one fold, {each}" for each in _shown_in_combination(fold, selection, policy))


def _is_score(values: Vector | None) -> bool:
    return values is not None and bool(np.ptp(values) <= _SCORE_RANGE and (values == np.rint(values)).all())


def _left_open_by_counts(exposure: Exposure, selection: Selection, policy: Policy) -> Iterator[str]:
    if (frame := exposure.frame) is None:
        return
    roles = frame.use.roles
    is_event = bool(roles.times) and len(roles.sources([frame.label or ""])) == 1
    worked_out = set(roles.derived) - ({frame.label} if is_event else set())
    if worked_out or selection.is_recoded or any(len(term) > 1 for term in exposure.terms):
        yield "counts cannot tell whether its expressions, recodings or interactions single out a row in the total"
    for name in columns_with_outliers(exposure, policy):
        yield f"a value of {name!r} stands apart here, and counts cannot tell whether it does in the total"


def _dwarfing_columns(assessment: Assessment) -> list[str]:
    """It cannot see the other sites' rows, so it takes its own as each of them would."""
    setup, name = assessment.permit.setup, assessment.source.name
    selection, others = setup.selection, [each for each in assessment.permit.sites or () if each != name]
    if (
        assessment.exposure is None
        or not others
        or not any(each.recode or each.missing for each in selection.sites.values())
    ):
        return []
    own, elsewhere = _sizes(assessment.exposure), list[dict[str, float]]()
    for theirs in {
        each.model_dump_json(): each for each in (selection.sites.get(other) or Reading() for other in others)
    }.values():
        reading = (selection.sites.get(name) or Reading()).model_copy(
            update={"recode": theirs.recode, "missing": theirs.missing}
        )
        try:
            found = assessment.source.for_analysis().exposure(
                setup.model_copy(update={"selection": selection.model_copy(update={"sites": {name: reading}})})
            )
        except InputError:
            return []
        elsewhere.append(_sizes(found) if found else {})
    return [
        column for column, size in own.items() if all(each.get(column, size) < _DWARFED * size for each in elsewhere)
    ]


def _sizes(exposure: Exposure) -> dict[str, float]:
    """Each number column's spread or, if it has none, its value."""
    rows = exposure.rows
    if exposure.frame:
        columns = release_of(exposure).columns
    else:
        numbers = (each.name for each in rows.table.columns.values() if isinstance(each, NumberColumn))
        columns = [release_of_column(rows, name).columns[0] for name in numbers]
    found = {each.name: each.values for each in columns if each.values is not None}
    return {
        name: float(each.std() if np.ptp(each) else abs(each[0])) if len(each) else 0.0 for name, each in found.items()
    }
