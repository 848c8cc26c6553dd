"""Options that several commands share."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from starfed.terminal import show_outputs
from starfed_core.runtime.outcome import SUCCESSES

if TYPE_CHECKING:
    from starfed_core.results.outputs import Outputs

log = logging.getLogger("starfed")

DEFAULT_ADDRESS = "127.0.0.1:7461"
DEFAULT_OUT = Path("starfed-out")

JobFile = Annotated[Path, Argument(metavar="JOB", help="The job file (TOML).")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
ServerAddress = Annotated[str, Option(metavar="HOST:PORT", help="The server's address.")]
Tls = Annotated[Path | None, Option(metavar="DIR", help="A bundle from `starfed certs`, for mutual TLS.")]
Insecure = Annotated[bool, Option("--insecure", help="Allow plain text off loopback.")]
JsonLogs = Annotated[bool, Option("--json-logs", help="Log one JSON object a line.")]


def conclude(outputs: Outputs, folder: Path) -> NoReturn:
    show_outputs(outputs, folder)
    raise typer.Exit(0 if outputs.result.status in SUCCESSES else 3)
