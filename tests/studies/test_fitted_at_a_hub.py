"""Propensity weights on a hub whose sites keep their default rules."""

import pytest
from propensity import COHORT, PS, WEIGHTED, assert_weighted_answer

from processes import wait_until
from starfed_agent.service.job_at_site import JobAtSite
from starfed_core.base.errors import Outage
from study import three_sites

JOB = {"analyses": {"ps": PS, "weighted": WEIGHTED}}


@pytest.mark.slow
def test_one_approval_is_enough_and_new_data_in_between_starts_the_study_again(make_study, monkeypatch):
    study = make_study(parts := three_sites(COHORT), approve="ask").start()
    hub = study.analyst()
    study.approve(id := hub.submit(JOB | {"privacy": {"secure_sums": True}}))
    assert_weighted_answer(hub.result(id).analyses["weighted"])
    events = [each["event"] for each in study.audit("east")]
    assert events.count("waiting") == events.count("approved") == events.count("fitted") == 1

    answer, changed = JobAtSite.answer, []

    def losing_its_rows(self, request):
        if self.name == "east" and "weighted" in request.bundle and not changed:
            changed.append(parts["east"][20:].to_csv(study.folder / "east.csv", index=False))
            raise Outage("its data file is being written")
        return answer(self, request)

    monkeypatch.setattr(JobAtSite, "answer", losing_its_rows)
    study.approve(id := hub.submit(JOB))
    wait_until(lambda: changed)
    study.approve(id, ["east"])
    assert_weighted_answer(hub.result(id).analyses["weighted"], COHORT[20:])
