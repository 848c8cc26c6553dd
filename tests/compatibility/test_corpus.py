"""A seeded part of the corpus. `make corpus` runs all of it."""

import numpy as np
import pytest

from corpus.comparing import compare
from corpus.jobs import FIRST_HABITS, HABITS, SIZE, write_case
from releases import RELEASES
from support import cli


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [pytest.param(at, id=name, marks=[pytest.mark.slow] * (name in FIRST_HABITS)) for at, name in enumerate(HABITS)],
)
def test_each_habit_under_the_release_that_first_took_it(tmp_path, installed, number):
    case = write_case(number, tmp_path)
    release = installed(RELEASES[case.traits[0] not in FIRST_HABITS])
    assert compare(case, release, cli, tmp_path) in ("same", "corrected")


@pytest.mark.slow
@pytest.mark.one_in(2, rest="sweep")
@pytest.mark.parametrize(
    "number", np.random.default_rng(0).choice(range(len(HABITS), SIZE), 15, replace=False).tolist()
)
def test_with_other_models_and_options(tmp_path, release, number):
    assert compare(write_case(number, tmp_path), release, cli, tmp_path) in ("same", "corrected", "refused")
