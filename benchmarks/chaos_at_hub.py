"""The chaos run's scenarios at a hub: sites that are seldom there, that leave, that freeze, or that answer by files.

In each, the default and the relay run side by side, and must end at the answer of statsmodels on the pooled rows.
"""

import random
import signal
import sys
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import starfed
from benchmarks.consortium import Carrier, Consortium
from benchmarks.trips import NAMES, distance, has_ended, sites_of

_RUN_SECONDS, _JOINING_SECONDS = 900, 120


class Scenario(ABC):
    by_files: ClassVar[tuple[str, ...]] = ()
    left_out: ClassVar[tuple[str, ...]] = ()
    network: ClassVar[dict[str, Any]] = {}

    def __init__(self, folder: Path, seed: int, most_faults: int) -> None:
        (self.frames, self.formula), self.rng, self.faults = sites_of(seed), random.Random(seed), list[str]()
        self.consortium, self._most_faults = Consortium(folder, self.frames, self.by_files), most_faults

    def prepare(self, hub: starfed.Hub) -> None:
        """Before the jobs are submitted."""
        return

    @abstractmethod
    def step(self, hub: starfed.Hub) -> None:
        """Called until the jobs have ended."""

    def draw(self, *faults: str, chance: float = 0.7) -> str:
        """One of them, or none."""
        if len(self.faults) >= self._most_faults or self.rng.random() > chance:
            return ""
        self.faults.append(self.rng.choice(faults))
        return self.faults[-1]

    def wait_for_sites(self, joinings: int) -> None:
        deadline = time.monotonic() + _JOINING_SECONDS
        while self.consortium.log.count("joined the server") < joinings:
            assert time.monotonic() < deadline, self.consortium.log
            time.sleep(0.05)

    def play(self, title: str) -> list[str]:
        deadline = time.monotonic() + _RUN_SECONDS
        with self.consortium.running() as hub:
            self.prepare(hub)
            job = {"data": {"formula": self.formula}, "network": self.network}
            ids = [hub.submit(job | {"method": method}) for method in ({}, {"name": "relay"})]
            while not all(has_ended(hub, id) for id in ids):
                if time.monotonic() > deadline:
                    sys.exit(f"{title}: no end after {_RUN_SECONDS} s: {hub.jobs()}\n{self.consortium.log}")
                self.step(hub)
            results = list(map(hub.result, ids))
        kept = [frame for name, frame in self.frames.items() if name not in self.left_out]
        error, statuses = max(distance(each, self.formula, kept) for each in results), {each.status for each in results}
        audits = [
            self.consortium.command("audit", f"{name}.toml").wait() for name in NAMES if name not in self.left_out
        ]
        is_right = statuses == {"partial" if self.left_out else "converged"} and error < 1e-3
        if not is_right or any(audits) or "Traceback" in self.consortium.log:
            sys.exit(f"{title}: {statuses}, and {error:.1e} standard errors off\n{self.consortium.log}")
        print(f"{title}: certified, {error:.0e} standard errors off, after {len(self.faults)} faults", flush=True)
        return self.faults


class InWindows(Scenario):
    """No two sites are ever there together."""

    def prepare(self, hub: starfed.Hub) -> None:
        for name in NAMES:
            self.consortium.kill(name)

    def step(self, hub: starfed.Hub) -> None:
        for name in self.rng.sample(NAMES, len(NAMES)):
            joined = self.consortium.log.count("joined the server")
            self.consortium.restart(name)
            self.wait_for_sites(joined + 1)
            time.sleep(self.rng.uniform(0.5, 3))
            self.consortium.kill(name)
        if self.draw("kill the hub", chance=0.3):
            self.consortium.restart("hub")


class OneLeaves(Scenario):
    left_out, network = ("west",), {"min_agents": 3, "patience": 90.0}

    def prepare(self, hub: starfed.Hub) -> None:
        self.consortium.kill("south")  # so that the jobs cannot end before west has gone

    def step(self, hub: starfed.Hub) -> None:
        if "west" in self.consortium.processes:
            if all((each["progress"] or {}).get("rounds_by_agent", {}).get("west") for each in hub.jobs()):
                self.consortium.kill("west")
                self.faults.append("a site leaves for good")
                self.consortium.restart("south")
        elif fault := self.draw("kill a site", "kill the hub", chance=0.005):
            self.consortium.restart("hub" if fault == "kill the hub" else self.rng.choice(NAMES[:3]))
        time.sleep(0.3)


class PassingFaults(Scenario):
    """One site's fault overlaps the next one's, and a job for the other sites must not wait for either."""

    _hurt, _fault = "", ""

    def prepare(self, hub: starfed.Hub) -> None:
        self.wait_for_sites(len(NAMES))
        self.step(hub)

    def step(self, hub: starfed.Hub) -> None:
        before, fault = (self._hurt, self._fault), self.draw("freeze a site", "take a site's file away", chance=1)
        self._hurt, self._fault = self.rng.choice([name for name in NAMES if name != self._hurt]), fault
        self._switch(self._hurt, fault, is_on=True)
        self._switch(*before, is_on=False)
        others = {"agents": [name for name in NAMES if name != self._hurt]}
        assert hub.run({"data": {"formula": self.formula}, "network": others}).converged

    def _switch(self, name: str, fault: str, is_on: bool) -> None:
        paths = [self.consortium.folder / f"{name}.{ending}" for ending in ("csv", "away")]
        if fault == "freeze a site":
            self.consortium.processes[name].send_signal(signal.SIGSTOP if is_on else signal.SIGCONT)
        elif fault:
            paths[not is_on].rename(paths[is_on])


class ByFiles(Scenario):
    by_files = ("east",)

    def prepare(self, hub: starfed.Hub) -> None:
        self._carrier, self._old = Carrier(self.consortium, "east"), dict[Path, bytes]()

    def step(self, hub: starfed.Hub) -> None:
        time.sleep(0.5)
        if (request := self._carrier.fetch(again=True)) is None:
            return
        self._mishandle(request)
        answering = self._carrier.answer()
        if self.draw("kill `starfed answer`", chance=0.15):
            time.sleep(self.rng.uniform(0.3, 1.5))
            answering.kill()
        answering.wait()
        for reply in self._carrier.bring_back():
            self._mishandle(reply)
        if self.draw("kill the hub", chance=0.3):
            time.sleep(self.rng.uniform(0, 0.4))
            self.consortium.restart("hub")

    def _mishandle(self, path: Path) -> None:
        try:
            self._old[path] = content = path.read_bytes()
        except FileNotFoundError:  # the hub has found it late
            return
        place = self.rng.randrange(len(content) - 10)
        match self.draw("lose a file", "cut a file", "change a byte", "repeat a file", "bring an old file", chance=0.4):
            case "lose a file":
                path.unlink(missing_ok=True)
            case "cut a file":
                path.write_bytes(content[:place])
            case "change a byte":
                path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
            case "repeat a file":
                path.with_name(f"copy {len(self.faults)}").write_bytes(content)
            case "bring an old file":  # of either end
                path.with_name(f"old {len(self.faults)}").write_bytes(self.rng.choice(list(self._old.values())))


SCENARIOS: dict[str, type[Scenario]] = {
    "files": ByFiles,
    "windows": InWindows,
    "passing faults": PassingFaults,
    "a site leaves": OneLeaves,
}
