"""What earlier runs found, so that a further run tries only the survivors, and only with further tests."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from benchmarks.mutation.suite import Result


class Survey(TypedDict):
    """One test on the unchanged code."""

    result: Result
    seconds: float
    lines: dict[str, list[int]]


@dataclass
class Journal:
    digest: str
    """Of all the code but the tests themselves."""
    surveys: dict[str, Survey] = field(default_factory=dict)
    results: dict[str, dict[str, Result]] = field(default_factory=dict)
    """By mutant, then by test."""

    @classmethod
    def read(cls, path: Path, code: Iterable[Path]) -> Journal:
        digest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(code))).hexdigest()
        stored = json.loads(path.read_text()) if path.exists() else {}
        return cls(**stored) if stored.get("digest") == digest else cls(digest)

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(vars(self)))
