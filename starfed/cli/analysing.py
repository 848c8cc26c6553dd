"""Commands for an analyst who works with a hub."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from starfed.cli.options import DEFAULT_ADDRESS, DEFAULT_OUT, Insecure, JobFile, Out, ServerAddress, Tls, conclude, log
from starfed.loading import loading
from starfed.terminal import live_line, print_table, progress_text
from starfed_core.base.errors import InputError

if TYPE_CHECKING:
    from starfed_core.design.description import StudyDescription
    from starfed_proto.analyst import AnalystLine
    from starfed_proto.study import JobState

JobId = Annotated[str, Argument(metavar="ID", help="A job's id, or the number that begins it.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Detach = Annotated[bool, Option("--detach", help="Print the job's id and return; `starfed fetch` gets the results.")]


def submit(
    job: JobFile,
    server: ServerAddress = DEFAULT_ADDRESS,
    tls: Tls = None,
    out: Out = DEFAULT_OUT,
    insecure: Insecure = False,
    detach: Detach = False,
) -> None:
    """Fit a job at a hub's sites, and wait for the results."""
    with loading():
        from starfed.study import send
        from starfed_agent.offline.local_job import LocalJob

    local = LocalJob.load(job)
    if local.job.data.files or local.job.data.file:
        log.info("each site uses its own data; the job's files are not read")
    with _hub(server, tls, insecure) as line:
        id = send(line, local, "fit")
        if detach:
            print(id)
        else:
            log.info("submitted job %s", id)
            _follow(line, id, out)


def describe(
    job: JobFile,
    server: Annotated[str | None, Option(metavar="HOST:PORT", help="A hub; without it, the job's own files.")] = None,
    tls: Tls = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write description.json here.")] = None,
    insecure: Insecure = False,
    as_json: AsJson = False,
) -> None:
    """Show counts, missing values, means and levels, by site and pooled."""
    with loading():
        from starfed_agent.offline.local_job import LocalJob

    local = LocalJob.load(job)
    if server:
        from starfed.study import send

        with _hub(server, tls, insecure) as line:
            _follow(line, send(line, local, "describe"), out, as_json)
        return
    if tls:
        raise InputError("--tls goes with --server")
    from starfed.api import describe_files
    from starfed_proto.storage import own_folder
    from starfed_server.outputs import json_bytes, write_files

    description = describe_files(local)
    if out:
        with own_folder(out):
            write_files(out, {"description.json": json_bytes(description.document())})
    _show_description(description, as_json)


def jobs(
    server: ServerAddress = DEFAULT_ADDRESS, tls: Tls = None, insecure: Insecure = False, as_json: AsJson = False
) -> None:
    """List your jobs at a hub."""
    with _hub(server, tls, insecure) as line:
        states = line.jobs()
    if as_json:
        print(json.dumps([state.model_dump() for state in states]))
        return
    rows = [[each.id, each.submitted, each.kind, each.title[:50], each.state, each.detail[:100]] for each in states]
    print_table(["job", "submitted", "kind", "model", "state", ""], rows, left=6)


def fetch(
    id: JobId,
    server: ServerAddress = DEFAULT_ADDRESS,
    tls: Tls = None,
    out: Out = DEFAULT_OUT,
    insecure: Insecure = False,
) -> None:
    """Watch a job until it has ended, and get its results."""
    with _hub(server, tls, insecure) as line:
        _follow(line, id, out)


def cancel(id: JobId, server: ServerAddress = DEFAULT_ADDRESS, tls: Tls = None, insecure: Insecure = False) -> None:
    """End a job that waits or runs."""
    with _hub(server, tls, insecure) as line:
        state = line.cancel(id)
    log.info("job %s %s", state.id, "is cancelled" if state.state == "cancelled" else f"had ended as {state.state}")


@contextlib.contextmanager
def _hub(server: str, tls: Path | None, insecure: bool) -> Iterator[AnalystLine]:
    from starfed_proto.analyst import AnalystLine
    from starfed_proto.channel import choose_security
    from starfed_proto.endpoint import Address

    address = Address.parse(server, "--server")
    with contextlib.closing(AnalystLine(address, choose_security(address, tls, insecure))) as line:
        yield line


def _follow(line: AnalystLine, id: str, out: Path | None, as_json: bool = False) -> None:
    from starfed.study import collect
    from starfed_core.design.description import StudyDescription
    from starfed_server.outputs import read_outputs

    began, awaited, advised = time.monotonic(), "", ""

    def watch(state: JobState) -> None:
        nonlocal awaited, advised
        if (advice := (state.progress or {}).get("advice")) and not advised:
            log.info("note: %s", advised := advice)
        if state.state == "awaiting approval" and state.detail != awaited:
            log.info("job %s awaits approval %s", state.id, awaited := state.detail)
        elif time.monotonic() > began + 1 and state.state != "awaiting approval":
            show(progress_text(state.progress) if state.progress else f"{state.state} {state.detail}")

    try:
        with live_line() as show:
            state, files = collect(line, id, out, watch)
    except KeyboardInterrupt:
        log.info("job %s goes on at the hub; `starfed fetch %s` watches it again, and `starfed cancel` ends it", id, id)
        raise typer.Exit(3) from None
    if "description.json" in files:
        _show_description(StudyDescription.parse(files["description.json"].decode()), as_json)
    elif "result.json" in files and out:
        conclude(read_outputs(files), out)
    else:
        log.error("%s: %s", state.state, state.detail)
        raise typer.Exit(3)


def _show_description(description: StudyDescription, as_json: bool) -> None:
    from starfed_core.display.description import description_tables

    if as_json:
        print(json.dumps(description.document()))
    for number, (header, rows, left) in enumerate(() if as_json else description_tables(description)):
        print(end="\n" * bool(number))
        print_table(header, rows, left)
    for name, reason in (description.left_out or {}).items():
        log.warning("left out %r: %s", name, reason)
