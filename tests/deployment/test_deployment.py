"""Separate hosts: the compose files' own commands, and a bad network."""

import graphlib
import json
import re
import sys
import tempfile
import time
from pathlib import Path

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
STANDING = yaml.safe_load((ROOT / "docker-compose.hub.yml").read_text())["services"]
SITES = [name for name, service in STANDING.items() if service["command"][0] == "site"]


def test_each_agent_mounts_only_its_own_volume_and_nothing_long_lived_is_root():
    assert len(AGENTS) >= 4 and sum("--flaky" in SERVICES[name]["command"] for name in AGENTS) == 1
    assert all(SERVICES[name]["volumes"] == [f"{name}:/site:ro"] for name in AGENTS)
    assert all("user" not in SERVICES[name] for name in [*AGENTS, "server"])
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert "\nUSER 10001\n" in dockerfile and 'ENTRYPOINT ["starfed"]' in dockerfile
    assert all(mount.split(":")[1] in dockerfile.split() for mount in SERVICES["prepare"]["volumes"])


def test_no_late_agent_and_no_proxy_can_hang_the_compose_file():
    assert all("--patience" in SERVICES[name]["command"] for name in AGENTS)
    assert "--linger" in SERVICES["server"]["command"]
    for services, host in ((SERVICES, "server"), (STANDING, "hub")):
        assert all(each["environment"] == {"no_proxy": host, "NO_PROXY": host} for each in services.values())


def test_the_hub_is_published_on_loopback_alone_and_each_site_mounts_only_its_own_volume():
    assert [port for each in STANDING.values() for port in each.get("ports", [])] == ["127.0.0.1:7461:7461"]
    assert len(SITES) == 4 and all(STANDING[name]["volumes"] == [f"{name}:/site"] for name in SITES)
    assert [name for name, each in STANDING.items() if "user" in each] == ["results"]
    assert [name for name, each in STANDING.items() if "profiles" in each] == ["results", "analyst"]
    owned = (ROOT / "Dockerfile").read_text().split()
    assert all(mount.split(":")[1] in owned for name in ("prepare", "hub") for mount in STANDING[name]["volumes"])


def test_preparing_a_study_again_keeps_what_is_there_unless_its_bundles_no_longer_fit(tmp_path):
    def prepared(host="hub"):
        assert cli("demo", "--cluster-for", host, "--standing", "--out", tmp_path).code == 0
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def authorities(files):
        return {content for path, content in files.items() if path.name == "ca.pem"}

    first = prepared()
    for path in (tmp_path / "north" / "site.toml", tmp_path / "east" / "data.csv"):
        path.write_bytes(first[path] + b"\n")
        first[path] += b"\n"
    assert prepared() == first and (tmp_path / "analyst" / "tls" / "key.pem").stat().st_mode & 0o077 == 0
    (tmp_path / "west" / "tls" / "key.pem").unlink()
    renewed = [authorities(files) for files in (first, prepared(), prepared("elsewhere"))]
    assert [len(each) for each in renewed] == [1, 1, 1] and len(set.union(*renewed)) == 3
    assert cli("demo", "--standing", "--out", tmp_path).code == 2


def mounted(service, folder):
    """The service's command with its volumes' paths moved under `folder`."""
    root = Path(tempfile.mkdtemp(dir=folder))
    for mount in service["volumes"]:
        source, target = mount.split(":")[:2]
        (folder / source).mkdir(exist_ok=True)
        (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        (root / target[1:]).symlink_to(folder / source)
    command = [root / word[1:] if word.startswith("/") else word for word in service["command"]]
    return [*service.get("entrypoint", [sys.executable, "-m", "starfed"]), *command]


def pooled_demo():
    X, benign = load_breast_cancer(return_X_y=True)
    return pytest.approx(reference.logistic(X[:, [0, 1, 4, 6, 8]], 1 - benign), abs=1e-4)


@pytest.mark.slow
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
    assert flat(json.loads((tmp_path / "results" / "model.json").read_text())) == pooled_demo()
    assert len(list(tmp_path.glob("*/tls/key.pem"))) == len(AGENTS) + 1 and not list(tmp_path.glob("**/authority"))


@pytest.mark.slow
def test_the_standing_services_fit_the_analysts_job_once_it_is_approved(tmp_path, processes):
    def start(name):
        return processes.start(*network.inside(name), *mounted(STANDING[name], tmp_path))

    north = tmp_path / "north" / "site.toml"
    assert cli(*mounted(STANDING["prepare"], tmp_path)[3:]).code == 0
    with hosts(tmp_path, ["hub", *SITES, "analyst"]) as network:
        standing = [start(name) for name in ["hub", *SITES]]
        standing[0].wait_for("listening")
        analyst = start("analyst")
        waiting = wait_until(lambda: re.search(r"Job (\S+) from the analyst", cli("review", north).out))
        assert cli("review", north, "--approve", waiting[1]).code == 0
        analyst.finish()
        for process in standing:
            process.terminate()
        for process in standing:
            process.finish()
    assert flat(json.loads((tmp_path / "hub-results" / "model.json").read_text())) == pooled_demo()
    assert list((tmp_path / "jobs").rglob("model.json")) and not list(tmp_path.glob("*/authority"))
    assert all((tmp_path / name / "state" / "audit.log").exists() for name in SITES)


@pytest.mark.slow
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
