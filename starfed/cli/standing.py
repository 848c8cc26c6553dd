"""Commands for a site that stays up."""

import json
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from starfed.cli.options import JsonLogs, log
from starfed.loading import loading
from starfed.terminal import start_logging
from starfed_core.base.errors import InputError, listing, printable

if TYPE_CHECKING:
    from starfed_agent.consent.records import Case
    from starfed_agent.service.by_files import Trip

SiteToml = Annotated[Path, Argument(metavar="SITE", help="The site's file (TOML).")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def site(file: SiteToml, json_logs: JsonLogs = False) -> None:
    """Stay connected to a hub, and answer the jobs that this site's rules and people allow."""
    with loading():
        from starfed_agent.service.site import StandingSite
        from starfed_agent.sources.site_file import SiteFile
        from starfed_core.base.errors import blamed_on

    start_logging(json_logs)
    # asyncio turns SIGINT into a cancellation. An interrupt raised within one job's task would end in a traceback.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    own = SiteFile.load(file)
    with blamed_on(str(file)):
        standing = StandingSite(own)
    try:
        standing.serve()
    except KeyboardInterrupt:
        log.info("stopped; its jobs wait at the hub")


def answer(file: SiteToml, json_logs: JsonLogs = False) -> None:
    """At a site that exchanges files with its hub: answer what waits, and end."""
    with loading():
        from starfed_agent.service.by_files import SiteByFiles
        from starfed_agent.sources.site_file import SiteFile
        from starfed_core.base.errors import blamed_on

    start_logging(json_logs)
    own = SiteFile.load(file)
    with blamed_on(str(file)):
        by_files = SiteByFiles(own)
    trip = by_files.answer()
    print(*map(printable, _trip_lines(trip, file)), sep="\n")
    if trip.consents.delays:
        raise Exit(3)


def _trip_lines(trip: Trip, file: Path) -> Iterator[str]:
    for id, consent in trip.consents.by_job.items():
        if consent.state == "waiting":
            yield f"Job {id} waits for `starfed review {file}`. Decide, and answer again before the file is carried."
        elif consent.state == "refused":
            yield f"Job {id} is refused: {consent.reason}"
        elif id not in trip.answered:
            yield f"Job {id} asks for nothing now."
        elif trip.answered[id]:
            yield f"Job {id} repeats a request. It has the same answer as before, and nothing new leaves."
        else:
            yield f"Job {id} is answered."
    for id, cause in trip.consents.delays.items():
        yield f"Job {id} cannot be answered now: {cause}. Mend that, and answer again."
    if trip.is_introduction:
        yield "The hub lacks this site's present certificate. This file brings it, and the hub then writes again."
    if trip.file:
        yield f"Carry {trip.file} to the hub" + "; it is unchanged" * trip.is_unchanged + "."
        yield f"All that it holds is in {trip.copy}, in plain text."
    else:
        yield "No request waits, so there is nothing to carry."


def review(
    file: SiteToml,
    id: Annotated[
        str | None, Argument(metavar="[ID]", help="Show every detail of this job. Its number is enough.")
    ] = None,
    approve: Annotated[str | None, Option(metavar="ID", help="Let this job run.")] = None,
    reject: Annotated[str | None, Option(metavar="ID", help="Refuse this job, even if it has begun.")] = None,
    show_all: Annotated[bool, Option("--all", help="Also show the jobs that do not wait.")] = False,
    details: Annotated[bool, Option("--details", help="Show every detail of each job.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the jobs that wait at this site, and what each would get."""
    with loading():
        from starfed_agent.consent.records import JobRecords
        from starfed_agent.sources.site_file import SiteFile

    records = JobRecords(SiteFile.load(file).state)
    if sum(each is not None for each in (id, approve, reject)) > 1:
        raise InputError("give one of --approve, --reject and an id to show, not both")
    if (decided := reject if approve is None else approve) is not None:
        case, word = (
            records.decide(decided, is_approved=approve is not None),
            "rejected" if approve is None else "approved",
        )
        warnings = [f"Warning: {each}." for each in case.warnings if approve is not None]
        lines = (
            [json.dumps(_document(case) | {"decision": word})]
            if as_json
            else [*warnings, f"{word} job {case.offer.id}"]
        )
        print(*map(printable, lines), sep="\n")
        return
    cases = (
        [each for each in records.cases() if show_all or records.awaits_decision(each)]
        if id is None
        else [records.find(id, is_open=False)]
    )
    for case in filter(records.awaits_decision, cases):
        records.note_shown(case)
    if as_json:
        print(json.dumps({"jobs": list(map(_document, cases))}, indent=1))
        return
    for case in cases:
        print(*map(printable, _case_lines(case, details or id is not None)), "", sep="\n")
    if any(map(records.awaits_decision, cases)):
        print("Decide with --approve ID or --reject ID; a job's number is enough. Give an ID alone for its details.")
    elif id is None:
        print("No job waits for review.")


def _case_lines(case: Case, in_full: bool) -> list[str]:
    from starfed_agent.consent.review_text import brief_lines, detail_lines

    proposal, state = case.offer.proposal, f"ended as {case.ended}" if case.ended else case.state
    return [
        f"Job {case.offer.id} from the analyst {proposal.analyst!r}: {state}" + f" ({case.reason})" * bool(case.reason),
        f"Digest: {proposal.digest}",
        f"Sites: {listing(proposal.sites, len(proposal.sites))}",
        *((detail_lines if in_full else brief_lines)(case.review) if case.review else case.lines),
    ]


def _document(case: Case) -> dict[str, Any]:
    from starfed_agent.consent.review import Review

    proposal, shown = case.offer.proposal, case.review or Review(notes=case.lines, warnings=case.warnings)
    about = {"id": case.offer.id, "digest": proposal.digest, "analyst": proposal.analyst, "sites": proposal.sites}
    state = {"state": case.state, "reason": case.reason, "ended": case.ended}
    return about | state | shown.model_dump(mode="json") | {"job": proposal.job}


def audit(file: SiteToml, as_json: AsJson = False) -> None:
    """Check that this site's audit log is as it was written, and summarise it by analyst and study."""
    with loading():
        from starfed_agent.consent.audit_report import AuditReport
        from starfed_agent.privacy.audit import AuditLog
        from starfed_agent.sources.site_file import SiteFile

    report = AuditReport.of(own := AuditLog(SiteFile.load(file).state))
    print(*([json.dumps(report.document(), indent=1)] if as_json else map(printable, report.lines())), sep="\n")
    if faults := report.chain.faults:
        more = f" (and at {len(faults) - 1} further places)" * (len(faults) > 1)
        raise InputError(f"{own.path}, {faults[0]}{more}; the chain is broken, so the summary may not be true")
