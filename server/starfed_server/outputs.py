"""The files that a run leaves in its folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from starfed_core.results.display.page import csv_text
from starfed_core.results.document import RunResult
from starfed_core.results.model import FittedModel
from starfed_core.run.coordinator import Coordinator
from starfed_core.runtime.costs import TraceRow
from starfed_core.runtime.outcome import Ending
from starfed_proto.storage import write_atomically
from starfed_server.report import render_report


@dataclass(frozen=True)
class Outputs:
    result: RunResult
    model: FittedModel | None
    trace: list[TraceRow]

    @classmethod
    def of(cls, run: Coordinator, ending: Ending) -> "Outputs":
        return cls(run.result(ending), run.model(ending), run.counts.trace)

    def write(self, folder: Path) -> None:
        """result.json comes last, so whoever sees it finds the rest."""
        model_path = folder / "model.json"
        if self.model:
            is_certified = self.model.status == "converged"
            aside = None if is_certified or not _holds_certified(model_path) else folder / "model.previous.json"
            write_atomically(model_path, _json(self.model.document()), keep_old_as=aside)
        elif model_path.exists():  # an earlier run's, which must not pass for this one's
            model_path.replace(folder / "model.previous.json")
        write_atomically(folder / "trace.csv", csv_text(TraceRow._fields, self.trace).encode())
        write_atomically(folder / "report.html", render_report(self.result, self.model, self.trace).encode())
        write_atomically(folder / "result.json", _json(self.result.document()))


def _holds_certified(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["status"] == "converged")
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _json(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=1) + "\n").encode()
