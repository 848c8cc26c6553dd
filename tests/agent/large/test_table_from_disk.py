"""A table at a site with `memory`."""

import pytest
from twin_sites import SMALL, Site, trial

from starfed_agent.privacy.gate import Gate


@pytest.mark.slow
def test_a_table_is_the_same_from_disk(tmp_path):
    def tabulation(**keys):
        own = {"kind": "table", "columns": ["age", "dose", "sex"], "by": "arm", "data": {"weights": "w"}}
        with Site(tmp_path, "a.csv", **keys).running() as site:
            assert site.consider({"analyses": {"own": own}}).state == "accepted"
            job = site.begin()
            (gate := Gate(job.sources["own"], None, job.permits["own"])).admit(job.permits["own"].setup)
            return gate.tabulation()

    trial().to_csv(tmp_path / "a.csv", index=False)
    assert tabulation(**SMALL) == (whole := tabulation()) and whole.flow[1][-1] == 2400
