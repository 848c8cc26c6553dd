"""A site answers the job that it agreed to, once, whatever a server then asks."""

import pytest

from processes import wait_until
from starfed import InputError
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_core.analyses.registry import analysis_of
from starfed_core.job.tables import Privacy
from starfed_core.protocol.documents import Setup
from study import patients, three_sites
from support import cli

DATA = {"formula": "y ~ age", "bounds": {"age": [30, 85]}, "levels": {"y": [0, 1]}}
AGREED = {"data": DATA, "privacy": {"epsilon": 1.0, "secure_sums": True}}
SITES = ["east", "north", "south"]


def setup_of(tables, kind="fit", roster=SITES):
    return Setup.of(LocalJob.load(tables).job, kind).model_copy(update={"roster": roster})


@pytest.mark.parametrize(
    ("asked", "differs"),
    [
        (setup_of(AGREED).model_copy(update={"privacy": Privacy(secure_sums=True)}), "privacy"),
        (setup_of(AGREED | {"privacy": {"epsilon": 1.0}}), "privacy"),
        (setup_of(AGREED | {"privacy": AGREED["privacy"] | {"epsilon": 50.0}}), "privacy"),
        (setup_of(AGREED | {"privacy": AGREED["privacy"] | {"delta": 1e-3}}), "privacy"),
        (setup_of(AGREED | {"data": DATA | {"where": "age > 84"}}), "where"),
        (setup_of(AGREED | {"data": DATA | {"bounds": {"age": [84, 85]}}}), "bounds"),
        (setup_of(AGREED | {"model": {"l2": 1.0}}), "model"),
        (setup_of(AGREED | {"method": {"seed": 5}}), "seed"),
        (setup_of(AGREED, "describe"), "kind"),
        (setup_of(AGREED, roster=["east", "north", "west"]), "the list of sites"),
        (setup_of(AGREED, roster=[*SITES, "west"]), "the list of sites"),
    ],
)
def test_a_permit_holds_the_server_to_each_part_of_the_job(asked, differs):
    permit = Permit.of(analysis_of(LocalJob.load(AGREED).job), Policy.of_site(), False, SITES)
    permit.check_setup(setup_of(AGREED, roster=SITES[::-1]))
    with pytest.raises(InputError, match=f"another job.*{differs}.? differs"):
        permit.check_setup(asked)


def test_an_exact_jobs_approval_carries_over_and_a_private_jobs_does_not(make_study):
    study = make_study({"east": three_sites(patients())["east"]}, approve="ask").start()

    def events(id):
        return [each["event"] for each in study.audit("east") if each["job"] == id]

    with study.analyst() as hub:
        exact = {"data": {"formula": "y ~ age"}}
        study.approve(id := hub.submit(exact))
        assert hub.result(id).converged and hub.result(again := hub.submit(exact)).converged
        assert "waiting" not in events(again)

        private = {"data": DATA, "privacy": {"epsilon": 1.0}}
        study.approve(id := hub.submit(private))
        assert hub.result(id).status == "private"
        again = hub.submit(private)
        wait_until(lambda: len(events(again)) > 1)
        assert events(again) == ["offered", "waiting"] and again in cli("review", study.site_file("east")).out
