"""The agent of one job, and a site's offline commands."""

import math
import signal
import sys
import tomllib
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from starfed.cli.options import Insecure, JsonLogs, ServerAddress, Tls, log
from starfed.loading import loading
from starfed.terminal import start_logging
from starfed_agent.privacy.defaults import MAX_LEVELS, MIN_LEVEL_ROWS, MIN_ROWS
from starfed_core.base.errors import InputError, blamed_on, printable
from starfed_core.runtime.outcome import SUCCESSES

if TYPE_CHECKING:
    from starfed_core.job.data_table import Reading

MinRows = Annotated[int, Option(min=0, help="Refuse to take part with fewer usable rows.")]
MinLevelRows = Annotated[int, Option(min=0, help="Refuse to disclose a level that fewer rows hold.")]
MaxLevels = Annotated[int | None, Option(min=1, help=f"Refuse a column with more levels. [default: {MAX_LEVELS}]")]
Columns = Annotated[list[str] | None, Option(metavar="NAME", help="Offer only these columns; repeat it.")]
NoCurvature = Annotated[bool, Option("--no-curvature", help="Never send a curvature matrix.")]
Release = Annotated[bool, Option("--release", help="Split by columns or blocks: give out this site's coefficients.")]
HeaderLine = Annotated[int | None, Option(min=1, help="The line that holds the column names.")]
Setting = Annotated[str | None, Option(help="As in a job's [data] table.")]


class Interval(StrEnum):
    confidence = "confidence"
    prediction = "prediction"


class Unseen(StrEnum):
    blank = "blank"
    reference = "reference"
    error = "error"


class LetterCase(StrEnum):
    ignore = "ignore"
    keep = "keep"


def agent(
    server: ServerAddress,
    name: Annotated[str, Option(help="This site's name in the job.")],
    data: Annotated[Path, Option(metavar="FILE", help="This site's data.")],
    test_data: Annotated[Path | None, Option(metavar="FILE", help="Held-out rows, to score the model on.")] = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep this site's block and coefficients here.")] = None,
    tls: Tls = None,
    insecure: Insecure = False,
    min_rows: MinRows = MIN_ROWS,
    min_level_rows: MinLevelRows = MIN_LEVEL_ROWS,
    max_levels: MaxLevels = None,
    column: Columns = None,
    no_curvature: NoCurvature = False,
    release: Release = False,
    header_line: HeaderLine = None,
    patience: Annotated[float | None, Option(min=0, help="Give up after these seconds without a server.")] = None,
    flaky: Annotated[float, Option(min=0, max=1, help="Ignore this share of the requests, as a drill.")] = 0.0,
    job: Annotated[Path | None, Option("--job", metavar="JOB", help="Answer only this job.")] = None,
    secure_sums: Annotated[bool, Option("--secure-sums", help="Answer only jobs with secure sums.")] = False,
    peer: Annotated[list[str] | None, Option(metavar="NAME=FINGERPRINT", help="Pin a peer; repeat it.")] = None,
    json_logs: JsonLogs = False,
) -> None:
    """Hold a site's data and answer a server, for one job."""
    with loading():
        from starfed_agent.offline.local_job import LocalJob
        from starfed_agent.privacy.policy import Policy
        from starfed_agent.service.client import Client
        from starfed_agent.service.state import keep_coefficients
        from starfed_agent.sources.file import FileSource
        from starfed_agent.sources.site_file import plain_fingerprint
        from starfed_proto.channel import choose_security
        from starfed_proto.endpoint import Address

    start_logging(json_logs)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    policy = Policy.of_site(min_rows, min_level_rows, max_levels, column, not no_curvature, release, header_line)
    policy = replace(policy, needs_secure_sums=secure_sums)
    if peer and not tls:
        raise InputError("--peer pins TLS certificates, so it needs --tls")
    address, source = Address.parse(server, "--server"), FileSource(name, data, policy, test_data)
    client = Client(name, source, address, choose_security(address, tls, insecure), state)
    client.patience, client.ignore_probability = math.inf if patience is None else patience, flaky
    pairs = (each.partition("=") for each in peer or ())
    client.peers = {other: plain_fingerprint(other, text) for other, _, text in pairs}
    client.pinned = LocalJob.load(job).job if job else None
    try:
        finish = client.serve()
    except KeyboardInterrupt:
        waits = "the server waits for this agent until its patience ends"
        log.info("stopped; %s", waits if client.has_joined else "it never reached the server")
        raise typer.Exit(3) from None
    if finish.status == "refused":
        raise InputError(f"the server ended the run: {finish.reason}")
    log.info("the run ended as %s: %s", finish.status, finish.reason)
    if finish.status not in SUCCESSES:
        raise typer.Exit(3)
    if text := keep_coefficients(source.own_solution, state, finish.fit):
        print(text)
    elif finish.fit and not release:
        log.error(
            "this site's coefficients are lost: it restarted after its last reply, and kept no --state; "
            "fit the job again with another --out at the server"
        )
        raise typer.Exit(3)


def _reading(**settings: Any) -> Reading:
    from starfed_core.job.data_table import Reading

    return Reading.check({key: value for key, value in settings.items() if value is not None}, "the options")


def check(
    context: typer.Context,
    file: Annotated[Path, Argument(metavar="FILE", help="This site's data, or its site file (.toml).")],
    job: Annotated[Path | None, Option("--job", metavar="JOB", help="The job, to see exactly what it gets.")] = None,
    name: Annotated[str | None, Option(help="This site's name in the job; by default the file's stem.")] = None,
    min_rows: MinRows = MIN_ROWS,
    min_level_rows: MinLevelRows = MIN_LEVEL_ROWS,
    max_levels: MaxLevels = None,
    column: Columns = None,
    no_curvature: NoCurvature = False,
    release: Release = False,
    header_line: HeaderLine = None,
) -> None:
    """Show, offline, how a file will be read and what would be sent."""
    with loading():
        from starfed_agent.offline.check import check_at_site, check_file, check_site_file
        from starfed_agent.offline.local_job import LocalJob
        from starfed_agent.privacy.budget import Account
        from starfed_agent.privacy.policy import Policy
        from starfed_agent.sources.file import FileSource
        from starfed_agent.sources.site_file import SiteFile
        from starfed_agent.sources.table import file_loader
        from starfed_core.job.data_table import agent_name

    policy = Policy.of_site(min_rows, min_level_rows, max_levels, column, not no_curvature, release, header_line)
    load: Callable[..., Any]
    if file.suffix.lower() == ".toml":
        if policy != Policy.of_site() or name:
            raise InputError(f"{file} holds the site's name and rules, so it goes with no option but --job")
        own = SiteFile.load(file)
        context.with_resource(own.capacity.kept())
        snapshots = [store.current() for store in own.stores]
        source, load, account = own.source(snapshots), snapshots[0].load, Account(own.state, own.settings.rules.budget)
    else:
        source, load = FileSource(name or agent_name(file.name), file, policy), file_loader(file)
        account = Account()
    reading, asked = source.policy.reading(_reading()), LocalJob.load(job).job if job else None
    for line in check_at_site(source, load, asked, account) if asked else check_file(load, reading, source.policy):
        print(printable(line))
    if file.suffix.lower() == ".toml":
        with blamed_on(str(file)):
            check_site_file(own, load, asked)


def predict(
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A model.json or a site's coefficients.json, or its folder.")
    ],
    file: Annotated[
        list[Path], Argument(metavar="FILE...", help="The rows; split by columns, each site's file or part.")
    ],
    unseen: Annotated[Unseen, Option(help="What a level that the model has not seen gives.")] = Unseen.blank,
    site: Annotated[str | None, Option(help="Whose rows these are; by default the file's stem.")] = None,
    se_fit: Annotated[bool, Option("--se-fit", help="Add standard errors and confidence intervals.")] = False,
    interval: Annotated[Interval | None, Option(help="The same, or intervals for a new row's label.")] = None,
    level: Annotated[float | None, Option(help="Of the intervals. [default: 0.95]")] = None,
    encoding: Setting = None,
    separator: Setting = None,
    decimal: Setting = None,
    sheet: Setting = None,
    header_line: HeaderLine = None,
    date_format: Setting = None,
    missing: Annotated[list[str] | None, Option(metavar="CODE", help="A code for missing; repeat it.")] = None,
    columns: Annotated[list[str] | None, Option(metavar="NAMES", help="For a file with no header: a,b,c.")] = None,
    codes: Annotated[list[str] | None, Option(metavar="COLUMN=text|number", help="As data.codes; repeat it.")] = None,
    recode: Annotated[
        list[str] | None, Option(metavar="COLUMN={ OLD = NEW }", help="As an entry of data.recode; repeat it.")
    ] = None,
    letter_case: Annotated[LetterCase | None, Option(help="As in a job's [data] table.")] = None,
    job: Annotated[Path | None, Option("--job", metavar="JOB", help="Take the reading keys of this job.")] = None,
) -> None:
    """Write CSV with a row for each row of the file; one that lacks a value is left blank."""
    with loading():
        from starfed_agent.offline.local_job import LocalJob
        from starfed_agent.offline.predict import intervals_asked, read_model
        from starfed_agent.offline.predict_in_parts import predict_files
        from starfed_core.display.page import csv_text
        from starfed_core.job.data_table import agent_name

    reading = _reading(
        **{
            "encoding": encoding,
            "separator": separator,
            "decimal": decimal,
            "sheet": sheet,
            "header_line": header_line,
        },
        date_format=date_format,
        missing=missing,
        columns=columns[0].split(",") if columns and not columns[1:] else columns,
        codes={name.strip(): kind.strip(" \"'") for name, _, kind in (each.rpartition("=") for each in codes)}
        if codes
        else None,
        recode=_toml_entries("--recode", recode) if recode else None,
    )
    if job:
        reading = LocalJob.load(job).job.data.reading_at(site or agent_name(file[0].name)).overridden_by(reading)
    stored, intervals = read_model(model), intervals_asked(se_fit, interval.value if interval else None, level)
    if letter_case and stored.design:
        design = stored.design.model_copy(update={"keep_case": letter_case is LetterCase.keep})
        stored = stored.model_copy(update={"design": design})
    table = predict_files(stored, file, reading, unseen.value, site, intervals)
    sys.stdout.write(csv_text(list(table), zip(*table.values(), strict=True)))


def _toml_entries(flag: str, entries: list[str]) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(entries))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{flag} takes an entry as a job would have it, such as 'sex = {{ M = \"male\" }}': {error}"
        ) from None
