"""Commands for whoever runs the server."""

import json
from pathlib import Path
from typing import Annotated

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
from starfed.terminal import live_line, print_table, progress_text, start_logging
from starfed_core.base.errors import InputError, printable


def server(
    job: JobFile,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where agents connect.")] = DEFAULT_ADDRESS,
    out: Out = DEFAULT_OUT,
    tls: Tls = None,
    insecure: Insecure = False,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")] = None,
    json_logs: JsonLogs = False,
) -> None:
    """Run a job with agents that join from elsewhere. Resumes from the folder if it can."""
    from starfed_agent.offline.local_job import LocalJob
    from starfed_proto.channel import choose_security
    from starfed_proto.endpoint import Address
    from starfed_server.driver import Server

    start_logging(json_logs)
    local, address = LocalJob.load(job), Address.parse(listen, "--listen")
    names = local.job.network.agents or list(local.job.data.files_by_agent())
    if not names:
        raise InputError(f"{job}: a server needs the names of its agents; set network.agents")
    serving = Server(local.job, names, local.server_data(), out, address, choose_security(address, tls, insecure))
    if metrics:
        serving.metrics = Address.parse(metrics, "--metrics")
        choose_security(serving.metrics, tls, insecure)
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
    """Show who is connected, who is awaited, and the progress."""
    from starfed_proto.channel import choose_security, fetch_status, run_async
    from starfed_proto.endpoint import Address

    address = Address.parse(server, "--server")
    document = run_async(fetch_status(address, choose_security(address, tls, insecure)))
    if as_json:
        print(json.dumps(document))
        return
    print(printable(f"{document['method']}, {progress_text(document)}"))
    connected, awaited = set(document["connected"]), set(document["awaited"])
    rows = [
        [name, ("connected" if name in connected else "absent") + ", awaited" * (name in awaited), rounds]
        for name, rounds in document["rounds_by_agent"].items()
    ]
    print_table(["agent", "state", "rounds"], rows, left=2)


def certs(
    folder: Annotated[Path, Argument(metavar="DIR", help="Holds the authority and the bundles.")],
    host: Annotated[list[str] | None, Option(help="A name or address that agents reach the server by.")] = None,
    agent: Annotated[list[str] | None, Option(metavar="NAME", help="Make or renew this agent's bundle.")] = None,
    request: Annotated[str | None, Option(metavar="NAME", help="At a site: make a key and a signing request.")] = None,
    sign: Annotated[Path | None, Option(metavar="FILE", help="Sign the one --agent's request.")] = None,
    trust: Annotated[Path | None, Option(metavar="FILE", help="Let this authority vouch for the one --agent.")] = None,
    days: Annotated[int, Option(min=1, max=3650, help="How long new certificates last.")] = 825,
) -> None:
    """Make an authority and bundles for mutual TLS, or add to them. Repeat --host and --agent as needed."""
    from starfed_server.authority import Authority, check_agent_name, write_request

    agents = [check_agent_name(name) for name in agent or []]
    if request:
        if host or agents or sign or trust:
            raise InputError("--request runs at a site, and goes with no other option")
        log.info("send %s to whoever holds the authority; the key stays here", write_request(folder, request))
        return
    if not (host or agents):
        raise InputError("give --host for the server's bundle, and --agent for each agent's")
    if (sign or trust) and (len(agents) != 1 or (sign and trust)):
        raise InputError("--sign and --trust each go with exactly one --agent")
    authority = Authority(folder, days)
    written = [authority.issue_server(host)] if host else []
    if sign:
        written.append(authority.sign(agents[0], sign))
    elif trust:
        written.append(authority.trust(agents[0], trust))
    else:
        written += map(authority.issue_agent, agents)
    for path in written:
        log.info("wrote %s", path)
