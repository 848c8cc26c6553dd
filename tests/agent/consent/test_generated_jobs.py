"""Whatever runs unreviewed at a default site, no row's value follows from the sums of its single columns."""

import contextlib
from collections import Counter

import numpy as np
import pytest
from generated_jobs import aimed, job
from offline_site import Site
from scipy.linalg import orth

from starfed import InputError
from starfed_agent.offline.local_job import LocalJob
from study import persons

_SHOWS = 0.9901


def rows_at(seed, rows):
    frame = persons(rows, seed)
    return frame.assign(
        crp=np.where(frame.id % 17 == 3, np.nan, np.random.default_rng(seed).gamma(4, 2, rows).round(2))
    )


def basis_of(columns):
    lengths = np.linalg.norm(columns, axis=0)
    return orth(columns[:, lengths > 0] / lengths[lengths > 0], 1e-12)


def greatest_leverage(columns):
    return (basis_of(columns) ** 2).sum(axis=1).max()


def gives_a_value(jobs, frame):
    """Of one combination that gives a row's value whatever the values are. A few rows that only one job has are always
    spanned by enough columns, but by weights that only those values would tell."""
    others = (rows_at(seed, len(frame))[["income", "sbp", "age", "crp", "hiv"]] for seed in range(1000, 1015))
    worlds = [frame, *(frame.assign(**each) for each in others)]
    basis = basis_of(np.vstack([np.hstack([each.summed(world) for each in jobs]) for world in worlds]))
    by_row = basis.reshape(len(worlds), len(frame), -1).transpose(1, 0, 2)
    for own in by_row[np.linalg.norm(by_row, 2, axis=(1, 2)) ** 2 > _SHOWS]:
        patterns, shares, _ = np.linalg.svd(own, full_matrices=False)
        if np.ptp(patterns[:, shares**2 > _SHOWS], axis=0).max() > 0.01:  # a constant is only a count
            return True
    return False


def shows_a_row(jobs, frame):
    columns = [each.summed(frame) for each in jobs]
    is_on_same_rows = (columns[0][:, 0] == columns[-1][:, 0]).all()
    return greatest_leverage(np.hstack(columns)) > _SHOWS if is_on_same_rows else gives_a_value(jobs, frame)


def is_valid(generated):
    """A label may not be a term too."""
    with contextlib.suppress(InputError):
        return bool(LocalJob.load(generated.tables()))
    return False


def check_seeds(folder, seeds):
    outcomes = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        frame = rows_at(seed, int(rng.choice([60, 200])))
        (own := folder / str(seed)).mkdir()
        site, first = Site(own, frame=frame), job(rng, frame)
        jobs = [first, aimed(rng, frame, first) if rng.random() < 0.7 else job(rng, frame)][:: rng.choice([1, -1])]
        if not all(map(is_valid, jobs)):
            continue
        if rng.random() < 0.25:
            analyses = {name: each.tables() for name, each in zip("ab", jobs, strict=True)}
            readings = {
                key: tables["data"].pop(key)
                for tables in analyses.values()
                for key in ("missing", "recode")
                if key in tables["data"]
            }
            if readings:
                continue  # they hold for a whole study
            for tables, each in zip(analyses.values(), jobs, strict=True):
                tables["kind"] = "describe" if each.described else "fit"
            case = site.case({"analyses": analyses})
            runs = [case.state == "accepted" and not case.review.analyses[at].refusal for at in range(2)]
        else:
            runs = [
                site.run(each.tables(), kind="describe" if each.described else "fit") == "accepted" for each in jobs
            ]
        for each in (each for each, is_run in zip(jobs, runs, strict=True) if is_run and not each.described):
            assert not shows_a_row([each], frame), (seed, each.tables())
        is_telling = shows_a_row(jobs, frame)
        assert not (all(runs) and is_telling), (seed, [each.tables() for each in jobs])
        outcomes["telling" if is_telling else "harmless and run" if all(runs) else "harmless and stopped"] += 1
    return outcomes


@pytest.mark.slow
def test_no_row_follows_from_jobs_that_run_unreviewed(tmp_path):
    outcomes = check_seeds(tmp_path, range(80))
    assert min(outcomes["telling"], outcomes["harmless and run"]) >= 15, outcomes


@pytest.mark.sweep
def test_no_row_follows_from_many_more(tmp_path):
    outcomes = check_seeds(tmp_path, range(80, 380))
    assert min(outcomes["telling"], outcomes["harmless and run"]) >= 60, outcomes
