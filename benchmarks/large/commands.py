"""Timing whole commands, from the start of the process to its end."""

import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

STARFED_RUN = [sys.executable, "-m", "starfed", "run", "job.toml", "--out", "out"]
# Each side chooses its own threads, and may cache its compiled modules, as it would for a user.
_UNSET = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONDONTWRITEBYTECODE")


@dataclass(frozen=True)
class Timing:
    seconds: float = math.inf
    cpu_seconds: float = math.inf
    """With those of the processes that it started."""
    output: str = ""

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s (CPU {self.cpu_seconds:.2f} s)"

    def against(self, other: Timing) -> str:
        return f"{self.seconds / other.seconds:.2f} times (CPU {self.cpu_seconds / other.cpu_seconds:.2f})"


def timed(command: list[str], folder: Path) -> Timing:
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    start, cpu_start = time.perf_counter(), _cpu_of_children()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{command[0]} ended with status {done.returncode}:\n{done.stderr}")
    return Timing(time.perf_counter() - start, _cpu_of_children() - cpu_start, done.stdout)


def best_in_turns(commands: Mapping[str, list[str]], folder: Path, repeats: int) -> dict[str, Timing]:
    """They take turns, so that a change in the machine's load meets them alike."""
    best = dict.fromkeys(commands, Timing())
    for _ in range(repeats):
        for name, command in commands.items():
            for checkpoint in folder.glob("out/*"):
                checkpoint.unlink()
            best[name] = min(best[name], timed(command, folder), key=lambda timing: timing.seconds)
    return best


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
