"""Provisions and starts FLARE as it is deployed, with a server and a process at each site, and submits one job."""

import json
from pathlib import Path

from benchmarks.peers.link import LOOPBACK
from benchmarks.peers.plan import Averaging, Dropout, Newton, Plan
from benchmarks.peers.trial import Outcome, Trial, free_port

POLL_SECONDS = 0.05
_ADMIN, _COMPONENTS, _COMMANDS = (
    "admin@example.org",
    "benchmarks.peers.flare.components",
    "benchmarks.peers.flare.commands",
)
_INLINE_ARRAYS = {"np_download_chunk_size": 0}  # by default each array is fetched in further messages
_TIMEOUTS = ("task_check_timeout", "get_task_timeout", "submit_task_result_timeout")
_CHECK_SECONDS = 0.005  # how often the server looks whether a round is complete


def _write(path: Path, document: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))


def _provision(trial: Trial) -> Path:
    """The folder of the start-up kits. Sites talk plain TCP, each through its own link."""
    ports = {"fed_learn_port": trial.server_port, "admin_port": free_port()}
    members: list[dict[str, object]] = [
        {"name": "server", "type": "server", "default_host": LOOPBACK, **ports},
        {"name": _ADMIN, "type": "admin", "role": "project_admin"},
    ]
    for name, link in trial.links.items():
        members.append({"name": name, "type": "client", "connect_to": {"host": LOOPBACK, "port": link.port}})
    builders = [
        {"path": "nvflare.lighter.impl.workspace.WorkspaceBuilder"},
        {"path": "nvflare.lighter.impl.static_file.StaticFileBuilder", "args": {"scheme": "tcp"}},
        {"path": "nvflare.lighter.impl.cert.CertBuilder"},
        {"path": "nvflare.lighter.impl.signature.SignatureBuilder"},
    ]
    project = {"api_version": 3, "name": "peers", "connection_security": "clear", "builders": builders}
    _write(trial.folder / "project.yml", project | {"participants": [each | {"org": "peers"} for each in members]})
    trial.prepare("provision", "nvflare", "provision", "-p", "project.yml", "-w", "kits")

    kits = trial.folder / "kits" / "peers" / "prod_00"
    for name in ["server", *trial.links]:
        text = (kits / name / "local" / "resources.json.default").read_text()
        resources = json.loads(text.replace("/tmp/nvflare", str(trial.folder / "storage")))
        resources["class_allow_list"].append("benchmarks.peers.flare.")
        if name == "server":
            resources["components"].append({"id": "ready", "path": "benchmarks.peers.flare.readiness.Announcer"})
        _write(kits / name / "local" / "resources.json", resources)
    return kits


def _write_job(plan: Plan, poll: float) -> Path:
    job, folder = plan.folder / "job", str(plan.folder)
    _write(job / "meta.json", {"name": "logistic", "min_clients": plan.least_sites, "deploy_map": {"app": ["@ALL"]}})
    kind = "AveragingWorkflow" if isinstance(plan.method, Averaging) else "NewtonWorkflow"
    workflow = {"id": "fit", "path": f"{_COMPONENTS}.{kind}", "args": {"folder": folder, "poll": _CHECK_SECONDS}}
    server = {"format_version": 2, "server": {"task_request_interval": poll}, "workflows": [workflow]}
    _write(job / "app" / "config" / "config_fed_server.json", server | _INLINE_ARRAYS)
    executor = {"tasks": ["train"], "executor": {"path": f"{_COMPONENTS}.SiteExecutor", "args": {"folder": folder}}}
    client = {"format_version": 2, "default_task_fetch_interval": poll, "executors": [executor]}
    if plan.dropout is Dropout.BRIEF:  # by default a site waits five seconds or more before it tries again
        client |= {"task_check_interval": 0.1} | dict.fromkeys(_TIMEOUTS, plan.patience)
    _write(job / "app" / "config" / "config_fed_client.json", client | _INLINE_ARRAYS)
    return job


def run(trial: Trial, method: Averaging | Newton, poll: float) -> Outcome:
    plan = trial.prepare_peer(method)
    trial.variables["FL_LOG_LEVEL"] = "ERROR"
    kits, job = _provision(trial), _write_job(plan, poll)
    settings = ["--set", "secure_train=true", "org=peers", "config_folder=config"]
    server = "nvflare.private.fed.app.server.server_train"
    trial.launch("server", "python", "-m", server, "-m", kits / "server", "-s", "fed_server.json", *settings)
    for name in trial.links:
        site = ["-m", kits / name, "-s", "fed_client.json", *settings, f"uid={name}"]
        trial.launch(name, "python", "-m", _COMMANDS, "site", *site)
    trial.wait_until(trial.have_any_joined)
    trial.launch("submit", "python", "-m", _COMMANDS, "submit", _ADMIN, kits / _ADMIN, job, len(plan.sites))
    return trial.peer_outcome(plan)
