"""A path in which one site runs a released agent."""

import pytest

from releases import federate, stored
from support import converged, flat, frame_of, make_data, write_sites

pytestmark = pytest.mark.slow


def test_auto_is_fitted_in_turn_and_folds_ask_for_an_upgrade(tmp_path, release, today):
    data = {"files": write_sites(tmp_path, frame_of(*make_data()), 2), "label": "y"}
    job, agents = {"data": data | {"holdout": 0.25}, "path": {"l1": "auto"}}, {"a": release, "b": today}
    assert federate(tmp_path, job, today, agents)[0].code == 0
    together = converged(job)
    assert stored(tmp_path / "out", "result.json")["chosen"]["l1"] == pytest.approx(together.details["chosen"]["l1"])
    assert flat(stored(tmp_path / "out", "model.json")) == pytest.approx(flat(together.model), abs=1e-5)
    (folder := tmp_path / "folds").mkdir()
    write_sites(folder, frame_of(*make_data()), 2)
    folded = {"data": {"label": "y"}, "path": {"l1": "auto", "folds": 3}}
    served, _ = federate(folder, folded, today, agents, awaits_agents=False)
    assert served.code and "site 'a' runs a version of Starfed that lacks a key" in served.err
