"""One run of one contender: its processes, its sites' links, and what is measured."""

import contextlib
import math
import os
import socket
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.peers.link import LOOPBACK, Link
from benchmarks.peers.logistic import Floats
from benchmarks.peers.plan import ACCURACY, OUTAGE_SECONDS, REPLIES_BEFORE_DROPOUT, Averaging, Dropout, Newton, Plan
from benchmarks.peers.problems import Problem

_MOST_SECONDS = 900
ROUGH_ACCURACY = 0.1


class TrialError(Exception):
    pass


@dataclass(frozen=True)
class Outcome:
    rounds: int
    rough_rounds: int | None  # after which the model stayed within ROUGH_ACCURACY
    coefficients: Floats
    start_bytes: int
    fit_bytes: int
    start_seconds: float
    fit_seconds: float


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


class Trial:
    def __init__(self, folder: Path, problem: Problem, dropout: Dropout, patience: int, environment: Path) -> None:
        self.folder, self.problem, self.dropout, self.patience = folder, problem, dropout, patience
        self.programs, self.server_port = environment / "bin", free_port()
        self.links: dict[str, Link] = {}
        # None of the caller's variables: they could name a proxy, or change a peer's settings.
        self.variables = {
            "PATH": f"{self.programs}{os.pathsep}{os.defpath}",
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "OMP_NUM_THREADS": "1",
            "GRPC_VERBOSITY": "NONE",
        }
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._launched_at = math.inf

    def lay_links(self, is_lost_reply: Callable[[bytes], bool]) -> None:
        *steady, last = self.problem.sites
        self.links = {name: Link(self.server_port) for name in steady}
        outage = OUTAGE_SECONDS if self.dropout is Dropout.BRIEF else math.inf
        self.links[last] = Link(self.server_port, None if self.dropout is Dropout.NONE else is_lost_reply, outage)

    def prepare_peer(self, method: Averaging | Newton) -> Plan:
        problem, target = self.problem, self.problem.answer(self.dropout)
        plan = Plan(self.folder, list(problem.sites), self.dropout, self.patience, method, target, problem.to_raw)
        plan.save()
        for name, rows in problem.standardised.items():
            np.save(self.folder / f"{name}.npy", np.column_stack([rows.design, rows.labels]))
        self.lay_links(lambda _: len(plan.times_asked(plan.sites[-1])) > REPLIES_BEFORE_DROPOUT)
        return plan

    def _spawn(self, name: str, program: str, *arguments: object) -> subprocess.Popen[bytes]:
        command = [str(self.programs / program), *map(str, arguments)]
        with (self.folder / f"{name}.log").open("ab") as log:
            self._processes[name] = subprocess.Popen(
                command, cwd=self.folder, env=self.variables, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        return self._processes[name]

    def prepare(self, name: str, program: str, *arguments: object) -> None:
        """Run a step that is done once for a consortium, and so is off the clock."""
        process = self._spawn(name, program, *arguments)
        self.wait_until(lambda: process.poll() == 0)

    def launch(self, name: str, program: str, *arguments: object) -> None:
        self._launched_at = min(self._launched_at, time.time())
        self._spawn(name, program, *arguments)

    def wait_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _MOST_SECONDS
        while not condition():
            for name, process in self._processes.items():
                if process.poll() and not condition():
                    last_words = (self.folder / f"{name}.log").read_text()[-2000:]
                    raise TrialError(f"{name} ended with status {process.returncode}:\n{last_words}")
            if time.monotonic() > deadline:
                raise TrialError(f"no answer in {_MOST_SECONDS} seconds")
            time.sleep(0.05)

    def have_any_joined(self) -> bool:
        return any(link.joined_at for link in self.links.values())

    def outcome(
        self, rounds: int, rough_rounds: int | None, coefficients: Floats, first_asked: list[float], end: float
    ) -> Outcome:
        """The fit's bytes count from the first site's first request, and its seconds from the last site's."""
        if self.dropout is not Dropout.NONE and not any(link.was_cut for link in self.links.values()):
            raise TrialError("the fit ended before the site dropped out")
        total = sum(link.bytes_between(0, end) for link in self.links.values())
        fit = sum(link.bytes_between(min(first_asked), end) for link in self.links.values())
        ready = max(first_asked)
        return Outcome(rounds, rough_rounds, coefficients, total - fit, fit, ready - self._launched_at, end - ready)

    def peer_outcome(self, plan: Plan) -> Outcome:
        self.wait_until(plan.is_over)
        rounds = plan.rounds()
        distances = [plan.target.distance(each.coefficients) for each in rounds]
        if not rounds or not distances[-1] <= ACCURACY:
            raise TrialError(f"the fit ended short of the accuracy, after {len(rounds)} rounds")
        rough = 1 + max((at for at, distance in enumerate(distances, 1) if distance > ROUGH_ACCURACY), default=0)
        first_asked = [plan.times_asked(name)[0] for name in plan.sites]
        return self.outcome(len(rounds), rough, rounds[-1].coefficients, first_asked, rounds[-1].time)

    def close(self) -> None:
        """End all descendants: the peers start further processes, some in sessions of their own."""
        while descendants := psutil.Process().children(recursive=True):
            for each in descendants:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
            for process in self._processes.values():
                process.wait()
            psutil.wait_procs(descendants, timeout=1)
        for link in self.links.values():
            link.close()
