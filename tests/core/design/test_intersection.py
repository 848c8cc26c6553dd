"""`ids = "intersect"`."""

import numpy as np
import pandas as pd
import pytest

import reference
import starfed
from exchanges import recording
from starfed_agent.privacy.blinding import BlindingKey
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operations.matching import POINT_BYTES, from_numbers
from starfed_core.solvers.problems.server_data import digest_id
from support import converged, flat, make_data, write_columns

X, Y = make_data("squared", rows=90)
COMMON = slice(10, 70)


@pytest.fixture
def job(tmp_path):
    data = write_columns(tmp_path, X, Y, 2)
    for name, kept in {"a": range(10, 90), "b": range(70), "labels": range(5, 80)}.items():
        frame = pd.read_csv(tmp_path / f"{name}.csv")
        frame[frame.id.isin([f"p{row}" for row in kept])].to_csv(tmp_path / f"{name}.csv", index=False)
    return {"data": data | {"ids": "intersect"}, "model": {"loss": "squared"}}


@pytest.mark.parametrize("faults", [{}, {"lost_reply_probability": 0.2, "crash_probability": 0.1}], ids=str)
def test_the_fit_is_that_of_the_inner_join_also_over_many_messages(job, faults, monkeypatch):
    for module in ("starfed_core.design.intersection", "starfed_agent.sources.columns"):
        monkeypatch.setattr(f"{module}.IDS_PER_MESSAGE", 19)
    result = converged(job | {"faults": faults})
    assert flat(result.model) == pytest.approx(reference.least_squares(X[COMMON], Y[COMMON]), abs=1e-9)
    assert "60 of the labels file's 75 ids are at every site (by site: 'a' 70, 'b' 65)" in result.details["notes"]


def test_no_id_travels_as_a_plain_digest_and_no_run_repeats_another(job):
    def sent():
        with recording() as exchanges:
            converged(job)
        named = {id for each in exchanges if each.request.setup for id in Setup.parse(each.request.setup).ids}
        first = exchanges[0]
        blinded = [first.request.vectors["offered"], first.reply.vectors["own"]]
        return named, {point for numbers in blinded for point in from_numbers(numbers, POINT_BYTES)}

    (named, points), (named_again, points_again) = sent(), sent()
    assert len(named) == 60 and not named & {digest_id(f"p{row}") for row in range(90)}
    assert len(points) == 75 + 80 and not points & points_again and not named & named_again


def test_files_that_differ_are_refused_with_the_remedy_unless_the_job_asks(job):
    with pytest.raises(starfed.InputError, match=r'data.ids = "intersect"'):
        starfed.simulate(job | {"data": job["data"] | {"ids": "same"}})


def test_files_with_no_id_in_common_say_which_site_matches_none(job, tmp_path):
    (tmp_path / "b.csv").write_text((tmp_path / "b.csv").read_text().replace("\np", "\nP"))
    with pytest.raises(starfed.InputError, match=r"0 of the labels file's 75 ids .*'b' 0.*letter case"):
        starfed.simulate(job)


def test_blinding_commutes_and_refuses_what_is_not_on_the_curve():
    one, other, ids = BlindingKey(), BlindingKey(), list(map(str, range(20)))
    twice = one.blind_again(other.blind_ids(ids))
    assert twice == other.blind_again(one.blind_ids(ids)) and len(set(twice)) == 20
    with pytest.raises(BadMessage):
        one.blind_again([(1).to_bytes(32)])  # no point of P-256 has x = 1
    with pytest.raises(BadMessage):
        from_numbers(np.full(8, 0.5), POINT_BYTES)
