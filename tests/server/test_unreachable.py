"""A site that cannot connect says why and keeps saying so. Only the mock proxy ever hears of hub.invalid."""

import logging
import os
import shutil
import socket
from urllib.parse import quote

import pytest

import starfed
from processes import free_address, wait_until
from relays import MockProxy
from starfed_agent.service import dialling
from starfed_agent.service.client import Client
from starfed_core.base.errors import InputError
from starfed_proto import analyst, channel
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.proxies import routes_to
from starfed_server.authority import Authority
from study import patients
from support import cli, make_data, sources

FAR = Address("hub.invalid", 7461)
JOB = {"data": {"formula": "y ~ age"}}


@pytest.fixture(autouse=True)
def no_name_leaves(monkeypatch):
    """Python's resolver knows no name, and gRPC's is never given one."""
    resolve, dial, nowhere = socket.getaddrinfo, channel._open, Address.parse(free_address(), "")

    def loopback_only(host, *more, **options):
        if host != "127.0.0.1":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return resolve(host, *more, **options)

    def dial_nearby(flavour, address, bundle, proxy, *more):
        return dial(flavour, address if proxy or address.is_loopback else nowhere, bundle, proxy, *more)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    monkeypatch.setattr(channel, "_open", dial_nearby)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name, seconds in (("_FIRST_PAUSE", 0.01), ("_LONGEST_PAUSE", 0.04), ("_REMINDER_SECONDS", 0.02)):
        monkeypatch.setattr(dialling, name, seconds)


@pytest.fixture
def said(monkeypatch):
    lines = []
    monkeypatch.setattr(dialling.log, "isEnabledFor", lambda level: level >= logging.INFO)
    monkeypatch.setattr(dialling.log, "handle", lambda record: lines.append(record.getMessage()))
    return lines


def keeps_saying(said, cause):
    wait_until(lambda: sum(cause in line for line in said) >= 4, 20)


@pytest.fixture
def study(make_study, tmp_path):
    study = make_study({"east": patients(150)})
    Authority(tmp_path / "certs").issue_server(["127.0.0.1", FAR.host])
    return study.start("hub")


def lone_agent(server, patience, bundle=None):
    return Client("s000", sources(*make_data(), 1)["s000"], server, bundle, patience=patience)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "password"), [("https_proxy", "sesame"), ("HTTPS_PROXY", "sesame"), ("https_proxy", "sesame@/:#%")]
)
def test_a_site_outlasts_each_refusal_of_a_proxy(study, said, monkeypatch, capfd, variable, password):
    with MockProxy(Address.parse(study.address, ""), login="someone:else") as proxy:
        monkeypatch.setenv(variable, f"http://east:{quote(password, safe='')}@{proxy.address}")
        study.configure("east", server=str(FAR), approve="rules")
        study.start("east")
        keeps_saying(said, f"the proxy {proxy.address} answers 407: it wants a user name and password")
        proxy.status, proxy.login = 403, f"east:{password}"
        keeps_saying(said, "answers 403: its rules forbid")
        proxy.status = 502
        keeps_saying(said, "answers 502: it cannot reach the server; check the host name")
        proxy.status = 200
        wait_until(lambda: any(line.startswith("joined") for line in said), 20)
        with analyst_at(study, FAR) as hub:
            assert hub.run(JOB).converged
    assert set(proxy.asked) == {str(FAR)}
    assert "sesame" not in "".join([*said, *capfd.readouterr(), repr(routes_to(FAR))])


def analyst_at(study, server):
    return starfed.Hub(str(server), tls=study.folder / "certs" / "ana")


def test_certificates_are_diagnosed_through_the_proxy(study, monkeypatch, tmp_path):
    stranger = Authority(tmp_path / "theirs").issue_agent("s000")
    shutil.copy(tmp_path / "certs" / "east" / "ca.pem", stranger)
    ours = Authority(tmp_path / "certs").issue_agent("s000")
    with MockProxy(Address.parse(study.address, "")) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", str(proxy.address))
        with pytest.raises(InputError, match="rejects this certificate"):
            lone_agent(FAR, 20, Bundle.read(stranger)).serve()
        with pytest.raises(InputError, match=r"not for the host name 'other\.invalid'"):
            lone_agent(Address("other.invalid", 7461), 20, Bundle.read(ours)).serve()
        with analyst_at(study, "other.invalid:7461") as hub, pytest.raises(InputError, match="not for the host name"):
            hub.jobs()


def test_whoever_gives_up_names_the_proxys_answer_though_the_direct_way_was_tried_too(monkeypatch):
    monkeypatch.setattr(analyst, "_PATIENCE_SECONDS", 0.05)
    with MockProxy(None, 403) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"http://{proxy.address}")
        assert all("answers 403" in lone_agent(FAR, patience).serve().reason for patience in (0, 0.02, 0.05, 0.1))
        for command in ("status", "jobs"):
            finished = cli(command, "--server", FAR, "--insecure")
            assert finished.code == 2 and "answers 403" in finished.err


@pytest.mark.parametrize(
    ("exceptions", "is_direct"),
    [
        *((each, True) for each in ("hub.invalid", "a, .INVALID", "*.invalid", "*", "hub.invalid:7461")),
        *((each, False) for each in ("", "b.invalid", "hub.invalid:80", "10.0.0.0/8")),
    ],
)
def test_no_proxy(monkeypatch, exceptions, is_direct):
    monkeypatch.setenv("HTTPS_PROXY", "127.0.0.1:9")
    monkeypatch.setenv("NO_PROXY", exceptions)
    assert (routes_to(FAR)[0] is None) == is_direct


@pytest.mark.parametrize("password", ["123/sesame", "ses#ame", "ses@me", "[sesame"])
def test_a_password_that_is_not_escaped_is_never_taken_for_the_proxys_address(monkeypatch, password):
    monkeypatch.setenv("https_proxy", f"http://east:{password}@127.0.0.1:9/")
    proxy = routes_to(FAR)[0]
    assert (str(proxy), proxy.credentials) == ("127.0.0.1:9", f"east:{password}")


@pytest.mark.parametrize("is_named", [False, True])
def test_a_closed_port_and_an_unknown_name_read_differently(make_study, said, is_named):
    study = make_study({"east": patients(150)})
    study.configure("east", server=str(FAR) if is_named else study.address)
    study.start("east")
    refused = "refused, so nothing listens on that port; 127.0.0.1 is this machine or container only"
    keeps_saying(said, "the name 'hub.invalid' was not found" if is_named else refused)
    assert len({line for line in said if line.startswith("waiting for the server at")}) == 1


@pytest.mark.parametrize("cause", ["rejects this certificate", "may not vouch for 'east'"])
def test_a_site_picks_up_a_renewed_certificate(make_study, said, tmp_path, cause):
    study, ours = make_study({"east": patients(150)}), Authority(tmp_path / "certs")
    stranger = Authority(tmp_path / "theirs").issue_agent("east")
    if "vouch" in cause:
        ours.trust("west", stranger / "ca.pem")
    for name in ("cert.pem", "key.pem"):
        shutil.copy(stranger / name, tmp_path / "certs" / "east")
    study.start()
    keeps_saying(said, cause)
    ours.issue_agent("east")
    wait_until(lambda: any(line.startswith("joined") for line in said), 20)
    with study.analyst() as hub:
        assert hub.run(JOB).converged


def test_a_site_that_starts_with_an_expired_certificate_keeps_saying_so_until_it_is_renewed(study, said):
    Authority(study.folder / "certs", days=-1).issue_agent("east")
    study.start("east")
    keeps_saying(said, "cert.pem expired on")
    Authority(study.folder / "certs").issue_agent("east")
    with study.analyst() as hub:
        assert hub.run(JOB).converged
    assert all("expired on" in line for line in said if line.startswith("waiting for the server"))


def test_waiting_for_a_renewal_hides_no_other_fault_of_a_bundle(tmp_path):
    ours = Authority(tmp_path, days=-1)
    shutil.copy(ours.issue_agent("west") / "key.pem", east := ours.issue_agent("east"))
    with pytest.raises(InputError, match="does not belong"):
        channel.choose_security(FAR, east, False, waits_for_renewal=True)
