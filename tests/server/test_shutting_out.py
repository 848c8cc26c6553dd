"""A site that was taken off the hub, and an analyst who was revoked, get nothing."""

import functools
import ssl
import urllib.error
import urllib.request

import pytest

from hubs import ENDLESS, JOB, at, state_of
from processes import free_address, wait_until
from starfed import InputError
from starfed_proto.endpoint import Address
from starfed_server.authority import Authority
from starfed_server.hub import HubServer
from study import patients
from support import cli, write_job


@pytest.fixture
def study(make_study, monkeypatch):
    monkeypatch.setattr("starfed_server.hub._CHORE_SECONDS", 0.05)
    study = make_study({"east": patients(150), "north": patients(150, seed=1)})
    study.metrics = Address.parse(free_address(), "")
    monkeypatch.setattr("study.HubServer", functools.partial(HubServer, metrics=study.metrics))
    return study


def scrape(study, holder):
    context, bundle = ssl.create_default_context(cafile=study.folder / "certs/server/ca.pem"), study.folder / "certs"
    context.load_cert_chain(bundle / holder / "cert.pem", bundle / holder / "key.pem")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(f"https://{study.metrics}/metrics", timeout=10) as page:
            return b"starfed_rounds_total" in page.read()
    except urllib.error.HTTPError as error:
        with error:
            assert error.code == 403
        return False


def revoke(study, *more):
    return cli("revoke", study.folder / "hub", "--analyst", "ana", *more)


@pytest.mark.parametrize("is_from_a_release", [False, True])
def test_a_site_that_was_taken_off_gets_no_status_and_no_metrics(study, is_from_a_release):
    Authority(study.folder / "certs").issue_agent("prometheus")
    with study.start("hub").analyst() as hub:
        assert cli("status", *study.flags("north")).code == 0 and scrape(study, "north")
        if is_from_a_release:
            hub.submit(JOB)
            (study.folder / "hub" / "sites").unlink(missing_ok=True)
    study.stop("hub")
    study.names.remove("north")
    study.start("hub")
    refused = cli("status", *study.flags("north"))
    assert refused.code == 2 and "not among" in refused.err and "east" not in refused.err + refused.out
    assert all(cli("status", *study.flags(holder)).code == 0 for holder in ("east", "server", "ana"))
    assert not scrape(study, "north") and all(scrape(study, each) for each in ("prometheus", "east", "server", "ana"))


def test_a_revoked_analyst_gets_nothing_until_it_is_undone_and_their_open_jobs_are_cancelled(study, tmp_path):
    with study.start("hub", "east").analyst() as hub, study.analyst("bo") as other:
        hub.result(ended := hub.submit(JOB | at("east")))
        running, waiting, others = hub.submit(ENDLESS | at("east")), hub.submit(JOB), other.submit(JOB | at("east"))
        wait_until(lambda: state_of(hub, running) == "running")
        assert revoke(study).code == 0
        with pytest.raises(InputError, match="revoked the analyst 'ana'"):
            hub.result(running)
        assert other.result(others).converged
        study.stop("hub")
        study.start("hub")
        job = write_job(tmp_path, JOB)
        for command in (["submit", job], ["describe", job], ["jobs"], ["fetch", ended], ["cancel", ended], ["status"]):
            refused = cli(*command, *study.flags())
            assert refused.code == 2 and "revoked" in refused.err
        assert not scrape(study, "ana") and scrape(study, "bo")
        assert revoke(study, "--undo").code == 0
        assert [state_of(hub, id) for id in (ended, running, waiting)] == ["converged", "cancelled", "cancelled"]


def test_the_job_of_an_analyst_revoked_while_the_hub_was_stopped_never_runs(study):
    with study.start("hub").analyst() as hub, study.analyst("bo") as other:
        id = hub.submit(JOB)
        study.stop("hub")
        assert revoke(study).code == 0
        study.start()
        assert other.run(JOB).converged
    assert not any(each.get("job") == id for each in study.audit("east"))


def test_a_damaged_list_of_the_revoked_lets_no_analyst_in_and_cancels_nothing(study):
    with study.start("hub").analyst("bo") as other:
        id = other.submit(JOB)
        (study.folder / "hub" / "revoked").write_text("ana")
        with pytest.raises(InputError, match="revoked analysts cannot be read"):
            other.jobs()
        assert "revoked is damaged" in revoke(study).err
        (study.folder / "hub" / "revoked").unlink()
        assert state_of(other, id) == "waiting for sites"


def test_revoke_explains_a_wrong_folder_or_name(study):
    assert "not a hub's folder" in revoke(study).err and not (study.folder / "hub").exists()
    study.start("hub")
    wait_until((study.folder / "hub" / "jobs").exists)
    assert "is not revoked" in revoke(study, "--undo").err
    assert "no job from 'ana'" in revoke(study).err
