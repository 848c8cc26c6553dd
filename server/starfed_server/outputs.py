"""The files that a run leaves in its folder."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from starfed_core.base.errors import InputError
from starfed_core.design.description import StudyDescription
from starfed_core.display.estimates import estimates_in
from starfed_core.display.page import csv_text
from starfed_core.display.report.sections import render_report
from starfed_core.job.analysis_tables import is_analysis_name
from starfed_core.results.document import result_reader
from starfed_core.results.findings import Estimate
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import TraceRow
from starfed_core.runtime.outcome import SUCCESSES
from starfed_proto.storage import make_folder, move, write_atomically
from starfed_server.exhibits import write_exhibits
from starfed_server.result_documents import read_document

log = logging.getLogger("starfed")

FILES = ("description.json", "model.json", "trace.csv", "report.html", "result.json")
"""Those that a hub sends. estimates.csv and a study's tables and figures follow from them, so those are written
wherever they are."""


def files_of(outputs: Outputs) -> dict[str, bytes]:
    """By their paths within the run's folder."""
    if outputs.description:
        return {"description.json": json_bytes(outputs.description.document())}
    files = {
        "trace.csv": csv_text(TraceRow._fields, outputs.trace).encode(),
        "report.html": render_report(outputs).encode(),
    }
    for name, each in outputs.analyses.items():
        files |= {f"{name}/{file}": content for file, content in documents_of(each).items()}
    return files | documents_of(outputs)


def documents_of(outputs: Outputs) -> dict[str, bytes]:
    parts = {"description.json": outputs.description, "model.json": outputs.model, "result.json": outputs.result}
    return {file: json_bytes(part.document()) for file, part in parts.items() if part}


def stored_files(folder: Path) -> dict[str, bytes]:
    """With those of any analyses. Raises `OSError`."""
    paths = [*FILES, *(f"{each.name}/{file}" for each in sorted(folder.iterdir()) if each.is_dir() for file in FILES)]
    return {path: (folder / path).read_bytes() for path in paths if (folder / path).exists()}


def by_analysis(files: Mapping[str, bytes]) -> dict[str, dict[str, bytes]]:
    """A hub chooses these paths, so only those that a study could have are taken."""
    found: dict[str, dict[str, bytes]] = {}
    for path, content in files.items():
        name, _, file = path.partition("/")
        if file in FILES and is_analysis_name(name):
            found.setdefault(name, {})[file] = content
    return found


def read_outputs(files: Mapping[str, bytes], within: str = "") -> Outputs:
    """Of stored files, or a hub's, all that a summary shows. `within` is an analysis's folder, with its slash."""
    result = read_document(files, f"{within}result.json", result_reader().validate_json)
    model, description = f"{within}model.json", f"{within}description.json"
    is_fit = result.status in ("converged", "private") or (result.status == "partial" and result.certificate)
    has_model = model in files or (is_fit and not result.analyses)
    return Outputs(
        result,
        read_document(files, model, FittedModel.parse) if has_model else None,
        description=read_document(files, description, StudyDescription.parse) if description in files else None,
        analyses={name: read_outputs(files, f"{within}{name}/") for name in result.analyses or ()},
    )


def write_analysis(folder: Path, files: Mapping[str, bytes]) -> None:
    make_folder(folder)
    if "description.json" not in files:  # an earlier run's must not pass for this one's
        (folder / "description.json").unlink(missing_ok=True)
    write_files(folder, files)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """result.json comes last, so whoever sees it finds the rest."""
    for name, own in (analyses := by_analysis(files)).items():
        write_analysis(folder / name, own)
    if "result.json" in files:
        write_exhibits(folder, _study_in(files), files.get("trace.csv", b""))
    model, previous = folder / "model.json", folder / "model.previous.json"
    if "result.json" in files and model.exists():
        # An earlier run's model must not pass for this one's, and a certified one is not lost to one that is not.
        is_displaced = "model.json" not in files
        if is_displaced or (_is_certified(model.read_bytes()) and not _is_certified(files["model.json"])):
            move(model, previous)
    if analyses:
        (folder / "estimates.csv").unlink(missing_ok=True)
    elif "result.json" in files:
        _write_estimates(folder / "estimates.csv", files)
    for name in filter(files.__contains__, FILES):
        write_atomically(folder / name, files[name])


def _study_in(files: Mapping[str, bytes]) -> Outputs | None:
    try:
        return read_outputs(files) if by_analysis(files) else None
    except InputError:  # `_write_estimates` warns of it
        return None


def _write_estimates(path: Path, files: Mapping[str, bytes]) -> None:
    """Also without a model, so that an earlier run's table cannot pass for this one's."""
    try:
        rows = list(estimates_in(read_outputs(files)))
    except InputError:
        log.warning("estimates.csv is left empty: the model cannot be read, and may be from a later Starfed")
        rows = []
    write_atomically(path, csv_text(Estimate._fields, rows).encode())


def _is_certified(model: bytes) -> bool:
    try:
        return bool(json.loads(model)["status"] in SUCCESSES)
    except ValueError, KeyError, TypeError:
        return False


def json_bytes(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=1) + "\n").encode()
