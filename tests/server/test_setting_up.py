"""What the server says of its sites while it sets a run up."""

import pytest

from processes import over_grpc
from releases import federate
from starfed_agent.offline.local_job import LocalJob
from support import frame_of, make_data, write_columns, write_sites

X, Y = make_data()


def test_ids_that_take_many_messages_draw_no_warning(tmp_path, monkeypatch):
    warnings = []
    monkeypatch.setattr("starfed_core.runtime.scheduler.log.warning", lambda *parts: warnings.append(parts))
    for module in ("starfed_core.design.intersection", "starfed_agent.sources.columns"):
        monkeypatch.setattr(f"{module}.IDS_PER_MESSAGE", 24)
    local = LocalJob.load({"data": write_columns(tmp_path, X, Y, 2) | {"ids": "intersect"}})
    outputs = over_grpc(local.job, local.sources(), tmp_path / "out", local.server_data())
    assert outputs.result.status == "converged" and not warnings


@pytest.mark.parametrize(
    "data",
    [
        {"recode": {"x0": 2.0}},
        {"recode": {"y": {"1.0": "yes", "0.0": "no"}}},
        {"sites": {"b": {"recode": {"x0": 2.0}}}},
    ],
    ids=["factor", "levels", "one site"],
)
def test_a_site_that_lacks_recode_is_named_for_an_upgrade(tmp_path, first_release, today, data):
    write_sites(tmp_path, frame_of(X, Y), 2)
    served, _ = federate(tmp_path, {"data": {"label": "y"} | data}, today, {"a": today, "b": first_release})
    assert served.code == 2 and "site 'b' runs a version" in served.err and "upgrade" in served.err
    assert "malformed" not in served.err
