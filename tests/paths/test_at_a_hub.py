"""A cross-validated path at standing sites."""

import pytest
from cohort import cohort, column, visits

pytestmark = pytest.mark.slow

JOB = {"data": {"formula": "ill ~ age + bmi + dose + noise"}, "path": {"l1": "auto", "folds": 5}}


def test_sites_keep_their_folds_across_seeds_restarts_and_secure_sums_and_log_them(make_study):
    frame = cohort(600)
    study = make_study({name: frame[at::3] for at, name in enumerate(["east", "north", "west"])})
    first = study.start().analyst().run(JOB)
    assert first.converged and visits(first) <= 15
    assert any("fold_sums" in entry.get("sent", ()) for entry in study.audit("east"))
    study.stop("east")
    study.start("east")
    for tables in ({"method": {"seed": 3}}, {"privacy": {"secure_sums": True}}):
        assert column(study.analyst().run(JOB | tables), "cvm") == pytest.approx(column(first, "cvm"), rel=1e-6)
