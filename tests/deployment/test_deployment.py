"""Separate hosts: the compose files' own commands, and a bad network."""

import itertools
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
from starfed.demo.data import FEATURES
from starfed.demo.fits import RAPDUAL, RGEM
from starfed.demo.folders import prepare_local
from support import ROOT, cli, converged, flat, frame_of, make_data, write_job, write_sites

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
AGENTS = [name for name, service in SERVICES.items() if service["command"][0] == "agent"]
SERVERS = [name for name, service in SERVICES.items() if service["command"][0] == "server"]
STANDING = yaml.safe_load((ROOT / "docker-compose.hub.yml").read_text())["services"]
SITES = [name for name, service in STANDING.items() if service["command"][0] == "site"]


def option(service, flag):
    command = SERVICES[service]["command"]
    return command[command.index(flag) + 1]


def test_each_agent_mounts_only_its_own_volume_and_nothing_long_lived_is_root():
    assert len(AGENTS) >= 4 and "--flaky" in SERVICES["west"]["command"]
    assert all(SERVICES[name]["volumes"] == [f"{option(name, '--name')}:/site:ro"] for name in AGENTS)
    assert [name for name, each in SERVICES.items() if "user" in each] == ["results"]
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert "\nUSER 10001\n" in dockerfile and 'ENTRYPOINT ["starfed"]' in dockerfile
    assert all(mount.split(":")[1] in dockerfile.split() for mount in SERVICES["prepare"]["volumes"])


def test_the_servers_take_turns_under_one_name_and_the_table_comes_last():
    steps = ["prepare", "results", *SERVERS, "table"]
    for before, after in itertools.pairwise(steps):
        assert SERVICES[after]["depends_on"] == {before: {"condition": "service_completed_successfully"}}
    assert all(SERVICES[name]["networks"]["default"]["aliases"] == ["server"] for name in SERVERS[1:])
    for name in AGENTS:
        (server,) = SERVICES[name]["depends_on"]
        assert option(name, "--server") == option(server, "--listen").replace("0.0.0.0", "server")


def test_no_late_agent_and_no_proxy_can_hang_the_compose_file():
    assert all("--patience" in SERVICES[name]["command"] for name in AGENTS)
    assert all("--linger" in SERVICES[name]["command"] for name in SERVERS)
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
        (folder / source).mkdir(parents=True, exist_ok=True)
        (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
        (root / target[1:]).symlink_to(folder / source)
    command = [root / word[1:] if word.startswith("/") else word for word in service["command"]]
    return [*service.get("entrypoint", [sys.executable, "-m", "starfed"]), *command]


def pooled_demo():
    X, benign = load_breast_cancer(return_X_y=True)
    return pytest.approx(reference.logistic(X[:, [0, 1, 8]] * [1, 1, 100], 1 - benign), abs=1e-4)


@pytest.fixture
def short_fits(monkeypatch):
    """Real agents go only part of the way, and the simulator takes the same jobs to their end."""
    for fit in (RGEM, RAPDUAL):
        monkeypatch.setitem(fit.method, "tolerance", 0.1)


def check_table(text, results):
    """The last three lines, against the files of the three fits."""
    names = ["Newton's method in waves", "RGEM with the paper's steps", "RapDual with the paper's steps"]
    first = json.loads((results / "model.json").read_text())
    for line, name, fit in zip(text.splitlines()[-3:], names, ("", "rgem", "rapdual"), strict=True):
        result, model = (json.loads((results / fit / file).read_text()) for file in ("result.json", "model.json"))
        costs = [result["rounds"], result["signals"], result["visits"], result["bytes_up"] + result["bytes_down"]]
        apart = [model["coefficients"][term] - first["coefficients"][term] for term in FEATURES]
        difference = np.abs([*apart, model["intercept"] - first["intercept"]]).max()
        shown = [name, "columns" if fit == "rapdual" else "rows", *(f"{cost:,}" for cost in costs)]
        assert re.split("  +", line) == shown + [f"{difference:.1e}"] * bool(fit)
        assert fit != "rgem" or result["signals"] > result["rounds"]


def test_the_demos_odds_ratios_can_be_read(tmp_path):
    prepare_local(tmp_path)
    odds_ratios = np.exp(list(converged(tmp_path / "job.toml").model["coefficients"].values()))
    assert len(odds_ratios) == len(FEATURES) and all(1.2 < ratio < 4 for ratio in odds_ratios)


def test_the_demos_options_keep_to_their_own_jobs(tmp_path):
    assert cli("demo", "--cluster-for", "server", "--out", tmp_path).code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"server", "north", "east", "south", "west"}
    for arguments, says in [
        (["--papers"], "goes with --cluster-for"),
        (["--papers", "--standing", "--cluster-for", "hub"], "does not go with --standing"),
        (["--table", tmp_path], "holds no result"),
    ]:
        finished = cli("demo", "--out", tmp_path, *arguments)
        assert finished.code == 2 and says in finished.err


@pytest.mark.slow
@pytest.mark.usefixtures("short_fits")
def test_the_compose_services_train_and_exit_cleanly_each_on_its_own_host(tmp_path, processes):
    """The three fits run side by side here, to save time. Their ports differ."""
    assert cli(*mounted(SERVICES["prepare"], tmp_path)[3:]).code == 0
    processes.start(*mounted(SERVICES["results"], tmp_path)).finish()
    host_of = dict.fromkeys(SERVERS, "server") | {name: option(name, "--name") for name in AGENTS}
    with hosts(tmp_path, {*host_of.values()}) as network:
        started = [
            processes.start(*network.inside(host), *mounted(SERVICES[name], tmp_path)) for name, host in host_of.items()
        ]
        for process in started:
            process.finish()
    assert flat(json.loads((tmp_path / "results" / "model.json").read_text())) == pooled_demo()
    check_table(cli(*mounted(SERVICES["table"], tmp_path)[3:]).out, tmp_path / "results")
    assert len(list(tmp_path.glob("*/tls/key.pem"))) == len({*host_of.values()})
    assert not list(tmp_path.glob("**/authority"))


@pytest.mark.slow
@pytest.mark.parametrize("fit", [RGEM, RAPDUAL], ids=["rgem", "rapdual"])
def test_the_papers_jobs_reach_the_pooled_answer(tmp_path, fit):
    prepare_local(tmp_path)
    model = converged(tmp_path / fit.job_file).model
    assert np.array([model["intercept"], *map(model["coefficients"].get, FEATURES)]) == pooled_demo()


@pytest.mark.slow
@pytest.mark.usefixtures("short_fits")
def test_the_demo_ends_with_its_table(tmp_path):
    finished = cli("demo", "--out", tmp_path)
    assert finished.code == 0, finished.err
    check_table(finished.out, tmp_path / "results")
    assert flat(json.loads((tmp_path / "results" / "model.json").read_text())) == pooled_demo()
    assert finished.out.endswith(cli("demo", "--table", tmp_path / "results").out)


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
