"""The code whose mistakes would give a wrong model or a wrong count."""

from pathlib import Path
from typing import NamedTuple

CORE = Path("core/starfed_core")
TESTS = Path("tests/core")


class Area(NamedTuple):
    patterns: tuple[str, ...]
    own_tests: str
    """Tests whose names start so are tried first."""

    def files(self) -> list[Path]:
        return sorted(path for pattern in self.patterns for path in CORE.glob(pattern))


AREAS = {
    "ledger": Area(("protocol/ledger.py",), f"{TESTS}/protocol/"),
    "scheduler": Area(("runtime/scheduler.py", "runtime/lateness.py"), f"{TESTS}/runtime/"),
    "certificate": Area(("certificate/*.py",), f"{TESTS}/certificate/"),
    "papers": Area(("methods/papers/*.py",), f"{TESTS}/methods/"),
    "other-methods": Area(
        ("methods/*.py", "methods/driver/*.py", "methods/tuned/*.py", "methods/baselines/*.py"), f"{TESTS}/methods/"
    ),
}
