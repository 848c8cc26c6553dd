"""Whether a standing site takes each job: by its rules, its record of earlier jobs, and its people's decisions."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from starfed_agent.consent.assessment import Assessment, assess, review_lines
from starfed_agent.consent.history import History, RowSet, near_each_other
from starfed_agent.consent.records import Case, JobRecords
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.file import DataSource
from starfed_agent.sources.site_file import SiteFile
from starfed_agent.sources.store import Snapshot
from starfed_core.base.errors import InputError, listing
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Document
from starfed_core.protocol.operations.keys import check_site_count
from starfed_proto.storage import Damaged, read_sealed, write_sealed
from starfed_proto.study import Offer, job_from_text

log = logging.getLogger("starfed")
_REJECTED = "the job was rejected at this site"


@dataclass(frozen=True)
class Prepared:
    """A job on one state of the data."""

    digest: str
    snapshots: list[Snapshot]
    source: DataSource
    job: Job
    assessments: dict[str, Assessment]
    row_sets: dict[str, list[RowSet]]
    """Both by analysis."""

    @property
    def all_row_sets(self) -> list[RowSet]:
        return list(itertools.chain(*self.row_sets.values()))


class _Roster(Document):
    sites: list[str]


class ConsentDecider:
    def __init__(self, site: SiteFile, records: JobRecords, safeguards: Safeguards) -> None:
        self._safeguards = safeguards
        self._site, self._records, self._history = site, records, History(site.state)
        self._last: Prepared | None = None

    def consider(self, offer: Offer) -> tuple[Case, Prepared | None]:
        """On the data as it is now. The case is on disk, and in the audit log, before anyone hears of it."""
        known, prepared = self._records.case(offer.id), None
        is_forged = not offer.id.endswith(offer.proposal.digest[:12]) or (known and known.offer != offer)
        if is_forged:
            self._records.audit.add("refused", offer.id, reason="its id is not its own")
            return Case(offer=offer, state="refused", reason="the job's id does not belong to its digest"), None
        if known is None or known.ended:
            self._records.audit.add(
                "offered",
                offer.id,
                digest=offer.proposal.digest,
                **offer.proposal.model_dump(exclude={"job"}),
                tables=offer.proposal.job,
            )
        try:
            case = self._decided(offer, prepared := self._prepared(offer))
        except InputError as error:
            log.error("job %s is refused: %s", offer.id, error.in_full())
            case = Case(offer=offer, state="refused", reason=self._site.policy.public(error))
        if case != known:
            self._records.audit.add(case.state, offer.id, **{"reason": case.reason} if case.reason else {})
            self._records.file(case)
            if case.state == "waiting":
                log.warning("job %s from %r waits for `starfed review`", offer.id, offer.proposal.analyst)
        return case, prepared

    def begin(self, offer: Offer, prepared: Prepared) -> None:
        if self._site.settings.rules.secure_sums and self._roster() is None:
            write_sealed(self._site.state / "roster", "roster", _Roster(sites=offer.proposal.sites))
        self._history.record(offer.id, prepared.all_row_sets)
        rows = {name: len(each.exposure.rows) if each.exposure else None for name, each in prepared.assessments.items()}
        self._records.audit.add("began", offer.id, rows=rows.get("", rows))

    def _prepared(self, offer: Offer) -> Prepared:
        proposal, settings = offer.proposal, self._site.settings
        if settings.rules.analysts is not None and proposal.analyst not in settings.rules.analysts:
            raise InputError(f"this site takes no jobs from the analyst {proposal.analyst!r} (rules.analysts)")
        if self._records.is_rejected(offer):
            raise InputError(_REJECTED)
        job, snapshots = job_from_text(proposal.job), [store.current() for store in self._site.stores]
        if job.privacy.secure_sums:
            self._check_roster(proposal.sites)
        if job.privacy.epsilon:
            self._safeguards.account.check_affordable(offer.id, job.privacy)
        if not (self._last and (self._last.digest, self._last.snapshots) == (proposal.digest, snapshots)):
            safeguards = replace(self._safeguards, job=offer.id)
            found = assess(source := self._site.source(snapshots), job, proposal.kind, safeguards, proposal.sites)
            row_sets = {name: list(_row_sets(each.exposure, snapshots)) for name, each in found.items()}
            self._last = Prepared(proposal.digest, snapshots, source, job, found, row_sets)
        return self._last

    def _roster(self) -> list[str] | None:
        """Its pinned peers or, if it requires secure sums, the sites of its first job."""
        settings = self._site.settings
        if settings.rules.peers:
            return sorted({settings.name, *settings.rules.peers})
        try:
            first = read_sealed(self._site.state / "roster", "roster", _Roster) if settings.rules.secure_sums else None
        except Damaged as error:
            raise InputError("its record of its peers is damaged", str(error)) from None
        return first.sites if first else None

    def _check_roster(self, sites: list[str]) -> None:
        check_site_count(len(set(sites)))
        if (own := self._roster()) is not None and sorted(sites) != own:
            raise InputError(
                f"this site joins secure sums only with exactly {listing(own, 30)}, since sums over two sets of sites "
                "would show their difference (rules.peers)"
            )

    def _decided(self, offer: Offer, prepared: Prepared) -> Case:
        least, found = self._site.policy.min_cell, prepared.assessments
        lines, within = list(review_lines(prepared.job, found)), near_each_other(prepared.row_sets, least)
        near = self._history.near(offer.id, prepared.all_row_sets, least, "" not in found)
        permits = {name: each.permit for name, each in found.items() if not each.permit.refusal}
        scope = [f"{name} {kind.name}".strip() for name, permit in permits.items() for kind in permit.disclosures]
        scope += sorted({*near, *within})
        lines += [
            f"Warning: the rows of its analyses {one!r} and {other!r} differ by fewer than {least}, so subtracting "
            "their sums could show those rows."
            for one, other in dict.fromkeys(within.values())
        ]
        if (privacy := prepared.job.privacy).epsilon:
            # The same job again would spend again, so its approval does not carry over.
            lines, scope = [*lines, self._safeguards.account.statement(offer.id, privacy)], [*scope, offer.id]
        if near:
            warning = (
                f"Warning: its rows differ from those of the earlier job {listing(dict.fromkeys(near.values()))} by "
                f"fewer than {least}, so subtracting the two jobs' sums could show those rows."
            )
            lines = [*lines, warning]
        # Submitting a rejected job again must not get it past the rules.
        was_rejected = (decision := self._records.decision(offer)) is not None and not decision.is_approved
        passes = self._site.settings.approve == "rules" and not (near or within or was_rejected)
        may_run = passes or self._records.is_approved(offer, scope)
        return Case(offer=offer, state="accepted" if may_run else "waiting", lines=lines, scope=scope)


def _row_sets(exposure: Exposure | None, snapshots: list[Snapshot]) -> Iterator[RowSet]:
    if exposure is None or exposure.is_private:
        return
    rows, keys = exposure.rows, snapshots[0].keys_of(exposure.rows.table)
    if exposure.frame is None:
        for column in rows.table.columns.values():
            present = rows.lines[rows.complete([column.name])]
            yield RowSet(keys, keys.members(present), frozenset([name_key(column.name)]), is_fit=False)
        return
    columns = frozenset(name_key(rows.spelling(name)) for name in exposure.frame.sources)
    yield RowSet(keys, keys.members(rows.lines), columns, is_fit=True)
    if exposure.events is not None:
        yield RowSet(keys, keys.members(rows.lines[exposure.events]), columns, is_fit=True)
    if held_out := exposure.held_out:
        keys = snapshots[-1].keys_of(held_out.table)
        yield RowSet(keys, keys.members(held_out.lines), columns, is_fit=True)
