"""The code whose mistakes would give a wrong model, a wrong count, or a release without consent."""

from pathlib import Path
from typing import NamedTuple


class Area(NamedTuple):
    patterns: tuple[str, ...]
    own_tests: str
    """Tests whose names start so are tried first."""
    root: Path = Path("core/starfed_core")
    tests: tuple[str, ...] = ("tests/core",)

    def files(self) -> list[Path]:
        return sorted(path for pattern in self.patterns for path in self.root.glob(pattern))


_CERTIFICATE = ("solvers/certificate/*.py", "maths/gap_bounds.py")
_METHODS = ("solvers/*.py", "solvers/driver/*.py", "solvers/tuned/*.py", "solvers/baselines/*.py")
_SCHEDULER = ("scheduler", "exchanges", "presence", "losses", "lateness", "shared_setup")
_CONSENT = (
    "privacy/permit.py",
    "service/job_at_site.py",
    *(f"consent/{name}.py" for name in ("approvals", "decider", "guesses", "history", "records")),
)

AREAS = {
    "ledger": Area(("protocol/ledger.py",), "tests/core/protocol/"),
    "scheduler": Area(tuple(f"runtime/{name}.py" for name in _SCHEDULER), "tests/core/runtime/"),
    "relay": Area(("solvers/relay/*.py", "solvers/certificate/*stale.py"), "tests/relay/", tests=("tests/relay",)),
    "certificate": Area(_CERTIFICATE, "tests/core/certificate/"),
    "papers": Area(("solvers/papers/*.py",), "tests/core/solvers/"),
    "other-methods": Area(_METHODS, "tests/core/solvers/"),
    # These tests use no network, on which a mutant could keep one waiting without using the processor.
    "consent": Area(_CONSENT, "tests/agent/consent/", Path("agent/starfed_agent"), ("tests/agent/consent",)),
}
