"""A site that answers by files, beside connected ones."""

import base64
import hashlib
import json
import re
import shutil

import pytest
import statsmodels.formula.api as smf
from cryptography import x509
from cryptography.hazmat.primitives import hashes, hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

import benchmarks.trips
from hubs import JOB, listed, state_of
from processes import run_script, wait_until
from starfed import InputError
from starfed_proto.endpoint import Bundle
from starfed_proto.exchange.envelopes import Envelope
from starfed_proto.exchange.letters import ToHub
from study import patients
from support import cli, flat, make_data, write_columns
from trips import Carrier

FRAME = patients(400)
SITES = {"east": FRAME[:130], "north": FRAME[130:]}
POOLED = smf.logit(JOB["data"]["formula"], FRAME).fit(disp=0, tol=1e-12).params.to_numpy()


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr("starfed_server.exchange.mailbox._LOOK_SECONDS", 0.02)
    monkeypatch.setattr("starfed_server.exchange.post._COPYING_SECONDS", 0.05)


@pytest.fixture
def study(make_study):
    return make_study(SITES, by_files=["east"])


@pytest.fixture
def said(monkeypatch):
    """What the hub logs of its folder."""
    lines = []

    class Log:
        def info(self, text, *values):
            lines.append(text % values)

        warning = error = info

    monkeypatch.setattr("starfed_server.exchange.post.log", Log())
    return lambda text: wait_until(lambda: any(text in line for line in lines), 20)


def is_pooled(result):
    return result.converged and flat(result.model) == pytest.approx(POOLED, rel=1e-5)


def rounds(hub, id):
    return (listed(hub, id)["progress"] or {}).get("rounds_by_agent", {}).get("east", 0)


def test_approval_costs_no_trip_and_nothing_leaves_before_it(study):
    carrier = Carrier(study, approve="ask")
    with study.start().analyst() as hub:
        id = hub.submit(JOB | {"network": {"timeout": 0.05}})
        first = carrier.fetch()
        assert "waits for `starfed review" in carrier.answer().out and not carrier.releases()
        assert "answers" not in carrier.copy()
        carrier.bring_back()
        wait_until(lambda: state_of(hub, id) == "awaiting approval")
        study.approve(id, ["east"])
        assert "is answered" in carrier.answer().out and [*carrier.at_hub.glob("to-*")] == [carrier.at_hub / first.name]
        carrier.trips = 0
        carrier.bring_back()
        result = carrier.until_ended(hub, id)
        assert is_pooled(result) and carrier.trips == result.details["agents"]["east"]["rounds"] == len(
            carrier.releases()
        )
        carrier.fetch()
    assert "nothing to carry" in carrier.answer().out and study.audit("east")[-1]["event"] == "ended"
    assert cli("audit", study.site_file("east")).code == 0 and not list((study.folder / "hub").rglob("journal"))


def test_the_steward_can_read_the_very_bytes_that_the_hub_decrypts_and_the_carrier_cannot(study):
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        hub.submit(JOB)
        files = [carrier.fetch().read_text()]
    shown = carrier.answer().out
    envelope = json.loads(content := carrier.reply().read_bytes())
    key = serialization.load_pem_private_key((study.folder / "certs" / "server" / "key.pem").read_bytes(), None)
    heading = json.dumps(
        [envelope[name] for name in ("kind", "format", "writer", "site", "number", "certificate", "reader")]
    )
    suite = hpke.Suite(hpke.KEM.P256, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
    plain = suite.decrypt(base64.b64decode(envelope["content"]), key, hashlib.sha256(f"{heading}\n".encode()).digest())
    (copy,) = (study.state("east") / "sent").iterdir()
    assert plain == copy.read_bytes() and str(copy) in shown
    (answer,) = json.loads(plain)["answers"]
    assert answer["figures"]["document"]["rows"] == 130 and answer["holds"]
    assert not any(b"dose" in each for each in (content, base64.b64decode(json.loads(files[0])["content"])))
    logged = study.audit("east")[-1]
    assert (logged["event"], logged["digest"]) == ("file", hashlib.sha256(content).hexdigest())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rgem", pytest.param("relay", marks=pytest.mark.slow)])
def test_a_hub_that_restarts_at_every_trip_costs_none(study, method):
    carrier, job = Carrier(study), JOB | {"method": {"name": method}}

    def restart():
        study.stop("hub")
        study.start("hub")

    with study.start().analyst() as hub:
        id = hub.submit(job)
        carrier.fetch()
        restart()
        carrier.answer()
        carrier.bring_back()
        result = carrier.until_ended(hub, id, restart)
    assert is_pooled(result) and carrier.trips == result.details["agents"]["east"]["rounds"]
    assert [each["operation"] for each in carrier.releases()].count(carrier.releases()[0]["operation"]) == 1


@pytest.mark.parametrize("harm", ["cut short", "of another course"])
@pytest.mark.slow
def test_a_journal_that_is_harmed_costs_at_most_trips(study, harm, monkeypatch):
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        id = hub.submit(JOB)
        for _ in range(2):
            carrier.trip()
        wait_until(carrier.waiting)
        study.stop("hub")
        journal = study.folder / "hub" / "jobs" / id / "journal"
        if harm == "cut short":
            journal.write_bytes(journal.read_bytes()[:-2000])
        else:
            monkeypatch.setattr("starfed_server.journal._digest", lambda sent: "other requests")
        study.start("hub")
        assert is_pooled(carrier.until_ended(hub, id))


def test_a_lost_repeated_late_or_damaged_file_does_no_harm_and_is_named(study, said):
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        id = hub.submit(JOB)
        (carrier.at_hub / carrier.fetch().name).unlink()  # lost at the hub, which writes it again
        old_request = (request := carrier.fetch()).read_bytes()
        assert "is late" in (done := carrier.answer()).err and "is answered" in done.out
        old_reply = carrier.reply().read_bytes()
        assert "nothing new leaves" in (again := carrier.answer().out) and "unchanged" in again
        carrier.reply().unlink()  # lost on the way
        assert carrier.answer().code == 0 and len(carrier.releases()) == 1
        carrier.bring_back()
        wait_until(lambda: rounds(hub, id) == 1)
        shutil.copyfile(carrier.reply(), carrier.at_hub / "Copy of reply.txt")
        said("Copy of reply.txt repeats a file")

        whole = (newer := carrier.fetch()).read_bytes()
        middle = whole.index(b'"content"') + 100
        for harmed in (b"", whole[:middle], whole[:middle] + b"AAAA" + whole[middle + 4 :], b"[" * 10**5, b"\xff" * 99):
            request.unlink(missing_ok=True)
            newer.write_bytes(harmed)
            assert (done := carrier.answer()).code == 2 and f"{newer.name} is passed over: it " in done.err
        newer.write_bytes(whole.replace(b"\n", b"\r\n").decode().encode("utf-16"))  # as Windows may save it
        request.write_bytes(old_request)
        (carrier.at_site / "Thumbs.db").write_bytes(b"\0" * 100)
        assert f"{request.name} is late" in (done := carrier.answer()).err and "is answered" in done.out

        (carrier.at_hub / carrier.reply().name).write_bytes(carrier.reply().read_bytes()[:-200])
        said("is passed over: it is damaged or cut short")
        assert "cannot be used" in listed(hub, id)["detail"] and rounds(hub, id) == 1
        carrier.bring_back()
        wait_until(lambda: rounds(hub, id) == 2)
        (carrier.at_hub / "old.starfed").write_bytes(old_reply)
        said("old.starfed is late")
        result = carrier.until_ended(hub, id)
    assert is_pooled(result) and result.details["agents"]["east"]["rounds"] == len(carrier.releases())


def test_a_foreign_file_is_passed_over_at_both_ends(study, said, tmp_path):
    carrier, other = Carrier(study), tmp_path / "other"
    assert cli("certs", other, "--host", "127.0.0.1", "--agent", "east").code == 0

    def resealed(path, writer, holder, reader, **changes):
        own = Envelope.read(path.read_bytes())
        letter = ToHub.model_construct(site=changes.get("site", own.site), number=own.number + 10**9)
        certificate = x509.load_pem_x509_certificate(Bundle.read(reader).certificate)
        return Envelope.sealed(writer, letter, Bundle.read(holder), certificate).as_file()

    certs = study.folder / "certs"
    with study.start().analyst() as hub:
        id, request = hub.submit(JOB), carrier.fetch()
        whole = request.read_bytes()
        for holder, site, cause in [
            (other / "server", "east", "from another authority"),
            (certs / "north", "east", "is not a server's"),
            (certs / "ana", "east", "is not a server's"),
            (certs / "server", "north", "for the site 'north'"),
        ]:
            request.write_bytes(whole)
            request.write_bytes(resealed(request, "hub", holder, certs / "east", site=site))
            assert (done := carrier.answer()).code == 2 and cause in done.err
        request.write_bytes(whole)
        assert carrier.answer().code == 0
        for holder, reader, cause in [
            (other / "east", certs / "server", "foreign authority"),
            (certs / "north", certs / "server", "is for the name 'north'"),
            (certs / "east", other / "server", "encrypted for another hub"),
        ]:
            (carrier.at_hub / "x.starfed").write_bytes(resealed(carrier.reply(), "site", holder, reader))
            said(cause)
        carrier.bring_back()
        assert is_pooled(carrier.until_ended(hub, id))


def with_key(study, key):
    """As a site that makes its own key has it signed."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "east")])
    digest = None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    request = x509.CertificateSigningRequestBuilder(name).sign(key, digest)
    (path := study.folder / "request.pem").write_bytes(request.public_bytes(pem := serialization.Encoding.PEM))
    assert cli("certs", study.folder / "certs", "--agent", "east", "--sign", path).code == 0
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (study.folder / "certs" / "east" / "key.pem").write_bytes(private)


@pytest.mark.slow
def test_a_hub_learns_of_a_certificate_that_it_lacks_and_of_a_new_key(study):
    carrier = Carrier(study)
    (study.folder / "certs" / "server" / "site-east.pem").unlink()
    with study.start().analyst() as hub:
        id = hub.submit(JOB)
        assert not json.loads(carrier.fetch().read_text())["content"]
        assert "lacks this site's present certificate" in carrier.answer().out
        carrier.bring_back()
        carrier.trip()
        carrier.fetch()
        with_key(study, rsa.generate_private_key(65537, 2048))
        assert "lacks this site's present certificate" in carrier.answer().out
        carrier.bring_back()
        result = carrier.until_ended(hub, id)
    assert is_pooled(result) and carrier.trips == result.details["agents"]["east"]["rounds"] + 2


@pytest.mark.slow
def test_a_refusal_and_a_passing_fault_travel_by_file(study):
    carrier = Carrier(study, rules={"min_rows": 100})
    with study.start().analyst() as hub:
        id = hub.submit({"data": {"formula": "y ~ age", "where": "sex == 'f'"}})
        carrier.trip()
        with pytest.raises(InputError, match=r"site 'east': .*min_rows"):
            hub.result(id)
        carrier.fetch()
        id = hub.submit(JOB)
        carrier.fetch()
        (study.folder / "east.csv").rename(aside := study.folder / "aside")
        assert (done := carrier.answer()).code == 3 and "cannot be answered now" in done.out
        carrier.bring_back()
        wait_until(lambda: "data file cannot be opened" in listed(hub, id)["detail"])
        aside.rename(study.folder / "east.csv")
        carrier.answer()
        carrier.bring_back()
        assert is_pooled(carrier.until_ended(hub, id))


@pytest.mark.slow
def test_a_folder_that_is_away_at_the_hub_makes_a_job_wait_and_is_logged_once(study, monkeypatch):
    carrier, errors = Carrier(study), []
    monkeypatch.setattr("starfed_server.exchange.mailbox.log.error", lambda *parts: errors.append(parts))
    carrier.at_hub.write_text("not a folder")
    with study.start().analyst() as hub:
        id = hub.submit(JOB)
        wait_until(lambda: listed(hub, id)["detail"] == "'east' (the hub cannot use its folder)")
        carrier.at_hub.unlink()
        assert is_pooled(carrier.until_ended(hub, id)) and len(errors) == 1


def test_a_job_that_is_rejected_later_does_not_repeat_its_answer(study):
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        id = hub.submit(JOB)
        carrier.fetch()
    carrier.answer()
    assert cli("review", study.site_file("east"), "--reject", id).code == 0
    assert "is refused" in carrier.answer().out and "answers" not in carrier.copy()


def test_what_cannot_work_by_files_is_refused_at_once(study, tmp_path):
    (tmp_path / "columns").mkdir()
    by_columns = {"data": write_columns(tmp_path / "columns", *make_data(), 2)}
    with study.start("hub").analyst() as hub:
        for job, cause in [(JOB | {"privacy": {"secure_sums": True}}, "secure sums"), (by_columns, "by columns")]:
            with pytest.raises(InputError, match=f"{cause}.*'east'"):
                hub.submit(job)
    hub = ["hub", tmp_path / "h", "--site", "east", "--site", "west"]
    tls = ["--tls", study.folder / "certs" / "server"]
    for more, cause in [
        (["--exchange", "east=a"], "needs --tls"),
        ([*tls, "--exchange", "east"], "NAME=FOLDER"),
        ([*tls, "--exchange", "eas=a"], "did you mean 'east'"),
        ([*tls, "--exchange", "east=a", "--exchange", "west=./a"], "each folder one site"),
    ]:
        assert (done := cli(*hub, *more)).code == 2 and cause in done.err
    for command, name, cause in [("site", "east", "run `starfed answer`"), ("answer", "north", "add exchange =")]:
        assert (done := cli(command, study.site_file(name))).code == 2 and cause in done.err
    with_key(study, ed25519.Ed25519PrivateKey.generate())
    assert "cannot encrypt files" in cli("answer", study.site_file("east")).err
    study.configure("east", {"secure_sums": True})
    assert "takes no secure sums" in cli("check", study.site_file("east")).err


@pytest.mark.slow
def test_real_processes_keep_to_six_trips_and_to_three_with_the_relay():
    log = run_script(benchmarks.trips, "--problems", 1, "--seconds-a-trip", 0.2)
    default, relay = map(float, re.findall(r"a median of (\S+) trips", log))
    assert default <= 6 and relay <= 3
