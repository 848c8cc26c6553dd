"""A job that begins anew stays within what strict sites agreed to, and within what released agents know."""

import pytest

import starfed
from processes import free_address
from releases import stored
from study import patients, three_sites
from support import cli, flat, write_job
from trips import Carrier

FORMULA = "y ~ scale(age) + poly(dose, 2) + arm + site()"
JOBS = {
    "held out": {"data": {"formula": FORMULA, "holdout": 0.25}},
    "folds": {"data": {"formula": "y ~ scale(age) + dose + arm"}, "path": {"l1": "auto", "folds": 3}},
    "relay": {"data": {"formula": FORMULA}, "method": {"name": "relay"}},
    "study": {"analyses": {"main": {"data": {"formula": FORMULA}}, "crude": {"data": {"formula": "y ~ arm"}}}},
}


@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.slow
@pytest.mark.parametrize("kind", JOBS)
def test_sites_answer_the_second_set_up_under_the_one_approval(make_study, kind):
    study = make_study(three_sites(patients()), by_files=["east"])
    carrier = Carrier(study)
    with study.start().analyst() as hub:
        id = hub.submit(JOBS[kind] | {"network": {"min_agents": 2}})
        for _ in range(3):
            carrier.trip()
        assert cli("review", study.site_file("east"), "--reject", id).code == 0
        carrier.trip()
        found, expected = hub.result(id), hub.run(JOBS[kind] | {"network": {"agents": ["north", "south"]}})
    assert list(found.left_out) == ["east"] and found.details["agents"]["east"]["visits"] > 1
    assert "waiting" not in [each["event"] for each in study.audit("north")]
    found, expected = (each.analyses.get("main", each) for each in (found, expected))
    assert found.model["constants"] == expected.model["constants"]
    assert flat(found.model) == pytest.approx(flat(expected.model), rel=1e-4)
    assert found.details["rows"] == expected.details["rows"]


@pytest.mark.slow
def test_released_agents_serve_a_partial_fit_and_predict_from_it(release, today, tmp_path):
    frames, address = three_sites(patients()), free_address()
    for name, frame in (frames | {"east": frames["east"].drop(columns="dose")}).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    data = {"label": "y", "features": ["age", "dose", "arm"]}
    path = write_job(tmp_path, {"data": data, "network": {"agents": list(frames), "min_agents": 2}})
    server = today.start("server", path, "--listen", address, "--out", tmp_path / "out")
    agents = [
        release.start("agent", "--server", address, "--name", name, "--data", tmp_path / f"{name}.csv")
        for name in frames
    ]
    assert [wait().code for wait in (server, *agents)] == [0, 2, 0, 0]
    expected = starfed.simulate(
        {"data": data | {"files": [str(tmp_path / f"{name}.csv") for name in ("north", "south")]}}
    )
    assert flat(stored(tmp_path, "out/model.json")) == pytest.approx(flat(expected.model), rel=1e-5)
    predicted = release.run("predict", tmp_path / "out" / "model.json", tmp_path / "north.csv")
    assert predicted.code == 0 and len(predicted.out.splitlines()) == 121
