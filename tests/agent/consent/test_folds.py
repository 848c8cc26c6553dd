"""A site's folds: drawn once from its secret, never smaller than its rules allow, and compared with earlier jobs'."""

import numpy as np
import pytest
from offline_site import Site
from scipy.linalg import null_space

from starfed_agent.consent.review_text import brief_lines, detail_lines
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.file import FileSource
from starfed_core.analyses.registry import analysis_of
from starfed_core.base.errors import InputError
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Setup
from starfed_simulation.world import World
from study import patients

_RNG = np.random.default_rng(0)
FRAME = patients(300).assign(
    id=range(300),
    bmi=_RNG.normal(27, 4, 300),
    home=_RNG.integers(0, 70, 300),
    fifth=np.arange(300) % 5,
    blood=["rare"] * 4 + ["usual"] * 296,
)
STANDING = Policy(min_rows=10, min_level_rows=3, trusts_layout=False, is_standing=True)


def path(folds=5, formula="y ~ age", tables=None, **data):
    return {"data": {"formula": formula} | data, "path": {"l1": "auto", "folds": folds}} | (tables or {})


def drawn(folder, job, frame=FRAME, secret=b"own", policy=STANDING):
    """By id."""
    frame.to_csv(folder / "east.csv", index=False)
    gate = Gate(FileSource("east", folder / "east.csv", policy), safeguards=Safeguards(secret))
    gate.admit(Setup.of(LocalJob.load(job).job))
    ids = frame.id.to_numpy()[gate.exposure.rows.lines - 2]
    return dict(zip(ids.tolist(), gate.exposure.folds.numbers.tolist(), strict=True))


@pytest.mark.slow
def test_nothing_but_the_sites_secret_and_the_content_of_its_data_decides_the_folds(tmp_path):
    first = drawn(tmp_path, path())
    assert list(np.bincount(list(first.values()))) == [60] * 5
    for job in (
        path(formula="dose ~ bmi + I(age^2)", tables={"model": {"loss": "squared"}, "method": {"seed": 9}}),
        path(where="age > 50"),
        path(holdout=0.3, tables={"method": {"seed": 4}}),
        path(recode={"age": 2.0}, missing=["60"], encoding="latin-1", letter_case="keep"),
    ):
        assert drawn(tmp_path, job).items() <= first.items()
    assert drawn(tmp_path, path(), FRAME.sample(frac=1, random_state=1)) == first
    for other in (drawn(tmp_path, path(), secret=b"other"), drawn(tmp_path, path(), FRAME.assign(bmi=FRAME.bmi + 1))):
        assert np.mean([other[each] == first[each] for each in first]) < 0.35


@pytest.mark.parametrize("cluster", [{}, pytest.param({"cluster": "home"}, marks=pytest.mark.slow)])
def test_no_combination_of_the_folds_of_any_counts_tells_apart_fewer_than_min_rows(tmp_path, cluster):
    by_count = [drawn(tmp_path, path(count, **cluster)) for count in (2, 3, 4, 5, 7, 10, 11, 13)]
    folds = np.array([[own[each] for each in FRAME.id] for own in by_count])
    assert np.unique(folds, axis=1, return_counts=True)[1].min() >= 10
    sums = np.array([own == fold for own in folds for fold in np.unique(own)], dtype=float)
    assert (null_space(sums) ** 2).sum(axis=1).min() >= 0.9 - 1e-9  # one less each row's leverage
    if cluster:
        assert (FRAME.assign(fold=folds[3]).groupby("home").fold.nunique() == 1).all()


def test_a_job_cannot_redraw_the_folds_by_making_clusters_of_its_own(tmp_path):
    for job in (path(formula="y ~ age + cluster(floor(id / 3))"), path(cluster="home", recode={"home": {"1": "2"}})):
        with pytest.raises(InputError, match="only for clusters that are a column of its data as it stands"):
            drawn(tmp_path, job)
    fewer = drawn(tmp_path, path(cluster="home", missing=["7"], where="age > 40"))
    assert fewer.items() < drawn(tmp_path, path(cluster="home")).items()


def test_a_fold_needs_min_rows(tmp_path):
    assert Site(tmp_path, frame=FRAME[:50]).run(path()) == "accepted"
    for frame, job in (
        (FRAME[:49], path()),
        (FRAME, path(40)),
        (FRAME.assign(fifth=FRAME.fifth.where(FRAME.id > 8, 9)), path("fifth")),
        (FRAME.assign(died=1 * (FRAME.id < 45)), path(formula="Surv(bmi, died) ~ age")),
    ):
        case = Site(tmp_path, frame=frame).case(job)
        assert case.state == "refused" and "a fold would have fewer than 10" in case.reason


def test_cells_are_judged_on_all_rows_and_the_review_says_what_a_fold_shows(tmp_path):
    job = path(formula="y ~ age + blood")
    case = Site(tmp_path, frame=FRAME).case(job)
    brief, details = "\n".join(brief_lines(case.review)), "\n".join(detail_lines(case.review))
    assert case.state == "accepted" and "its sums over one fold show a level of 'blood' that fewer than 3" in brief
    assert "path.folds = 5" in brief and "5 folds of 60 to 60" in brief and "for each fold of the rows" in brief
    assert Disclosure.FOLD_SUMS.value in details and "data.folds" not in details
    assert (
        "rules.pairs"
        in Site(tmp_path, frame=FRAME.assign(y=FRAME.y.where(FRAME.id > 3, 1)), pairs=True).case(job).reason
    )


@pytest.mark.parametrize(
    "job",
    [
        path("fifth", "y ~ age + blood"),
        path(formula="y ~ age + I(id < 3)"),
        path(formula="y ~ age + half", where="half == 'b' | id < 3"),
    ],
)
def test_a_job_that_aims_a_small_group_at_the_folds_waits_for_a_person(tmp_path, job):
    site = Site(tmp_path, frame=FRAME.assign(half=np.where(FRAME.id < 100, "a", "b")))
    assert site.case({"data": job["data"]}).state == "accepted"
    case = site.case(job)
    assert case.state == "waiting" and any("so that one fold's sums show" in each for each in case.review.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (path(), path(where="id > 3")),
        (path(), path(10, where="id > 3")),
        (path(), path(10, "y ~ age + gappy")),
        (path(), path(formula="y ~ age + gappy")),
        (path(formula="y ~ bmi"), path(formula="y ~ I(bmi * (1 + (tenth == 0) * (id < 40)))")),
        (path("fifth"), path("moved")),
    ],
)
def test_jobs_that_may_both_run_without_folds_wait_if_their_folds_differ_by_few_rows(tmp_path, first, second):
    frame = FRAME.assign(gappy=FRAME.bmi.where(FRAME.id > 3), tenth=FRAME.id % 10)
    frame["moved"] = FRAME.fifth.where(FRAME.id != 7, 0)
    for name, tables, state in (("plain", ["data"], "accepted"), ("folded", ["data", "path"], "waiting")):
        (tmp_path / name).mkdir()
        site = Site(tmp_path / name, frame=frame)
        assert [site.run({key: job[key] for key in tables}) for job in (first, second)] == ["accepted", state]


@pytest.mark.slow
def test_ordinary_paths_run_one_after_another(tmp_path):
    site = Site(tmp_path, frame=FRAME)
    jobs = [{"data": {"formula": "y ~ age"}}, path(), path(10), path(3, "y ~ age + log(bmi)"), path("fifth")]
    jobs += [path(cluster="home"), path(where="age > 55"), path(tables={"method": {"seed": 3}})]
    assert [site.run(job) for job in jobs] == ["accepted"] * len(jobs)


def play(folder, job, agreed=None, secret=b"own", state=None):
    FRAME.to_csv(folder / "east.csv", index=False)
    run, log = analysis_of(LocalJob.load(job).job, ["east"]), DisclosureLog()
    permit = Permit.of(analysis_of(LocalJob.load(agreed or job).job), STANDING, has_test_data=False)
    if state:
        run.resume(state)
    sources = {"east": FileSource("east", folder / "east.csv", STANDING)}
    return run, World(run, sources, lambda source: Gate(source, log, permit, Safeguards(secret))).play(None), log


@pytest.mark.parametrize("method", [{}, pytest.param({"name": "newton"}, marks=pytest.mark.slow)])
def test_the_permit_covers_the_whole_path_and_the_log_names_the_folds(tmp_path, method):
    job = path(2, "dose ~ age", {"method": method, "model": {"loss": "squared", "standardize": True}})
    _, ending, log = play(tmp_path, job)
    assert ending.status == "converged" and log.sent[Disclosure.FOLD_SUMS] >= log.sent[Disclosure.HELD_OUT_SUMS] > 0
    with pytest.raises(InputError, match="another job than the one this site agreed to: folds differs"):
        play(tmp_path, job, agreed=job | {"path": {"l1": "auto", "folds": 3}})


def test_a_path_does_not_resume_on_other_folds(tmp_path):
    run, ending, _ = play(tmp_path, path(tables={"method": {"max_rounds": 4}}))
    assert ending.status == "incomplete"
    with pytest.raises(InputError, match="changed"):
        play(tmp_path, path(), secret=b"renewed", state=run.snapshot())


def test_a_hold_outs_scores_are_withheld_at_every_point_as_they_are_for_one_model(tmp_path):
    """Of 60 held-out rows, one has a level that training lacks, and would show by subtraction."""
    FRAME[:240].assign(blood="usual").to_csv(tmp_path / "a.csv", index=False)
    FRAME[240:].assign(blood=["odd"] + ["usual"] * 59).to_csv(tmp_path / "test.csv", index=False)
    job = LocalJob.load({"data": {"formula": "y ~ age + blood"}, "path": {"l1": [0.1, 0.01]}}).job
    sources = {"a": FileSource("a", tmp_path / "a.csv", STANDING, tmp_path / "test.csv")}
    result = (run := analysis_of(job, ["a"])).outputs(World(run, sources).play(None)).result
    assert [each.overall.rows for each in result.path] == [0, 0] and any(
        "withholds" in each for each in result.warnings
    )
