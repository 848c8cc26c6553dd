"""The driver alone decides when a method stops."""

import contextlib

import numpy as np
import pytest

from starfed_core.base.errors import Overflow
from starfed_core.runtime.flow import Sweep
from starfed_core.runtime.outcome import CERTIFIED, STALLED, Ending, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.solvers.certificate.by_blocks import BlockTotals
from starfed_core.solvers.certificate.verdict import Verdict
from starfed_core.solvers.driver.search import Search, drive
from starfed_core.solvers.registry import METHODS

RULE = StopRule(1e-6, 100, when_exhausted=Ending("incomplete", "nothing left"))


def verdict(objective, gap, ending=None):
    return Verdict(BlockTotals(np.zeros(1), objective, []), gap, 1.0, "curvature", ending)


def driven(steps, stall_limit=3, progress=None):
    with pytest.raises(StopIteration) as finished:
        next(drive(Search("a script", steps, stall_limit), RULE, progress or Progress()))
    return finished.value.value


def test_the_first_verdict_with_an_ending_ends_the_run():
    verdicts = [verdict(3, 1), verdict(2, 1e-7, CERTIFIED), verdict(1, 0, CERTIFIED)]
    assert driven(each for each in verdicts) is verdicts[1]


def test_a_method_with_nothing_more_to_try_ends_as_the_rule_says():
    last = driven(each for each in [verdict(3, 1), verdict(2, 0.5)])
    assert (last.objective, last.ending) == (2, RULE.when_exhausted)


def test_a_stall_is_so_many_verdicts_in_a_row_that_lower_neither_the_objective_nor_the_gap():
    progress, improving = Progress(), []

    def steps():
        for objective, gap in [
            (5, 1),
            (5, 1),
            (4, 1),
            (4, 0.8),
            (9, 0.69),
            (4, 0.6),
            (4 - 1e-15, 0.5),
            (5, 0.49),
            (0, 0),
        ]:
            yield verdict(objective, gap)
            improving.append(progress.is_improving)

    last = driven(steps(), progress=progress)
    assert (last.gap, last.ending) == (0.49, STALLED)
    assert improving == [True, False, True, False, True, False, False]


def test_an_overflow_reaches_the_method_which_may_go_on():
    def steps():
        with contextlib.suppress(Overflow):
            yield Sweep([0], None, None)
            pytest.fail("the sweep overflowed")
        yield verdict(1, 0, CERTIFIED)

    flow = drive(Search("a script", steps()), RULE, Progress())
    assert isinstance(next(flow), Sweep)
    with pytest.raises(StopIteration) as finished:
        flow.throw(Overflow())
    assert finished.value.value.ending is CERTIFIED


def test_a_key_that_methods_share_has_one_type_and_one_default():
    declared = {(key, str(spec)) for each in METHODS.values() for key, spec in each.model_fields.items()}
    assert len(declared) == len({key for key, _ in declared}) > 10
