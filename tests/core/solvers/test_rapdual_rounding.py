"""RapDual's long memory must not keep its last block from reaching the others'."""

from types import SimpleNamespace

import numpy as np

from starfed_core.job.tables import ModelSettings
from starfed_core.solvers.papers.rapdual import RapDual, RapDualIteration
from starfed_core.solvers.problems.last_block import Remainder
from starfed_core.solvers.problems.server_data import Constraint


def test_the_lagging_sum_reaches_a_resting_one_to_its_last_digits():
    """The paper's experiment has a tau of 100,000 and takes 31 million steps, so this takes the dual's steps alone."""
    rng, ledger = np.random.default_rng(0), SimpleNamespace(aggregate=np.zeros(20))
    last = Remainder(Constraint(np.zeros(20), np.eye(20)), ModelSettings(l2=1.0))
    iteration = RapDualIteration(SimpleNamespace(last=last, ledger=ledger, sites=range(100), rng=rng), RapDual())
    iteration._set_constants(mu=1.0, condition=2.0)
    iteration._catch_up()
    ledger.aggregate += rng.uniform(1, 2, 20)
    assert iteration._tau > 200
    for _ in range(40 * round(iteration._tau)):
        iteration._dual_step(0.0)
    assert np.abs(iteration.lagging - ledger.aggregate).max() < 1e-15
