"""Separate hosts: the compose file's own commands, and a bad network."""

import graphlib
import json
import sys
import time

import numpy as np
import pytest
import yaml
from sklearn.datasets import load_breast_cancer

import reference
from namespaces import hosts
from processes import wait_until
from support import ROOT, cli, flat, frame_of, make_data, write_job, write_sites

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
AGENTS = [name for name, service in SERVICES.items() if service["command"][0] == "agent"]


def test_each_agent_mounts_only_its_own_volume_and_nothing_long_lived_is_root():
    assert len(AGENTS) >= 4 and sum("--flaky" in SERVICES[name]["command"] for name in AGENTS) == 1
    assert all(SERVICES[name]["volumes"] == [f"{name}:/site:ro"] for name in AGENTS)
    assert all("user" not in SERVICES[name] for name in [*AGENTS, "server"])
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert "\nUSER 10001\n" in dockerfile and 'ENTRYPOINT ["starfed"]' in dockerfile
    assert all(mount.split(":")[1] in dockerfile.split() for mount in SERVICES["prepare"]["volumes"])


def mounted(service, folder):
    """The service's command with its volumes' paths moved under `folder`."""
    root = folder / "mounts" / str(id(service))
    for mount in service["volumes"]:
        source, target = mount.split(":")[:2]
        (folder / source).mkdir(exist_ok=True)
        (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        (root / target[1:]).symlink_to(folder / source)
    command = [root / word[1:] if word.startswith("/") else word for word in service["command"]]
    return [*service.get("entrypoint", [sys.executable, "-m", "starfed"]), *command]


def test_the_compose_services_train_and_exit_cleanly_each_on_its_own_host(tmp_path, processes):
    started = {}
    order = graphlib.TopologicalSorter({name: service.get("depends_on", {}) for name, service in SERVICES.items()})
    with hosts(tmp_path, SERVICES) as network:
        for name in order.static_order():
            for other, dependency in SERVICES[name].get("depends_on", {}).items():
                if dependency["condition"] == "service_completed_successfully":
                    started[other].finish()
            started[name] = processes.start(*network.inside(name), *mounted(SERVICES[name], tmp_path))
        for process in started.values():
            process.finish()
    X, benign = load_breast_cancer(return_X_y=True)
    model = json.loads((tmp_path / "results" / "model.json").read_text())
    assert flat(model) == pytest.approx(reference.logistic(X[:, [0, 1, 4, 6, 8]], 1 - benign), abs=1e-4)
    assert len(list(tmp_path.glob("*/tls/key.pem"))) == len(AGENTS) + 1 and not list(tmp_path.glob("**/authority"))


def test_mutual_tls_through_packet_loss_and_a_partition_that_heals(tmp_path, processes):
    X, y = make_data()
    write_sites(tmp_path, frame_of(X, y), 2)
    network_table = {"agents": ["a", "b"], "timeout": 1.0}
    model = {"l2": 0.05, "intercept": False}
    write_job(
        tmp_path, {"data": {"label": "y"}, "model": model, "method": {"steps": "paper"}, "network": network_table}
    )
    assert cli("certs", tmp_path / "certs", "--host", "hub", "--agent", "a", "--agent", "b").code == 0
    with hosts(tmp_path, ["hub", "a", "b"]) as network:
        for name in network.addresses:
            network.drop(name, 5)
        server = processes.server("0.0.0.0:7461", "--tls", tmp_path / "certs" / "server", prefix=network.inside("hub"))
        agents = [
            processes.agent("hub:7461", n, "--tls", tmp_path / "certs" / n, prefix=network.inside(n)) for n in "ab"
        ]
        wait_until(lambda: "sent a gradient" in agents[1].log)
        network.drop("b", 100)
        time.sleep(5)
        assert server.poll() is None
        network.drop("b", 5)
        for process in [server, *agents]:
            process.finish()
        assert network.dropped("hub") > 0
    assert flat(processes.output("model.json")) == pytest.approx(reference.logistic(X, y, **model), abs=1e-5)
    assert np.ptp(processes.output("result.json")["agents"]["b"]["outages"]) > 4
