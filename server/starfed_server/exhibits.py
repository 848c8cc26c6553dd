"""The tables and figures of a study's report, each as a file."""

import contextlib
import csv
import re
from dataclasses import replace
from pathlib import Path

from pydantic import TypeAdapter

from starfed_core.display.report.sections import exhibits_of
from starfed_core.job.analysis_tables import is_analysis_name
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import TraceRow
from starfed_proto.storage import write_atomically

_INDEX = ".exhibits"
"""Lists them, so that a later run can remove them and nothing else."""


def write_exhibits(folder: Path, study: Outputs | None, trace: bytes) -> None:
    """Also without a study, so that an earlier one's cannot pass for this run's."""
    drawn = exhibits_of(replace(study, trace=_rows_of(trace))) if study and study.analyses else {}
    exhibits, index = {path: content for path, content in drawn.items() if _is_exhibit(path)}, folder / _INDEX
    with contextlib.suppress(OSError):
        for path in index.read_text(encoding="utf-8", errors="replace").splitlines():
            if _is_exhibit(path) and path not in exhibits:
                (folder / path).unlink(missing_ok=True)
        index.unlink()
    if exhibits:
        write_atomically(index, "".join(f"{path}\n" for path in exhibits).encode())
    for path, content in exhibits.items():
        write_atomically(folder / path, content)


def _is_exhibit(path: str) -> bool:
    """A hub names the analyses."""
    name, slash, file = path.rpartition("/")
    return bool(re.fullmatch(r"[a-z0-9-]+\.(csv|svg)", file)) and (not slash or is_analysis_name(name))


def _rows_of(trace: bytes) -> list[TraceRow]:
    try:
        _, *rows = csv.reader(trace.decode().splitlines())
        return TypeAdapter(list[TraceRow]).validate_python([[cell or None for cell in row] for row in rows])
    except ValueError, csv.Error:
        return []
