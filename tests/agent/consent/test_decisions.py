"""Which jobs a standing site takes, by its rules, its people's decisions and its record of earlier jobs."""

import json

import numpy as np
import pandas as pd
import pytest
from offline_site import FRAME, JOB, PRIVATE, SECURE, Site, where

from starfed import InputError
from starfed_agent.consent.history import RowSet, difference_between
from starfed_agent.consent.records import Case, Decision
from starfed_agent.data.row_keys import RowKeys
from starfed_core.base.errors import Outage
from starfed_proto.study import Proposal


def test_an_approval_holds_for_the_same_job_from_the_same_analyst_at_the_same_sites(tmp_path):
    site = Site(tmp_path, "ask")
    assert site.state(offer := site.offer(JOB)) == "waiting" and site.records.awaits_decision(
        site.records.case(offer.id)
    )
    assert site.decide(offer) == "accepted" == site.run(JOB) and not site.records.awaits_decision(
        site.records.case(offer.id)
    )
    others = [site.run(JOB, analyst="bo"), site.run(JOB, sites=["east"]), site.run(JOB, kind="describe")]
    assert {*others, site.run(JOB | {"model": {"l2": 1.0}})} == {"waiting"}


def test_a_private_jobs_approval_holds_for_that_job_alone_and_the_budget_for_all(tmp_path):
    site = Site(tmp_path, "ask", epsilon=1.5)
    assert site.decide(site.offer(PRIVATE)) == "accepted" and site.run(PRIVATE) == "waiting"
    assert site.run(PRIVATE | {"privacy": {"epsilon": 2.0}}) == "refused" == site.run(JOB)


@pytest.mark.parametrize("approve", ["ask", "rules"])
def test_a_rejected_job_is_refused_and_the_same_job_again_waits(tmp_path, approve):
    site = Site(tmp_path, approve)
    earlier, rejected, later = (site.offer(JOB) for _ in range(3))
    assert site.decide(rejected, is_approved=False) == "refused"
    assert site.state(earlier) == "waiting" == site.state(later)
    with pytest.raises(InputError, match="no decision changes"):
        site.records.decide(rejected.id, True)
    assert site.decide(later) == "accepted"


def test_a_decision_takes_a_jobs_number_or_the_start_of_its_id_or_digest(tmp_path):
    site = Site(tmp_path, "ask")
    offers = [site.offer(JOB | {"model": {"l2": float(at)}}) for at in range(12)]
    assert {site.state(each) for each in offers} == {"waiting"}
    for text in ("13", "", "-", offers[0].proposal.digest[:5], "0-" + "0" * 12, "9-" + "f" * 12):
        with pytest.raises(InputError, match="no open job"):
            site.records.decide(text, True)
    for text in ("1", offers[1].proposal.digest[:6], offers[2].id[:4]):
        site.records.decide(text, True)
    assert [site.state(each) for each in offers] == ["accepted"] * 3 + ["waiting"] * 9
    site.decider.end(offers[3].id, "withdrawn")
    with pytest.raises(InputError, match="no open job"):
        site.records.decide(offers[3].id, True)


def test_a_number_that_a_hub_has_given_twice_decides_neither_job(tmp_path):
    site = Site(tmp_path, "ask")
    site.state(first := site.offer(JOB))
    site.decider.end(first.id, "withdrawn")
    site.state(second := site.offer(where("row < 50")).proposal.offered_as(1))
    with pytest.raises(InputError, match="give a whole id"):
        site.records.decide("1", True)
    assert site.decide(second) == "accepted"


def test_a_damaged_decision_is_no_approval(tmp_path):
    site = Site(tmp_path, "ask")
    site.decide(offer := site.offer(JOB))
    (tmp_path / "east-state" / "decisions" / offer.proposal.digest).write_text("x")
    assert site.state(offer) == "waiting"


def test_an_id_that_is_not_the_jobs_own_is_refused(tmp_path):
    site = Site(tmp_path)
    offer, other = site.offer(JOB), site.offer(SECURE)
    assert site.state(other.model_copy(update={"id": offer.id})) == "refused" and site.state(offer) == "accepted"
    site.records.file(
        site.records.case(offer.id).model_copy(update={"offer": other.model_copy(update={"id": offer.id})})
    )
    site.restart()
    assert site.state(offer) == "refused"


def test_only_listed_analysts_are_served(tmp_path):
    site = Site(tmp_path, analysts=["ana"])
    assert (site.run(JOB), site.run(JOB, analyst="bo")) == ("accepted", "refused")


def test_each_job_is_judged_by_itself_on_the_data_as_it_is_now(tmp_path):
    site = Site(tmp_path)
    assert site.state(offer := site.offer(JOB)) == "accepted"
    assert {site.run(where(f"row < {count}")) for count in range(4, 6)} == {"refused"}
    assert site.state(offer) == "accepted"
    site.hold(FRAME[:5])
    assert site.state(offer) == "refused"


@pytest.mark.parametrize("rules", [{"secure_sums": True}, {"peers": dict.fromkeys(["north", "south"], "0" * 64)}])
def test_secure_sums_are_joined_with_one_set_of_sites(tmp_path, rules):
    site = Site(tmp_path, **rules)
    assert site.run(SECURE, sites=["east", "north"]) == "refused" and site.run(SECURE) == "accepted"
    site.restart()
    for sites in (["east", "north", "west"], ["a", "east", "north"], ["east", "north", "south", "west"]):
        assert site.run(SECURE, sites=sites) == "refused"
    assert site.run(SECURE) == "accepted"


@pytest.mark.slow
@pytest.mark.parametrize(("apart", "state"), [(0, "accepted"), (1, "waiting"), (2, "waiting"), (3, "accepted")])
@pytest.mark.parametrize("sign", [-1, 1])
def test_rows_that_differ_from_an_earlier_jobs_by_a_few_wait(tmp_path, apart, sign, state):
    site = Site(tmp_path)
    assert site.run(where("row < 100")) == "accepted"
    site.restart()
    assert site.run(where(f"row < {100 + sign * apart}", "score ~ dose") | {"model": {"loss": "squared"}}) == state
    (tmp_path / "study").mkdir()
    analyses = {"a": where("row < 100"), "b": where(f"row < {100 + sign * apart}"), "c": JOB}
    assert Site(tmp_path / "study").run({"analyses": analyses}) == state


def test_as_many_rows_may_still_be_other_rows(tmp_path):
    first, near, far = (where(f"row >= {shift} & row < {100 + shift}") for shift in (20, 21, 22))
    site = Site(tmp_path)
    assert [site.run({"analyses": {"a": first, "b": other}}) for other in (near, far)] == ["waiting", "accepted"]
    assert site.run(near) == "waiting"


def test_a_study_is_compared_with_earlier_jobs_and_with_itself_on_other_data(tmp_path):
    site = Site(tmp_path)
    assert site.run(where("row < 100")) == "accepted" and site.run({"analyses": {"a": where("row < 101")}}) == "waiting"
    case, prepared = site.decider.consider(offer := site.offer({"analyses": {"a": JOB, "b": where("row < 50")}}))
    site.decider.begin(prepared)
    assert case.state == "accepted" == site.state(offer) and site.run(where("row < 51")) == "waiting"
    site.hold(FRAME[:-1])
    assert site.state(offer) == "waiting"


def test_an_approval_covers_its_own_job_again(tmp_path):
    site = Site(tmp_path)
    assert site.run(JOB) == "accepted" == site.decide(site.offer(where("row > 0")))
    assert site.run(JOB) == "accepted" == site.run(where("row > 0"))


@pytest.mark.parametrize(
    ("changed", "state"),
    [
        (FRAME.assign(age=FRAME.age + (FRAME.row < 2)), "waiting"),
        (FRAME.assign(age=FRAME.age + (FRAME.row < 3)), "accepted"),
        (pd.concat([FRAME, FRAME[:1].assign(row=200)]).sample(frac=1, random_state=0), "waiting"),
        (FRAME[2:], "waiting"),
        (FRAME[3:], "accepted"),
        (FRAME[1:].assign(new=1.5), "waiting"),
        (FRAME[1:].drop(columns="sex"), "waiting"),
    ],
)
def test_rows_are_recognised_in_a_new_version_of_the_data(tmp_path, changed, state):
    site = Site(tmp_path)
    assert site.run(JOB) == "accepted"
    site.hold(changed)
    assert site.run(JOB) == state


def test_a_description_is_compared_with_sums_that_hold_its_columns(tmp_path):
    site = Site(tmp_path, frame=FRAME.assign(dose=FRAME.dose.where(FRAME.row > 0)))
    assert site.run({"data": {"features": ["dose"]}}, kind="describe") == "accepted" == site.run(JOB)
    assert site.run({"data": {"features": ["score"], "where": "row > 1"}}, kind="describe") == "accepted"
    assert site.run({"data": {"features": ["age"], "where": "row > 1"}}, kind="describe") == "waiting"
    assert site.run({"data": {"formula": "y ~ age + sex"}}) == "accepted"  # the same rows, with a further column
    assert site.run({"data": {"features": ["sex"], "where": "row > 0"}}, kind="describe") == "waiting"
    assert site.run({"data": {"features": ["age"], "where": "row > 0"}}, kind="describe") == "waiting"


def test_events_and_held_out_rows_count_as_rows_of_their_own(tmp_path):
    event, late = FRAME[FRAME.y == 1].row.iloc[0], FRAME.assign(age=FRAME.age + 0.5)
    frame = FRAME.assign(other=FRAME.y.where(FRAME.row != event, 0), gappy=FRAME.dose)
    site = Site(tmp_path, frame=frame)
    assert [site.run({"data": {"formula": f"Surv(days, {each}) ~ age"}}) for each in ("y", "other")] == [
        "accepted",
        "waiting",
    ]
    (tmp_path / "tested").mkdir()
    site = Site(tmp_path / "tested", frame=frame, test_frame=late.assign(gappy=FRAME.dose.where(FRAME.row > 0)))
    gappy = {"data": {"formula": "y ~ gappy"}}
    assert site.run({"analyses": {"a": JOB, "b": gappy}}) == "waiting"
    assert (site.run(JOB), site.run(gappy)) == ("accepted", "waiting")


def test_a_damaged_record_stops_the_site_from_forgetting_it(tmp_path):
    site = Site(tmp_path, secure_sums=True)
    assert site.run(SECURE) == "accepted"
    next((tmp_path / "east-state" / "rows").glob("*.keys")).write_text("x")
    site.hold(FRAME[1:])
    assert site.run(SECURE) == "refused"
    site.hold(FRAME[50:])
    (tmp_path / "east-state" / "roster").write_text("x")
    assert site.run(SECURE) == "refused"
    next((tmp_path / "east-state" / "rows").glob("*.set")).write_text("x")
    with pytest.raises(InputError, match="restore it"):
        site.restart()


def gappy(**missing):
    """Columns that lack their first few rows, so that no `where` gives two jobs a column in common."""
    return FRAME.assign(**{name: FRAME[name].where(FRAME.row >= count) for name, count in missing.items()})


def squared(formula):
    return {"data": {"formula": formula}, "model": {"loss": "squared"}}


def test_fits_with_no_column_in_common_are_compared_too(tmp_path):
    site = Site(tmp_path, frame=gappy(dose=1))
    assert (site.run(JOB), site.run(squared("score ~ dose"))) == ("accepted", "waiting")
    (tmp_path / "tested").mkdir()
    site = Site(tmp_path / "tested", test_frame=gappy(dose=1)[:150].assign(age=FRAME.age + 0.5))
    assert (site.run(JOB), site.run(squared("score ~ dose"))) == ("accepted", "waiting")


def test_events_are_recorded_though_their_fits_rows_are_known_already(tmp_path):
    event = FRAME[FRAME.y == 1].row.iloc[0]
    site = Site(tmp_path, frame=FRAME.assign(other=FRAME.y.where(FRAME.row != event, 0), time=FRAME.days))
    assert site.run({"data": {"formula": "y ~ age + days"}}) == "accepted"
    assert site.run({"data": {"formula": "Surv(days, y) ~ age"}}) == "accepted"
    assert site.run({"data": {"formula": "Surv(time, other) ~ dose"}}) == "waiting"


def test_the_record_of_some_rows_gains_the_columns_of_each_later_job(tmp_path):
    site = Site(tmp_path, frame=gappy(dose=1))
    assert (
        site.run({"data": {"formula": "y ~ dose"}}) == "accepted" == site.run({"data": {"formula": "y ~ dose + age"}})
    )
    assert site.run({"data": {"features": ["age"]}}, kind="describe") == "waiting"


def test_rows_are_compared_by_their_keys_where_two_analyses_read_them_in_another_order():
    def rows(order, count):
        return RowSet(RowKeys("", order.astype("u8"), np.arange(100)), order < count, frozenset(), is_fit=True)

    first, backwards = rows(np.arange(100), 50), np.arange(100)[::-1]
    assert [bool(difference_between(first, rows(backwards, count), 3)) for count in (50, 52, 53)] == [
        False,
        True,
        False,
    ]


def test_the_reviewer_is_told_of_each_near_repeat_and_of_nothing_else(tmp_path):
    def warnings(tables):
        return [line for line in site.decider.consider(site.offer(tables))[0].warnings if "subtracting" in line]

    site = Site(tmp_path)
    assert site.run(JOB) == "accepted" and not warnings(where("row < 100"))
    assert ["earlier job '1-" in each for each in warnings(where("row > 0"))] == [True]
    study = {"analyses": {"a": where("row < 100"), "b": where("row < 101")}}
    assert ["analyses 'a' and 'b'" in each for each in warnings(study)] == [True]


def test_an_approval_does_not_cover_an_analysis_that_was_refused_when_it_was_given(tmp_path):
    site = Site(tmp_path, "ask", frame=FRAME[:100])
    analyses = {"a": JOB, "b": JOB, "late": where("row >= 96"), "test": {"kind": "compare", "of": ["a", "b"]}}
    assert site.decide(offer := site.offer({"analyses": analyses})) == "accepted"
    site.hold(FRAME)
    assert site.state(offer) == "waiting"


def test_a_job_without_secure_sums_pins_no_peers(tmp_path):
    assert Site(tmp_path).run(JOB, sites=["east", "a", "b"]) == "accepted"
    site = Site(tmp_path, secure_sums=True)
    assert (site.run(SECURE), site.run(SECURE, sites=["a", "b", "east"])) == ("accepted", "refused")


def test_a_prefix_of_two_digests_decides_neither(tmp_path, monkeypatch):
    monkeypatch.setattr(Proposal, "digest", property(lambda self: "a" * 12 + self.analyst * 26))
    site = Site(tmp_path, "ask")
    offers = [site.offer(JOB, analyst=each) for each in ("ab", "cd")]
    assert {site.state(each) for each in offers} == {"waiting"}
    with pytest.raises(InputError, match="could be any of"):
        site.records.decide("a" * 12, True)


def test_only_a_job_that_waits_undecided_is_listed_for_review(tmp_path):
    site = Site(tmp_path, "ask")
    offers = [site.offer(JOB | {"model": {"l2": float(at)}}) for at in range(4)]
    cases = [site.decider.consider(each)[0] for each in (*offers, site.offer(where("absent < 4")))]
    site.records.decide(offers[1].id, True)
    site.records.decide(offers[2].id, False)
    cases[3] = cases[3].model_copy(update={"ended": "withdrawn"})
    assert [site.records.awaits_decision(each) for each in cases] == [True, False, False, False, False]


def test_the_audit_log_has_each_step_and_the_records_are_the_sites_alone(tmp_path):
    site = Site(tmp_path, "ask")
    site.decide(offer := site.offer(JOB))
    site.decider.begin(site.decider.consider(offer)[1])
    site.decide(site.offer(SECURE), is_approved=False)
    site.state(site.offer(PRIVATE).model_copy(update={"id": offer.id}))
    entries = [json.loads(line) for line in site.records.audit.path.read_text().splitlines()]
    approved, rejected = ["approved", "accepted", "began"], ["rejected", "refused"]
    assert [each["event"] for each in entries] == [
        *("offered", "waiting", *approved),
        *("offered", "waiting", *rejected),
        "refused",
    ]
    assert entries[4]["rows"] == 200 and "rejected" in entries[8]["reason"]
    private = [*tmp_path.glob("east-state/rows/*"), *tmp_path.glob("east-state/jobs/*/case")]
    assert {each.stat().st_mode & 0o777 for each in private} == {0o600}


def test_a_cox_model_with_one_censored_row_is_ordinary(tmp_path):
    site = Site(tmp_path, frame=FRAME[:40].assign(y=lambda f: 1 * (f.row != 7)))
    assert (
        site.run({"data": {}}, kind="describe") == "accepted" == site.run({"data": {"formula": "Surv(days, y) ~ age"}})
    )


@pytest.mark.parametrize("has_header", [True, False])
def test_a_column_is_recognised_under_another_name(tmp_path, has_header):
    def described(name, **data):
        named = {} if has_header else {"columns": ["row", name]}
        return site.run({"data": {"features": [name]} | named | data}, kind="describe")

    site, other = Site(tmp_path), "crp.level" if has_header else "other"
    FRAME[["row", "dose"]].to_csv(tmp_path / "east.csv", index=False, header=has_header and ["row", "crp level"])
    assert described("crp level") == "accepted"
    assert described(other, where=f"row != 7 & {other} > 0") == "waiting"
    assert described(other, recode={other: {str(FRAME.dose[7]): 150}}) == "waiting"


def test_an_approved_difference_is_not_asked_again_unless_it_shows_further_columns(tmp_path):
    site = Site(tmp_path)
    assert site.run(JOB) == "accepted" == site.decide(site.offer(where("row > 0")))
    assert site.run({"data": {"formula": "y ~ age + dose"}}) == "accepted"
    assert site.run(where("row > 0", "y ~ dose")) == "waiting" == site.run(JOB | {"model": {"l2": 1.0}}, analyst="bo")


def test_guesses_that_were_all_accepted_before_the_first_ran_still_count(tmp_path):
    site = Site(tmp_path)
    base, *guesses = (
        site.offer(each) for each in (JOB, *(where(f"row != {at}") for at in range(3)), where("row < 50"))
    )
    assert {site.state(each) for each in (base, *guesses)} == {"accepted"}
    site.decider.begin(site.decider.consider(base)[1])
    assert [site.state(each) for each in guesses] == ["waiting"] * 4


@pytest.mark.parametrize("name", ["clinic 7.npz", "clinic", "clinic.xlsx", "sub/clinic.csv.gz"])
@pytest.mark.parametrize("content", [b"PK\x03\x04 cut", b"\x1f\x8b cut", b"<html>", b"", b"a,b\n1\n"])
def test_no_refusal_names_the_file(tmp_path, name, content):
    site = Site(tmp_path, row_values=True)
    (tmp_path / "sub").mkdir()
    (tmp_path / name).write_bytes(content)
    (toml := tmp_path / "east.toml").write_text(toml.read_text().replace("east.csv", name))
    site.restart()
    blocks = {"data": {"partition": "blocks", "constraint": "b.npz"}}
    for case in (site.case(JOB), site.case(blocks), site.case({"data": {"label": "a", "separator": "-"}})):
        assert case.state == "refused" and "clinic" not in case.reason and tmp_path.name not in case.reason


def test_a_rejection_takes_back_what_an_approval_accepted_for_later_jobs(tmp_path):
    site = Site(tmp_path, frame=gappy(dose=1, score=2))
    assert site.run(JOB) == "accepted" == site.decide(offer := site.offer(squared("dose ~ age")))
    assert site.state(site.offer(squared("score ~ age"))) == "accepted"
    assert site.decide(offer, is_approved=False) == "refused" and site.run(squared("score ~ age")) == "waiting"


@pytest.mark.parametrize("counts", [(4, 5, 6), (4, 4, 4, 5, 6)])
def test_the_third_distinct_refusal_is_the_last_that_is_told(tmp_path, counts):
    site = Site(tmp_path)
    states = [site.run(where(f"row < {count}")) for count in counts]
    assert states == ["refused"] * len(counts) and site.run(where("row < 7")) == "waiting" == site.run(JOB)
    assert site.run(where("absent < 7")) == "refused" and site.run(JOB, analyst="bo") == "accepted"


def test_an_approval_that_only_told_a_refusal_does_not_run_the_job_under_other_rules(tmp_path):
    offer = (site := Site(tmp_path, "ask")).offer(where("row < 9"))
    assert site.decide(offer) == "refused"
    assert Site(tmp_path, "ask", min_rows=0, min_cell=0).state(offer) == "waiting"


def test_a_file_that_is_away_refuses_no_job(tmp_path):
    offer = (site := Site(tmp_path, "ask")).offer(JOB)
    assert site.decide(offer) == "accepted"
    (tmp_path / "east.csv").rename(tmp_path / "away.csv")
    with pytest.raises(Outage):
        site.state(offer)
    with pytest.raises(Outage):
        site.run(where("row < 50"))
    (tmp_path / "away.csv").rename(tmp_path / "east.csv")
    assert site.state(offer) == "accepted"


@pytest.mark.parametrize(
    ("rows", "tables", "states"),
    [(200, JOB, ["accepted"] * 2), (199, JOB, ["waiting"] * 2), (200, PRIVATE, ["accepted", "waiting"])],
)
def test_the_second_releases_approval_holds_for_the_rows_that_it_showed(tmp_path, rows, tables, states):
    site = Site(tmp_path, "ask")
    line = f"{rows} rows are usable" + ", and 0 are dropped for missing values" * (tables is JOB)
    site.records.file(Case(offer=(offer := site.offer(tables)), state="waiting", lines=[line]))
    site.records.keep(offer, Decision(is_approved=True, id=offer.id, scope=["GRADIENT"]))
    site.restart()
    assert [site.state(offer), site.run(tables)] == states


def test_a_site_that_is_too_small_answers_no_guess_by_saying_so(tmp_path):
    site = Site(tmp_path, frame=FRAME[:9])
    assert {site.run(JOB | {"model": {"l2": float(at)}}) for at in range(5)} == {"refused"}


def test_names_below_a_row_of_labels_serve_fits_and_are_compared(tmp_path):
    site, labels = Site(tmp_path), ",".join(f"The {name}" for name in FRAME)
    (tmp_path / "east.csv").write_text(f"{labels}\n{FRAME.to_csv(index=False)}")
    site.run({"data": {}}, kind="describe")
    assert [site.run(each) for each in (squared("score ~ I(dose / age)"), JOB, where("row != 7"))] == [
        "accepted",
        "accepted",
        "waiting",
    ]


def test_a_studys_fits_share_the_memory_that_they_keep(tmp_path):
    """Each keeps 3,200 bytes, and needs 6,400 while it is set up."""
    analyses = {f"a{at}": {"data": {"formula": "Surv(days, y) ~ age"}, "model": {"l2": float(at)}} for at in range(4)}
    case = Site(tmp_path, memory_gb=13_000e-9).case({"analyses": analyses})
    assert ["memory" in each.refusal for each in case.review.analyses] == [False, False, False, True]
