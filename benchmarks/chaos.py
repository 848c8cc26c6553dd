"""Kills, restarts and pauses real servers, hubs and sites at random; every run must end at the fault-free answer."""

import argparse
import json
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import starfed
from benchmarks.chaos_at_hub import SCENARIOS as AT_HUB
from starfed_core.display.page import csv_text

NAMES = ["a", "b", "c"]
_RUN_SECONDS = 900
# Agents ignore some requests, which stretches a run of a few dozen rounds enough for faults to land inside it.
_SCENARIOS = {
    "rgem": ("[model]\nl2 = 1e-3\n", 0.6),
    "rapdual": ('partition = "columns"\nid = "id"\nlabels = "labels.csv"\n[model]\nl2 = 0.01\nl1 = 0.01\n', 0.85),
    "rgem, paper steps": ('[model]\nl2 = 0.003\nintercept = false\n[method]\nsteps = "paper"\n', 0.1),
    "rgem, no matrices": ('[model]\nl1 = 0.01\n[method]\ncurvature = "none"\n', 0.4),
}


def write_job(folder: Path, scenario: str, seed: int) -> None:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, 6)) + 0.5 * rng.standard_normal((300, 1))
    y = (X @ rng.standard_normal(6) + 2 * rng.standard_normal(300) > 0) * 1.0
    table, header = np.column_stack([X, y, np.arange(300)]), [*"uvwxyz", "label", "id"]
    if scenario == "rapdual":
        parts = {name: (slice(None), [2 * at, 2 * at + 1, 7]) for at, name in enumerate(NAMES)}
        parts["labels"] = (slice(None), [6, 7])
    else:
        parts = {name: (slice(100 * at, 100 * at + 100), list(range(7))) for at, name in enumerate(NAMES)}
    for name, (rows, columns) in parts.items():
        (folder / f"{name}.csv").write_text(csv_text([header[at] for at in columns], table[rows][:, columns].tolist()))
    files, network = json.dumps([f"{name}.csv" for name in NAMES]), f"timeout = 0.1\nin_flight = {1 + seed % 2}"
    (folder / "job.toml").write_text(
        f'[network]\n{network}\n[data]\nfiles = {files}\nlabel = "label"\n{_SCENARIOS[scenario][0]}'
    )


class Cluster:
    def __init__(self, folder: Path, flaky: float) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._address = f"127.0.0.1:{probe.getsockname()[1]}"
        self._folder, self._flaky = folder, flaky
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        for name in ["server", *NAMES]:
            self.start(name)

    def start(self, name: str) -> None:
        arguments = ["server", "job.toml", "--listen", self._address, "--out", "out"]
        if name != "server":
            arguments = ["agent", "--server", self._address, "--name", name, "--data", f"{name}.csv", "--release"]
            arguments += ["--state", f"state-{name}", "--flaky", str(self._flaky)]
        with (self._folder / f"{name}.log").open("ab") as log:
            command = [sys.executable, "-m", "starfed", *arguments]
            self.processes[name] = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)

    def is_over(self) -> bool:
        return self.processes["server"].poll() is not None or (self._folder / "out" / "result.json").exists()

    def is_training(self) -> bool:
        return (self._folder / "out" / "checkpoint").exists()

    def strike(self, rng: random.Random) -> str:
        kinds = ["kill the server", "kill an agent", "kill an agent and erase its state", "pause an agent"]
        kind = rng.choice(kinds)
        name = "server" if kind == kinds[0] else rng.choice(NAMES)
        process = self.processes[name]
        if kind == kinds[3]:
            process.send_signal(signal.SIGSTOP)
            time.sleep(rng.uniform(0.2, 1.0))
            process.send_signal(signal.SIGCONT)
            return kind
        process.kill()
        process.wait()
        if kind == kinds[2]:
            shutil.rmtree(self._folder / f"state-{name}", ignore_errors=True)
        self.start(name)
        return kind

    def stop(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()


def one_run(folder: Path, scenario: str, seed: int, most_faults: int) -> list[str]:
    write_job(folder, scenario, seed)
    expected, rng, faults = starfed.simulate(folder / "job.toml").model, random.Random(seed), list[str]()
    cluster, deadline = Cluster(folder, _SCENARIOS[scenario][1]), time.monotonic() + _RUN_SECONDS
    try:
        while not cluster.is_over() and time.monotonic() < deadline:
            time.sleep(rng.uniform(0.1, 2.5) if faults else 0.1)
            if len(faults) < most_faults and cluster.is_training() and not cluster.is_over():
                faults.append(cluster.strike(rng))
        code = cluster.processes["server"].wait(60)
    finally:
        cluster.stop()
    logs = "".join(path.read_text() for path in folder.glob("*.log"))
    if code or "Traceback" in logs or expected is None:
        sys.exit(f"{scenario}, seed {seed}: the server ended with status {code}\n{logs}")
    model = json.loads((folder / "out" / "model.json").read_text())
    apart = [model["coefficients"][term] - value for term, value in expected["coefficients"].items()]
    error = max(map(abs, [*apart, model["intercept"] - expected["intercept"]]))
    if model["status"] != "converged" or error > 1e-5:
        sys.exit(f"{scenario}, seed {seed}: {model['status']}, and {error:.1e} from the fault-free answer")
    print(f"{scenario}: certified, {error:.0e} from the fault-free answer, after {len(faults)} faults", flush=True)
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenario", action="append", choices=[*_SCENARIOS, *AT_HUB], help="by default, all in turn")
    options, faults, runs = parser.parse_args(), list[str](), 0
    scenarios, most_faults = options.scenario or [*_SCENARIOS, *AT_HUB], min(options.faults // 2, 25)
    while len(faults) < options.faults and runs < options.faults:
        with tempfile.TemporaryDirectory() as folder:
            scenario, seed = scenarios[runs % len(scenarios)], 1000 * options.seed + runs
            if scenario in AT_HUB:
                faults += AT_HUB[scenario](Path(folder), seed, most_faults).play(f"{scenario}, seed {seed}")
            else:
                faults += one_run(Path(folder), scenario, seed, most_faults)
        runs += 1
    print(f"{len(faults)} faults over {runs} runs: {dict(Counter(faults))}")


if __name__ == "__main__":
    main()
