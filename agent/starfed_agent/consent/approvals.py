"""What an approval binds: one job, its inputs, the version of the data, and all that its review showed."""

import hashlib

from starfed_agent.consent.concerns import Concern
from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case, Decision, JobRecords
from starfed_agent.consent.review_text import detail_lines
from starfed_core.job.tables import Job
from starfed_proto.study import names_its_input


def scope_of(prepared: Prepared, case: Case, concerns: list[Concern]) -> list[str]:
    job, scope = prepared.job, [f"data {prepared.review.data_version}"]
    for name, each in prepared.assessments.items():
        if each.refusal:
            scope.append(f"refusal {name} {hashlib.sha256(each.refusal.told.encode()).hexdigest()[:16]}")
        else:
            scope += [f"{name} {kind.name}".strip() for kind in each.permit.disclosures]
    # The same job again would spend again, or could come with other labels.
    is_once = job.privacy.epsilon or has_unknown_input(job)
    return (
        scope
        + [run_name(case.offer.id, case.runs)] * bool(is_once)
        + sorted({name for each in concerns for name in each.names})
    )


def has_unknown_input(job: Job) -> bool:
    return job.data.partition != "rows" and not names_its_input(job)


def run_name(id: str, runs: int) -> str:
    return f"{id} again {runs}" if runs else id


def carry_over_old_approval(records: JobRecords, shown: Case | None, prepared: Prepared, scope: list[str]) -> None:
    """The second release bound an approval to no data. It holds for data with the rows that its review showed."""
    offer, job = prepared.offer, prepared.job
    if (
        shown is None
        or shown.review
        or (shown.offer.id != offer.id and (job.privacy.epsilon or has_unknown_input(job)))
    ):
        return
    has_same_rows = {line for line in detail_lines(prepared.review) if "rows are usable" in line} <= set(shown.lines)
    if has_same_rows and (shown.warnings or not any(name.startswith(("row ", "gaps ", "update ")) for name in scope)):
        records.keep(offer, Decision(is_approved=True, id=shown.offer.id, scope=scope))
