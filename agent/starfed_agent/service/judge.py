"""A standing site's stance on each job: by its rules, its record of earlier jobs, and its people's decisions."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from starfed_agent.privacy.exposure import Exposure
from starfed_agent.privacy.history import History, RowSet
from starfed_agent.service.docket import Case, Docket
from starfed_agent.sources.assessment import Assessment, assess
from starfed_agent.sources.file import DataSource
from starfed_agent.sources.site_file import SiteFile
from starfed_agent.sources.store import Snapshot
from starfed_core.base.errors import InputError, listing
from starfed_core.job.spelling import name_key
from starfed_proto.study import Offer, job_from_text

log = logging.getLogger("starfed")
_REJECTED = "the job was rejected at this site"


@dataclass(frozen=True)
class Prepared:
    """A job on one state of the data."""

    digest: str
    snapshots: list[Snapshot]
    source: DataSource
    assessment: Assessment
    row_sets: list[RowSet]


class Judge:
    def __init__(self, site: SiteFile, docket: Docket) -> None:
        self._site, self._docket, self._history = site, docket, History(site.state)
        self._last: Prepared | None = None

    def consider(self, offer: Offer) -> tuple[Case, Prepared | None]:
        """On the data as it is now. The case is on disk, and in the audit log, before anyone hears of it."""
        known, prepared = self._docket.case(offer.id), None
        is_forged = not offer.id.endswith(offer.proposal.digest[:12]) or (known and known.offer != offer)
        if is_forged:
            self._docket.audit.add("refused", offer.id, reason="its id is not its own")
            return Case(offer=offer, state="refused", reason="the job's id does not belong to its digest"), None
        if known is None or known.ended:
            self._docket.audit.add(
                "offered",
                offer.id,
                digest=offer.proposal.digest,
                **offer.proposal.model_dump(exclude={"job"}),
                tables=offer.proposal.job,
            )
        try:
            case = self._judged(offer, prepared := self._prepared(offer))
        except InputError as error:
            log.error("job %s is refused: %s", offer.id, error.in_full())
            case = Case(offer=offer, state="refused", reason=self._site.policy.public(error))
        if case != known:
            self._docket.audit.add(case.state, offer.id, **{"reason": case.reason} if case.reason else {})
            self._docket.file(case)
            if case.state == "waiting":
                log.warning("job %s from %r waits for `starfed review`", offer.id, offer.proposal.analyst)
        return case, prepared

    def begin(self, offer: Offer, prepared: Prepared) -> None:
        self._history.record(offer.id, prepared.row_sets)
        rows = len(exposure.rows) if (exposure := prepared.assessment.exposure) else None
        self._docket.audit.add("began", offer.id, rows=rows)

    def _prepared(self, offer: Offer) -> Prepared:
        proposal, settings = offer.proposal, self._site.settings
        if settings.rules.analysts is not None and proposal.analyst not in settings.rules.analysts:
            raise InputError(f"this site takes no jobs from the analyst {proposal.analyst!r} (rules.analysts)")
        if self._docket.is_rejected(offer):
            raise InputError(_REJECTED)
        job, snapshots = job_from_text(proposal.job), [store.current() for store in self._site.stores]
        if not (self._last and (self._last.digest, self._last.snapshots) == (proposal.digest, snapshots)):
            assessment = assess(source := self._site.source(snapshots), job, proposal.kind)
            row_sets = list(_row_sets(assessment.exposure, snapshots))
            self._last = Prepared(proposal.digest, snapshots, source, assessment, row_sets)
        return self._last

    def _judged(self, offer: Offer, prepared: Prepared) -> Case:
        least, lines = self._site.policy.min_cell, prepared.assessment.lines
        near = self._history.near(prepared.row_sets, least)
        scope = [kind.name for kind in prepared.assessment.permit.disclosures] + sorted(near)
        if near:
            warning = (
                f"Warning: its rows differ from those of the earlier job {listing(dict.fromkeys(near.values()))} by "
                f"fewer than {least}, so subtracting the two jobs' sums could show those rows."
            )
            lines = [*lines, warning]
        # Submitting a rejected job again must not get it past the rules.
        was_rejected = (decision := self._docket.decision(offer)) is not None and not decision.is_approved
        passes = self._site.settings.approve == "rules" and not (near or was_rejected)
        may_run = passes or self._docket.is_approved(offer, scope)
        return Case(offer=offer, state="accepted" if may_run else "waiting", lines=lines, scope=scope)


def _row_sets(exposure: Exposure | None, snapshots: list[Snapshot]) -> Iterator[RowSet]:
    if exposure is None:
        return
    rows, keys = exposure.rows, snapshots[0].keys_of(exposure.rows.table)
    if exposure.frame is None:
        for column in rows.table.columns.values():
            present = rows.lines[rows.complete([column.name])]
            yield RowSet(keys, keys.members(present), frozenset([name_key(column.name)]), is_fit=False)
        return
    columns = frozenset(name_key(rows.spelling(name)) for name in exposure.frame.names)
    yield RowSet(keys, keys.members(rows.lines), columns, is_fit=True)
    if held_out := exposure.held_out:
        keys = snapshots[-1].keys_of(held_out.table)
        yield RowSet(keys, keys.members(held_out.lines), columns, is_fit=True)
