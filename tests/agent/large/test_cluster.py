"""A site's sums on a Dask cluster of real processes, on loopback."""

import sys

import pytest
from twin_sites import SMALL, TERMS, Site, assert_close, trial

from processes import free_address, wait_until
from starfed_agent.large import cluster
from starfed_core.base.errors import Outage

distributed = pytest.importorskip("distributed")
JOB = {"data": {"formula": f"y ~ {TERMS}", "weights": "w"}, "model": {"errors": "robust"}}


@pytest.mark.slow
def test_the_model_is_the_same_though_a_worker_is_killed_with_its_rows(tmp_path, processes, monkeypatch):
    trial(5000).to_csv(tmp_path / "a.csv", index=False)
    address, local = f"tcp://{free_address()}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    dask = [sys.executable, "-m"]
    scheduler = processes.start(*dask, "distributed.cli.dask_scheduler", *local, "--port", address.rsplit(":")[2])
    workers = [
        processes.start(*dask, "distributed.cli.dask_worker", address, *local, "--no-nanny", "--name", str(number))
        for number in range(2)
    ]
    with Site(tmp_path, "a.csv").running() as site:
        expected = site.fit(JOB)
    submitted, questions = cluster.Cluster._submitted, []

    def kill_during_the_second(self, client, chunks, held, question, first):
        futures = submitted(self, client, chunks, held, question, first)
        questions.append(question)
        if len(questions) == 2:
            (holder,) = client.who_has([held[0]])[held[0].key]
            victim = workers[int(client.scheduler_info()["workers"][holder]["name"])]
            victim.kill()
            victim.wait()
        kept.append(held[0].key)
        return futures

    kept = []
    monkeypatch.setattr(cluster.Cluster, "_submitted", kill_during_the_second)
    with distributed.Client(address, timeout=90, set_as_default=False) as watcher:
        wait_until(lambda: len(watcher.nthreads()) == 2)
    with Site(tmp_path, "a.csv", dask=address, **SMALL).running() as site:
        assert_close(site.fit(JOB), expected)
        assert kept[0] == kept[1] != kept[-1], "the rows stay at the workers, and lost ones are sent again"
        scheduler.kill()
        monkeypatch.setattr(cluster, "_WAIT_SECONDS", 0.2)
        site.file.capacity.cluster.close()
        with pytest.raises(Outage, match="its cluster cannot be used"):
            site.file.capacity.cluster.check()
