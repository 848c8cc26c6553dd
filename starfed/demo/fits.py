"""The demo's three jobs, which pose one model."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from starfed.demo.data import COLUMN_SITES, FEATURES, ID, LABEL, ROW_SITES

LABELS_FILE = "labels.csv"


@dataclass(frozen=True)
class DemoFit:
    story: str
    job_file: str
    subfolder: str
    """Within the folder of results."""
    sites: list[str]
    data: Mapping[str, Any]
    method: Mapping[str, Any] = field(default_factory=dict)
    network: Mapping[str, Any] = field(default_factory=dict)
    ignored_share: float = 0.0
    """Of the requests, at each agent."""

    def job(self, data: Mapping[str, Any] = {}, network: Mapping[str, Any] = {}) -> bytes:
        """As TOML, with further keys that say where the sites are."""
        tables = {"data": {**data, **self.data}, "method": self.method, "network": {**network, **self.network}}
        return "\n".join(f"[{name}]\n{toml_keys(keys)}" for name, keys in tables.items() if keys).encode()


def toml_keys(keys: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


_BY_ROWS = {"label": LABEL, "features": FEATURES}
DEFAULT = DemoFit("the default, on four sites that hold different patients", "job.toml", "", [*ROW_SITES], _BY_ROWS)
RGEM = DemoFit(
    "the paper's RGEM on the same sites, each of which now ignores one request in fifty",
    "rgem.toml",
    "rgem",
    [*ROW_SITES],
    _BY_ROWS,
    method={"name": "rgem", "steps": "paper"},
    network={"timeout": 0.05},  # one agent is asked at a time, so the run stands still for each ignored request
    ignored_share=0.02,
)
RAPDUAL = DemoFit(
    "the paper's RapDual, on two sites that hold different columns of the same patients",
    "rapdual.toml",
    "rapdual",
    [*COLUMN_SITES],
    {"partition": "columns", "id": ID, "labels": LABELS_FILE, "label": LABEL},
    method={"name": "rapdual", "steps": "paper", "inner": 0.05},  # the paper also cuts its inner loops to a twentieth
)
FITS = (DEFAULT, RGEM, RAPDUAL)
