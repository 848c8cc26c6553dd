"""Commands for whoever runs the server."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from starfed.cli.options import (
    DEFAULT_ADDRESS,
    DEFAULT_OUT,
    Insecure,
    JobFile,
    JsonLogs,
    Out,
    ServerAddress,
    Tls,
    conclude,
    log,
)
from starfed.loading import loading
from starfed.terminal import live_line, print_table, progress_text, start_logging
from starfed_core.base.errors import InputError, listing, printable
from starfed_core.base.version import UNSTATED_VERSION

if TYPE_CHECKING:
    from starfed_proto.endpoint import Address, Bundle

Listen = Annotated[str, Option(metavar="HOST:PORT", help="Where sites connect.")]
Metrics = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")]


def hub(
    folder: Annotated[Path, Argument(metavar="DIR", help="Holds the jobs and their results.")],
    site: Annotated[list[str], Option(metavar="NAME", help="A site that may join; repeat it.")],
    listen: Listen = DEFAULT_ADDRESS,
    tls: Tls = None,
    insecure: Insecure = False,
    metrics: Metrics = None,
    json_logs: JsonLogs = False,
    exchange: Annotated[
        list[str] | None, Option(metavar="NAME=FOLDER", help="This site's messages travel as files; repeat it.")
    ] = None,
) -> None:
    """Stay up, and run the jobs that analysts submit."""
    with loading():
        from starfed_agent.offline.local_job import read_server_file
        from starfed_server.exchange.setting_up import folders_by_site
        from starfed_server.hub import HubServer

    start_logging(json_logs)
    folders, ports = folders_by_site(exchange or (), site, bool(tls)), _ports(listen, tls, insecure, metrics)
    serving = HubServer(folder, site, *ports, read_server_file=read_server_file, exchange=folders)
    serving.on_listening = lambda bound: log.info("listening on %s for %d sites", bound, len(site))
    serving.serve()
    log.info("stopped; the same command goes on with the open jobs")


def revoke(
    folder: Annotated[Path, Argument(metavar="DIR", help="The hub's folder; the hub may be running.")],
    analyst: Annotated[list[str], Option(metavar="NAME", help="The name in the analyst's certificate; repeat it.")],
    undo: Annotated[bool, Option("--undo", help="Admit them again.")] = False,
) -> None:
    """Shut an analyst out of a hub, and cancel their open jobs."""
    from starfed_server.jobs import read_records
    from starfed_server.outsiders import Revocations

    known = {record.offer.proposal.analyst for record in read_records(folder).values()}
    revoked = Revocations(folder).change(analyst, undo)
    if not undo and (strangers := sorted(set(analyst) - known)):
        log.warning("the hub has no job from %s; check the spelling, and that the hub uses --tls", listing(strangers))
    log.info("revoked at this hub: %s", listing(sorted(revoked), 100) or "nobody")


def _ports(
    listen: str, tls: Path | None, insecure: bool, metrics: str | None
) -> tuple[Address, Bundle | None, Address | None]:
    from starfed_proto.channel import choose_security
    from starfed_proto.endpoint import Address

    address, scraped = Address.parse(listen, "--listen"), Address.parse(metrics, "--metrics") if metrics else None
    if scraped:
        choose_security(scraped, tls, insecure, as_server=True)
    return address, choose_security(address, tls, insecure, as_server=True), scraped


def server(
    job: JobFile,
    listen: Listen = DEFAULT_ADDRESS,
    out: Out = DEFAULT_OUT,
    tls: Tls = None,
    insecure: Insecure = False,
    metrics: Metrics = None,
    linger: Annotated[float, Option(min=0, help="At the end, wait so many seconds for agents that are away.")] = 6.0,
    json_logs: JsonLogs = False,
) -> None:
    """Run one job with agents that join from elsewhere. Resumes from the folder if it can."""
    with loading():
        from starfed_agent.offline.local_job import LocalJob
        from starfed_server.driver import Server

    start_logging(json_logs)
    local = LocalJob.load(job)
    names = local.job.network.agents or list(local.job.data.files_by_agent())
    if not names:
        raise InputError(f"{job}: a server needs the names of its agents; set network.agents")
    server_data, ports = local.server_data(), _ports(listen, tls, insecure, metrics)
    serving = Server(out, names, *ports, job=local.job, server_data=server_data, linger=linger)
    serving.on_listening = lambda bound: log.info("listening on %s for %d agents", bound, len(names))
    with live_line() as show:
        serving.on_status = lambda status: show(progress_text(status))
        outputs = serving.serve()
    if outputs is None:
        log.info("%s holds this job's run, which has converged; use another --out to fit it again", out)
        return
    conclude(outputs, out)


def status(
    server: ServerAddress = DEFAULT_ADDRESS,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show who is connected, who is awaited, when each was last heard, and the progress."""
    from starfed_proto.channel import choose_security, fetch_status, run_async
    from starfed_proto.endpoint import Address

    address = Address.parse(server, "--server")
    document = run_async(fetch_status(address, choose_security(address, tls, insecure)))
    if as_json:
        print(json.dumps(document))
        return
    print(printable(f"{document['method']}, {progress_text(document)}"))
    print(printable(f"the server runs Starfed {document.get('version', UNSTATED_VERSION)}"))
    connected, awaited = set(document["connected"]), set(document["awaited"])
    versions, silences = document.get("agent_versions", {}), document.get("seconds_since_heard", {})
    states = dict.fromkeys(document.get("by_files", ()), "by files") | dict.fromkeys(connected, "connected")
    rows = [
        [
            name,
            states.get(name, "absent") + ", awaited" * (name in awaited),
            _ago(silences[name]) if name in silences else None,
            versions.get(name),
            rounds,
        ]
        for name, rounds in document["rounds_by_agent"].items()
    ]
    print_table(["agent", "state", "last heard", "version", "rounds"], rows, left=4)


def _ago(seconds: float | None) -> str:
    if seconds is None:
        return "not yet"
    unit, size = next(
        (each for each in (("days", 86400), ("h", 3600), ("min", 60)) if seconds >= 2 * each[1]), ("s", 1)
    )
    return f"{seconds // size:.0f} {unit} ago"


def certs(
    folder: Annotated[Path, Argument(metavar="DIR", help="Holds the authority and the bundles.")],
    host: Annotated[list[str] | None, Option(help="A name or address that agents reach the server by.")] = None,
    agent: Annotated[list[str] | None, Option(metavar="NAME", help="Make or renew this agent's bundle.")] = None,
    analyst: Annotated[list[str] | None, Option(metavar="NAME", help="Make or renew this analyst's bundle.")] = None,
    request: Annotated[str | None, Option(metavar="NAME", help="At a site: make a key and a signing request.")] = None,
    sign: Annotated[Path | None, Option(metavar="FILE", help="Sign the one --agent's or --analyst's request.")] = None,
    trust: Annotated[Path | None, Option(metavar="FILE", help="Let this authority vouch for the one --agent.")] = None,
    days: Annotated[int, Option(min=1, max=3650, help="How long new certificates last.")] = 825,
) -> None:
    """Make an authority and bundles for mutual TLS, or add to them. Repeat --host, --agent and --analyst."""
    from starfed_proto.identity import fingerprint_of, load_certificates
    from starfed_server.authority import Authority, check_agent_name, write_request

    holders = [(check_agent_name(name), False) for name in agent or []]
    holders += [(check_agent_name(name), True) for name in analyst or []]
    if both := set(agent or ()) & set(analyst or ()):
        raise InputError(f"{min(both)!r} cannot be both a site and an analyst")
    if request:
        if host or holders or sign or trust:
            raise InputError("--request runs at a site, and goes with no other option")
        log.info("send %s to whoever holds the authority; the key stays here", write_request(folder, request))
        return
    if not (host or holders):
        raise InputError(
            "give --host for the server's bundle, --agent for each site's, and --analyst for each analyst's"
        )
    if (sign or trust) and (len(holders) != 1 or (trust and (sign or analyst))):
        raise InputError("--sign and --trust each go with exactly one --agent; --sign also takes an --analyst")
    authority = Authority(folder, days)
    written = [authority.issue_server(host)] if host else []
    if sign:
        written.append(authority.sign(holders[0][0], sign, holders[0][1]))
    elif trust:
        written.append(authority.trust(holders[0][0], trust))
    else:
        written += [authority.issue_agent(*holder) for holder in holders]
    for path in written:
        log.info("wrote %s", path)
        if path.name in (agent or ()) and path.is_dir():
            certificate = load_certificates((path / "cert.pem").read_bytes(), path)[0]
            log.info("its fingerprint, for other sites to pin, is %s", fingerprint_of(certificate))
