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
    "certificate": Area(
        ("solvers/certificate/*.py", "maths/gap_bounds.py", "protocol/operations/blocks/check.py"),
        f"{TESTS}/certificate/",
    ),
    "papers": Area(("solvers/papers/*.py",), f"{TESTS}/solvers/"),
    "other-methods": Area(
        ("solvers/*.py", "solvers/driver/*.py", "solvers/tuned/*.py", "solvers/baselines/*.py"), f"{TESTS}/solvers/"
    ),
}
