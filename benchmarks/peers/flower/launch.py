"""Starts Flower, in either of its two runtimes."""

import json
import shutil
from pathlib import Path

from benchmarks.peers.link import LOOPBACK
from benchmarks.peers.plan import Averaging, Newton
from benchmarks.peers.trial import Outcome, Trial, free_port

_VARIABLES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "FLWR_LOG_LEVEL": "ERROR",
    "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.5",
}
_PROJECT = """\
[project]
name = "logistic"
version = "1.0.0"

[tool.flwr.app]
publisher = "starfed"

[tool.flwr.app.components]
serverapp = "app:server"
clientapp = "app:client"

[tool.flwr.app.config]
folder = {folder}
"""
_CONNECTION = """\
[superlink]
default = "here"

[superlink.here]
address = "{address}"
insecure = true
"""


def run_streams(trial: Trial, method: Averaging | Newton) -> Outcome:
    plan, module = trial.prepare_peer(method), "benchmarks.peers.flower.streams"
    trial.variables |= _VARIABLES
    trial.launch("server", "python", "-m", module, trial.folder, f"{LOOPBACK}:{trial.server_port}")
    for name, link in trial.links.items():
        trial.launch(name, "python", "-m", module, trial.folder, f"{LOOPBACK}:{link.port}", name)
    return trial.peer_outcome(plan)


def run_superlink(trial: Trial, method: Averaging | Newton) -> Outcome:
    plan, app, home = trial.prepare_peer(method), trial.folder / "app", trial.folder / "flower"
    trial.variables |= _VARIABLES | {"FLWR_HOME": str(home)}
    app.mkdir()
    (app / "pyproject.toml").write_text(_PROJECT.format(folder=json.dumps(str(trial.folder))))
    shutil.copy(Path(__file__).with_name("superlink.py"), app / "app.py")
    home.mkdir()
    (home / "config.toml").write_text(_CONNECTION.format(address=f"{LOOPBACK}:{trial.server_port}"))

    plain = ["--insecure", "--host", LOOPBACK, "--port"]
    trial.launch("server", "flower-superlink", *plain, trial.server_port)
    for name, link in trial.links.items():
        where = ["--superlink", f"{LOOPBACK}:{link.port}", "--node-config", f'name="{name}"']
        trial.launch(name, "flower-supernode", *plain, free_port(), *where)
    trial.wait_until(trial.have_any_joined)
    trial.launch("submit", "flwr", "run", app, "here")
    return trial.peer_outcome(plan)
