"""No stranger joins, and a bad certificate is explained."""

import asyncio
import datetime
import shutil
import ssl
import stat
import urllib.request
from dataclasses import replace

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

from processes import free_address, over_grpc
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.service.client import Client
from starfed_core.base.errors import InputError
from starfed_proto import PROTOCOL, SERVICE, codec
from starfed_proto.channel import choose_security, fetch_status, open_channel
from starfed_proto.endpoint import Address, Bundle
from starfed_server.authority import Authority
from starfed_server.monitoring import serve_metrics
from study import patients
from support import cli, make_data, sources, write_job

SITES = sources(*make_data(), 2)
LOOPBACK = Address("127.0.0.1", 1)


@pytest.fixture
def certs(tmp_path, monkeypatch):
    monkeypatch.setattr("starfed_agent.service.dialling._FIRST_PAUSE", 0.001)
    for folder in ("ours", "theirs"):
        assert cli("certs", tmp_path / folder, "--host", "127.0.0.1", "--agent", "s000", "--agent", "s001").code == 0
    return tmp_path / "ours", tmp_path / "theirs"


def run_with(ours, attempts=None, finish=True):
    """Start a server, let `attempts` try its address, then let the real agents finish."""

    async def script(address):
        if attempts:
            await attempts(address)
        clients = [Client(name, SITES[name], address, Bundle.read(ours / name)) for name in SITES]
        await asyncio.gather(*(client.serve_async() for client in clients))

    job = LocalJob.load({"data": {"label": "label"}}).job
    outputs = over_grpc(job, SITES, ours.parent / "out", script=script, bundle=Bundle.read(ours / "server"))
    assert outputs.result.status == "converged"


async def refused(address, folder, says, name="s000"):
    with pytest.raises(InputError, match=says):
        await Client(name, SITES[name], address, folder and Bundle.read(folder)).serve_async()


async def refused_by_server(address, bundle, says, name):
    """Without the client's own checks."""
    async with open_channel(address, bundle) as link:
        call = link.stream_stream(f"/{SERVICE}/Join")(iter([codec.encode_hello(codec.Hello(PROTOCOL, name, "x"))]))
        with pytest.raises(grpc.RpcError, match=says):
            await call.read()


def test_keys_are_private_and_an_agent_can_be_added_later(certs):
    ours, _ = certs
    before = {path: path.read_bytes() for path in ours.glob("*/*")}
    assert cli("certs", ours, "--agent", "late").code == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    assert (ours / "late" / "ca.pem").read_bytes() == before[ours / "server" / "ca.pem"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in ours.glob("*/key.pem")} == {0o600}


def test_strangers_are_refused_with_the_cause(certs):
    ours, theirs = certs

    async def attempts(address):
        await refused(address, None, "takes TLS only")
        await refused(address, theirs / "s000", "server's certificate is from a foreign authority")
        shutil.copy(ours / "s000" / "ca.pem", theirs / "s000")
        await refused(address, theirs / "s000", "rejects this certificate.*foreign authority")
        await refused(replace(address, host="localhost"), ours / "s000", "not for the host name 'localhost'")
        await refused(address, ours / "s001", "for the name 's001', not 's000'")
        await refused_by_server(address, Bundle.read(ours / "s001"), "for the name 's001', not 's000'", "s000")
        await refused_by_server(address, Bundle.read(Authority(ours, days=-1).issue_agent("old")), "UNAVAILABLE", "old")
        with pytest.raises(InputError, match="TLS only"):
            await fetch_status(address, None)
        assert (await fetch_status(address, Bundle.read(ours / "server")))["connected"] == []

    run_with(ours, attempts)


def test_an_expired_certificate_is_named(certs):
    ours, _ = certs
    Authority(ours, days=-1).issue_server(["127.0.0.1"])
    with pytest.raises(InputError, match="expired on"):
        choose_security(LOOPBACK, ours / "server", False)

    async def script(address):
        await Client("s000", SITES["s000"], address, Bundle.read(ours / "s000")).serve_async()

    with pytest.raises(InputError, match="server's certificate has expired"):
        over_grpc(LocalJob.load({}).job, SITES, ours / "out", script=script, bundle=Bundle.read(ours / "server"))


def test_a_site_keeps_its_key_by_sending_a_request(certs, tmp_path):
    ours, site = certs[0], tmp_path / "site"
    shutil.rmtree(ours / "s000")
    assert cli("certs", site, "--request", "s000").code == 0
    assert "not a valid request" in cli("certs", ours, "--agent", "s001", "--sign", site / "s000" / "request.pem").err
    assert cli("certs", ours, "--agent", "s000", "--sign", site / "s000" / "request.pem").code == 0
    assert not (ours / "s000" / "key.pem").exists()
    shutil.copy(site / "s000" / "key.pem", ours / "s000")
    run_with(ours)


def test_a_sites_own_authority_vouches_for_that_site_alone(certs):
    ours, theirs = certs
    assert cli("certs", ours, "--agent", "s000", "--trust", theirs / "authority" / "cert.pem").code == 0
    for name in SITES:
        shutil.copy(ours / "server" / "ca.pem", theirs / name)
    shutil.copytree(theirs / "s000", ours / "s000", dirs_exist_ok=True)
    run_with(ours, lambda address: refused(address, theirs / "s001", "may not vouch for 's001'", "s001"))


def test_another_certificate_of_a_sites_own_authority_gets_no_status_and_is_no_analyst(make_study, tmp_path):
    study, theirs = make_study({"east": patients(150)}), Authority(tmp_path / "theirs")
    holders = [theirs.issue_agent("east"), theirs.issue_agent("printer"), theirs.issue_agent("ana", for_analyst=True)]
    assert cli("certs", tmp_path / "certs", "--agent", "east", "--trust", holders[0] / "ca.pem").code == 0
    study.start("hub")
    with study.analyst() as hub:
        assert hub.jobs() == []
    for holder in holders:
        shutil.copy(tmp_path / "certs" / "server" / "ca.pem", holder)
        status, jobs = (cli(command, "--server", study.address, "--tls", holder) for command in ("status", "jobs"))
        assert status.code == 0 if holder.name == "east" else "vouches for that site alone" in status.err
        assert jobs.code == 2 and "needs an analyst's certificate" in jobs.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_tools_write_them_work_at_both_ends(certs, encoding):
    ours, theirs = certs
    Authority(ours).trust("elsewhere", theirs / "authority" / "cert.pem")
    for path in ours.rglob("*.pem"):
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert cli("certs", ours, "--agent", "late").code == 0
    choose_security(LOOPBACK, ours / "server", False, as_server=True)
    choose_security(LOOPBACK, ours / "s000", False)
    run_with(ours, lambda address: refused(replace(address, host="localhost"), ours / "s000", "not for the host name"))


def reissue(ours, name, subject, *extensions):
    """As an institution's own authority might."""
    key = serialization.load_pem_private_key((ours / "authority" / "key.pem").read_bytes(), None)
    old, day = x509.load_pem_x509_certificate((ours / name / "cert.pem").read_bytes()), datetime.timedelta(1)
    start, subject = old.not_valid_before_utc, x509.Name.from_rfc4514_string(subject)
    builder = x509.CertificateBuilder(old.issuer, subject, old.public_key(), 7, start, start + day)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    (ours / name / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))


def test_a_certificate_for_the_other_role_says_which_use_it_lacks(certs, tmp_path):
    ours, job = certs[0], write_job(tmp_path, {"network": {"agents": ["s000"]}})
    reissue(ours, "s000", "CN=s000", x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]))
    agent = cli("agent", "--server", free_address(), "--name", "s000", "--data", job, "--tls", ours / "s000")
    assert agent.code == 2 and "may not be used by a client" in agent.err and "clientAuth" in agent.err
    server = cli("server", job, "--listen", free_address(), "--out", tmp_path / "out", "--tls", ours / "s001")
    assert server.code == 2 and "may not be used by a server" in server.err and "serverAuth" in server.err


def test_a_name_may_be_among_the_alternative_names_only(certs):
    ours, _ = certs
    for name, subject in (("s000", "O=Hospital"), ("s001", "")):
        reissue(ours, name, subject, x509.SubjectAlternativeName([x509.DNSName(name)]))
    says = "for the name 's001', not 's000'"
    run_with(ours, lambda address: refused_by_server(address, Bundle.read(ours / "s001"), says, "s000"))


def test_metrics_need_a_certificate_too(certs):
    ours, _ = certs
    status = dict.fromkeys(["rounds", "signals", "bytes_up", "bytes_down", "objective", "gap"], 1)
    status |= {"connected": [], "awaited": [], "rounds_by_agent": {}}
    context, where = ssl.create_default_context(cafile=ours / "server" / "ca.pem"), free_address()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    with serve_metrics(Address.parse(where, ""), Bundle.read(ours / "server"), lambda: status):
        with pytest.raises(OSError):
            opener.open(f"https://{where}/metrics", timeout=10)
        context.load_cert_chain(ours / "s000" / "cert.pem", ours / "s000" / "key.pem")
        assert b"starfed_rounds_total 1.0" in opener.open(f"https://{where}/metrics", timeout=10).read()


def test_plain_text_is_refused_off_loopback_before_any_socket_opens(tmp_path):
    job = write_job(tmp_path, {"network": {"agents": ["a"]}})
    for command in (
        ["server", job, "--listen", "0.0.0.0:7461"],
        ["server", job, "--metrics", "0.0.0.0:9461"],
        ["agent", "--server", "consortium.invalid:7461", "--name", "a", "--data", job],
    ):
        finished = cli(*command)
        assert finished.code == 2 and "--insecure" in finished.err


@pytest.mark.parametrize("name", ["../up", "server", "a/b", ".hidden", ""])
def test_a_name_cannot_steer_where_a_bundle_is_written(tmp_path, name):
    assert cli("certs", tmp_path / "certs", "--agent", name).code == 2
    assert not list(tmp_path.iterdir())
