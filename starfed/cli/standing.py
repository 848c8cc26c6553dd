"""Commands for a site that stays up."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from starfed.cli.options import JsonLogs, log
from starfed.terminal import start_logging
from starfed_core.base.errors import InputError, listing, printable

if TYPE_CHECKING:
    from starfed_agent.consent.records import Case

SiteToml = Annotated[Path, Argument(metavar="SITE", help="The site's file (TOML).")]


def site(file: SiteToml, json_logs: JsonLogs = False) -> None:
    """Stay connected to a hub, and answer the jobs that this site's rules and people allow."""
    from starfed_agent.service.site import StandingSite
    from starfed_agent.sources.site_file import SiteFile
    from starfed_core.base.errors import blamed_on

    start_logging(json_logs)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    own = SiteFile.load(file)
    with blamed_on(str(file)):
        standing = StandingSite(own)
    try:
        standing.serve()
    except KeyboardInterrupt:
        log.info("stopped; its jobs wait at the hub")


def review(
    file: SiteToml,
    approve: Annotated[str | None, Option(metavar="ID", help="Let this job run.")] = None,
    reject: Annotated[str | None, Option(metavar="ID", help="Refuse this job, even if it has begun.")] = None,
    show_all: Annotated[bool, Option("--all", help="Also show the jobs that do not wait.")] = False,
) -> None:
    """Show the jobs that wait at this site, and what each would get."""
    from starfed_agent.consent.records import JobRecords
    from starfed_agent.sources.site_file import SiteFile

    records = JobRecords(SiteFile.load(file).state)
    if approve is not None and reject is not None:
        raise InputError("give --approve or --reject, not both")
    if (id := reject if approve is None else approve) is not None:
        case = records.decide(id, is_approved=approve is not None)
        for line in case.lines if approve else ():
            if line.startswith("Warning"):
                print(printable(line))
        print(f"{'approved' if approve else 'rejected'} job {case.offer.id}")
        return
    cases = [case for case in records.cases() if show_all or records.awaits_decision(case)]
    for case in cases:
        print(*map(printable, _case_lines(case)), "", sep="\n")
    if not any(map(records.awaits_decision, cases)):
        print("No job waits for review.")
    else:
        print("Decide with --approve ID or --reject ID.")


def _case_lines(case: "Case") -> list[str]:
    proposal, state = case.offer.proposal, f"ended as {case.ended}" if case.ended else case.state
    return [
        f"Job {case.offer.id} from the analyst {proposal.analyst!r}: {state}" + f" ({case.reason})" * bool(case.reason),
        f"Digest: {proposal.digest}",
        f"Sites: {listing(proposal.sites, 200)}",
        *case.lines,
    ]
