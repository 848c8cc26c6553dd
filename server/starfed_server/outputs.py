"""The files that a run leaves in its folder."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.display.estimates import Estimate, estimates_of
from starfed_core.display.page import csv_text
from starfed_core.results.document import RunResult
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import TraceRow
from starfed_core.runtime.outcome import SUCCESSES
from starfed_proto.storage import move, write_atomically
from starfed_server.report import render_report

log = logging.getLogger("starfed")

FILES = ("description.json", "model.json", "trace.csv", "report.html", "result.json")
"""Those that a hub sends. estimates.csv follows from the model, so it is written wherever they are."""


def read_outputs(files: Mapping[str, bytes]) -> Outputs:
    """Of stored files, or a hub's, all that a summary shows."""
    try:
        result = TypeAdapter(RunResult).validate_json(files["result.json"])
        return Outputs(result, FittedModel.parse(files["model.json"].decode()) if "model.json" in files else None)
    except (KeyError, ValueError, BadMessage):
        raise InputError("the hub's results cannot be read; it may run a later version of Starfed") from None


def write_outputs(folder: Path, outputs: Outputs) -> None:
    if outputs.description:
        return write_files(folder, {"description.json": json_bytes(outputs.description.document())})
    files = {
        "trace.csv": csv_text(TraceRow._fields, outputs.trace).encode(),
        "report.html": render_report(outputs.result, outputs.model, outputs.trace).encode(),
        "result.json": json_bytes(outputs.result.document()),
    }
    write_files(folder, files | ({"model.json": json_bytes(outputs.model.document())} if outputs.model else {}))


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """result.json comes last, so whoever sees it finds the rest."""
    model, previous = folder / "model.json", folder / "model.previous.json"
    if "result.json" in files and model.exists():
        # An earlier run's model must not pass for this one's, and a certified one is not lost to one that is not.
        is_displaced = "model.json" not in files
        if is_displaced or (_is_certified(model.read_bytes()) and not _is_certified(files["model.json"])):
            move(model, previous)
    if "result.json" in files and "description.json" not in files:
        _write_estimates(folder / "estimates.csv", files.get("model.json"))
    for name in filter(files.__contains__, FILES):
        write_atomically(folder / name, files[name])


def _write_estimates(path: Path, model: bytes | None) -> None:
    """Also without a model, so that an earlier run's table cannot pass for this one's."""
    try:
        rows = estimates_of(FittedModel.parse(model.decode())) if model else iter(())
    except (ValueError, BadMessage):
        log.warning("estimates.csv is left empty: the model cannot be read, and may be from a later Starfed")
        rows = iter(())
    write_atomically(path, csv_text(Estimate._fields, rows).encode())


def _is_certified(model: bytes) -> bool:
    try:
        return bool(json.loads(model)["status"] in SUCCESSES)
    except (ValueError, KeyError, TypeError):
        return False


def json_bytes(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=1) + "\n").encode()
