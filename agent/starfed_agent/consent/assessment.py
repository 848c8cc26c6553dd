"""What a job would get from a site, worked out before anything is sent. `review` and `check --job` show it."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from starfed_agent.consent.review import AnalysisReview, Review, RowsInUse
from starfed_agent.consent.wording import description_lines, in_plain_words, kinds_sent, tabulation_lines
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.table import AbsentColumn
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.memory import check_memory
from starfed_agent.guards.pairs import small_pairs
from starfed_agent.guards.small_groups import SmallGroup, TooFewRows
from starfed_agent.privacy.disclosure import settings_in
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import MAX_DELTA, Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.base import Source
from starfed_core.base.errors import InputError, Outage, listing
from starfed_core.job.data_table import Selection
from starfed_core.job.tables import Job
from starfed_core.protocol.disclosure import MATRICES, Disclosure
from starfed_core.protocol.documents import Purpose
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.study.planning import analyses_of


@dataclass(frozen=True)
class Refusal:
    error: InputError
    told: str
    is_about_rows: bool
    """If not, the job and the names of the site's columns decide it."""
    answers_a_guess: bool


@dataclass(frozen=True)
class Assessment:
    """Of one analysis."""

    source: Source
    permit: Permit
    review: AnalysisReview
    exposure: Exposure | None = None
    refusal: Refusal | None = None
    warnings: list[str] = field(default_factory=list)
    leans_on_total: bool = False
    """It breaks the rules on this site's own rows, and the total over a secure sum will decide."""
    memory: float = 0.0


def assess(
    source: Source, job: Job, kind: Purpose, safeguards: Safeguards, sites: list[str] | None = None
) -> dict[str, Assessment]:
    """By analysis. Raises `Outage`, and `InputError` for a job that is faulty in itself."""
    found: dict[str, Assessment] = {}
    source.secret = safeguards.secret
    for name, analysis in analyses_of(job, purpose=kind).items():
        permit, taken = (
            Permit.of(analysis, source.policy, source.has_test_data, sites),
            sum(each.memory for each in found.values()),
        )
        own_kind, keys = (analysis.keys.kind, analysis.keys_in_review()) if name else (kind, {})
        found[name] = _assess_one(
            source.for_analysis() if name else source,
            permit,
            safeguards,
            AnalysisReview(name=name, kind=own_kind, settings=keys),
            taken,
        )
    return found


def assess_again(reviewed: Assessment, selection: Selection, safeguards: Safeguards) -> Assessment:
    """With the coefficients for `fitted()` that this selection holds."""
    manifest = replace(
        reviewed.permit.manifest, setup=reviewed.permit.setup.model_copy(update={"selection": selection})
    )
    permit = replace(reviewed.permit, manifest=manifest)
    return _assess_one(reviewed.source.for_analysis(), permit, safeguards, reviewed.review, 0.0)


def refusal_of_all(assessments: Mapping[str, Assessment]) -> Refusal | None:
    """If the site refuses every analysis that would ask it."""
    asking = {name: each.refusal for name, each in assessments.items() if each.permit.manifest.operations}
    if not asking or not all(asking.values()):
        return None
    (name, first), *others = ((name, each) for name, each in asking.items() if each)
    place, is_about_rows = (
        f"analysis {name!r}: " * bool(name),
        first.is_about_rows or any(each.is_about_rows for _, each in others),
    )
    return Refusal(
        InputError(place + str(first.error), first.error.private),
        place + first.told,
        is_about_rows,
        first.answers_a_guess,
    )


def review_of(job: Job, assessments: Mapping[str, Assessment], policy: Policy) -> Review:
    """All that the job alone shows, without the site's earlier jobs."""
    taken = {name: each for name, each in assessments.items() if not each.refusal and each.permit.manifest.operations}
    by_warning: dict[str, list[str]] = {}
    for name, each in taken.items():
        for warning in each.warnings:
            by_warning.setdefault(warning, []).append(name)
    versions = [
        each.exposure.version if each.exposure else each.source.fingerprint(each.permit.setup)
        for each in taken.values()
    ]
    return Review(
        **job.study.model_dump(exclude_none=True),
        analyses=[each.review for each in assessments.values()],
        leaves=in_plain_words({kind for each in taken.values() for kind in each.permit.disclosures}),
        notes=list(dict.fromkeys(note for each in taken.values() for note in _notes(each, policy))),
        warnings=[
            *(in_analyses(names) + warning for warning, names in by_warning.items()),
            *_pair_warnings(taken, policy),
        ],
        data_version=hashlib.sha256(" ".join(versions).encode()).hexdigest()[:24],
    )


def in_analyses(names: Sequence[str]) -> str:
    return f"in {listing(names, len(names))}, " if any(names) else ""


def _assess_one(
    source: Source, permit: Permit, safeguards: Safeguards, review: AnalysisReview, memory_taken: float
) -> Assessment:
    if not permit.manifest.operations:
        return Assessment(source, permit, review.model_copy(update={"settings": {}}))
    gate, has_read = Gate(source, permit=permit, safeguards=safeguards), False
    review = review.model_copy(update={"settings": review.settings | _settings(permit)})
    try:
        gate.admit_job(permit.setup)
        has_read = True
        gate.admit(permit.setup)
        if memory := gate.row_rules.memory:
            check_memory("with the analyses before it, the fit", memory_taken + memory, source.policy.memory)
        found = {"sends": list(kinds_sent(permit, source.policy)), "figures": list(_figures(gate, source, permit))}
        if review.name and not permit.job.privacy.epsilon:
            found["sends"].append("a keyed checksum of all the data that it offers, so that a study has one version")
    except Outage:
        raise
    except InputError as error:
        refusal = _refusal(error, gate.as_told(error), has_read, source, permit.setup.selection)
        shown = _rows_and_columns(gate.exposure) | {"refusal": refusal.told, "cause": error.in_full()}
        return Assessment(
            source, replace(permit, refusal=refusal.told), review.model_copy(update=shown), refusal=refusal
        )
    review = review.model_copy(update=_rows_and_columns(gate.exposure) | found)
    return Assessment(
        source,
        permit,
        review,
        gate.exposure,
        None,
        gate.warnings,
        bool(gate.row_rules.breach),
        gate.row_rules.memory_kept,
    )


def _refusal(error: InputError, told: str, has_read: bool, source: Source, selection: Selection) -> Refusal:
    """A column that a job requires is missed before any cell is looked at, unless a second file lacks it."""
    is_absent = isinstance(error, AbsentColumn) and error.name in ColumnUse(selection).wanted.required
    is_about_rows = has_read and not (is_absent and not source.has_test_data)
    can_aim = bool(selection.roles.expressions or selection.roles.weight_expression or selection.is_recoded)
    is_guess = (isinstance(error, SmallGroup) and not isinstance(error, TooFewRows)) or (
        has_read and not is_absent and can_aim
    )
    return Refusal(error, told, is_about_rows, is_guess)


def _settings(permit: Permit) -> dict[str, object]:
    job, found = permit.job, settings_in(permit.setup)
    found.pop("data.folds", None)  # the job writes it under [path]
    if permit.setup.purpose == "table":
        del found["data.formula"]  # the job writes it as `columns` and `by`
    if permit.setup.purpose != "fit":
        return {key: value for key, value in found.items() if not key.startswith("model.")}
    tables = {
        "data": {key: value for key in ("labels", "constraint") if (value := getattr(job.data, key))},
        "method": {"name": job.method.name} | job.method.model_dump(mode="json", exclude_defaults=True),
        "path": job.path.model_dump(mode="json", exclude_defaults=True),
    }
    return found | {f"{table}.{key}": value for table, keys in tables.items() for key, value in keys.items()}


def _rows_and_columns(exposure: Exposure | None) -> dict[str, object]:
    if exposure is None:
        return {}
    rows, frame = exposure.rows, exposure.frame
    names = list(map(rows.spelling, frame.sources)) if frame else [each.name for each in rows.table.columns.values()]
    if table := exposure.table_rows:
        names = [each.name for each in table.as_read.table.columns.values()]
    counts = RowsInUse(
        usable=len(rows),
        with_event=None if exposure.events is None else exposure.count,
        unselected=frame.unselected if frame and frame.use.roles.where else None,
        held_out=len(exposure.held_out or ()),
        dropped=frame.dropped if frame else None,
        by_fold=[int(each.sum()) for each in exposure.folds.members()] if exposure.folds else None,
    )
    return {"columns": names + ["all LIBSVM indices"] * (rows.table.matrix is not None), "rows": counts}


def _figures(gate: Gate, source: Source, permit: Permit) -> Iterator[str]:
    if permit.job.privacy.epsilon:
        return
    if permit.setup.selection.fitted:
        yield "Its figures depend on fitted(), so they are not known yet, and it may use fewer rows."
        return
    if permit.setup.purpose == "describe":
        yield "These are the figures that it would send:"
        yield from (f"  {each.text()}" for each in gate.screen(source.profile(permit.setup)).profile.columns)
    elif permit.setup.purpose == "table":
        yield from tabulation_lines(gate.tabulation())
    elif permit.job.data.partition != "columns" and {Disclosure.DESCRIPTION, Disclosure.NAMES} & {*permit.disclosures}:
        yield from description_lines(gate.screen(source.describe(permit.setup)))
        if DescribeWithSums in permit.manifest.operations and Disclosure.CURVATURE_MATRIX in permit.disclosures:
            yield "The same reply may carry the sums, over all those rows, of each term times each other and the label."


def _notes(assessment: Assessment, policy: Policy) -> Iterator[str]:
    job = assessment.permit.job
    if job.privacy.secure_sums:
        yield "All but its key and the names of columns and levels would be masked, and added to the other sites' sums."
    for name, fit in job.data.fitted.items():
        columns = listing(fit.columns, len(fit.columns)) or "no column"
        yield (
            f"fitted({name}) is each row's prediction by the analysis {name!r}, from {columns}. It stays here, and "
            "the site refuses coefficients with which a sum would show a few rows."
        )
    if assessment.leans_on_total:
        yield "Its own rows are too few for its rules, so the total over all sites must meet them (rules.pooled)."
    if job.privacy.epsilon and policy.is_excused_by(job.privacy):
        yield "Every figure would carry noise, so the rules on few rows and small cells do not apply."
    elif job.privacy.epsilon:
        yield (
            f"Its noise is weak, beyond epsilon {policy.max_epsilon:g} (rules.max_epsilon) or delta {MAX_DELTA:g}, so "
            "it is judged as if it had none."
        )
    if job.data.partition != "rows" and not policy.release and assessment.permit.setup.purpose == "fit":
        yield "Its coefficients would be kept here."


def _pair_warnings(assessments: Mapping[str, Assessment], policy: Policy) -> Iterator[str]:
    pairs = {
        frozenset(pair): " by ".join(map(repr, pair))
        for each in assessments.values()
        if each.exposure and each.permit.job.data.partition == "rows" and not each.leans_on_total
        for pair in small_pairs(
            each.exposure, policy.min_level_rows, bool(MATRICES.intersection(each.permit.disclosures))
        )
    }
    if pairs:
        yield (
            f"its sums hold two-way tables with a cell of fewer than {policy.min_level_rows} rows, which may narrow "
            f"down those persons' values: {'; '.join(pairs.values())}"
        )
