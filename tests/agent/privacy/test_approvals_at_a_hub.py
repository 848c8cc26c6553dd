"""A site answers the job that it agreed to, once, whatever a server then asks."""

from study import patients, three_sites

DATA = {"formula": "y ~ age", "bounds": {"age": [30, 85]}, "levels": {"y": [0, 1]}}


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
        study.review("east", again := hub.submit(private))
        assert events(again) == ["offered", "waiting"]
