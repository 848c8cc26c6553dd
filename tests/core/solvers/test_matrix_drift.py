"""With one in flight the default sends fewer matrices than incremental Newton, which sends one in every reply."""

from functools import cache
from typing import NamedTuple

import pytest

from exchanges import recording
from support import fit, make_data

FEATURES_AND_L2 = {"poisson": (8, 0.0), "multinomial": (5, 1e-3)}
each_loss = pytest.mark.parametrize("loss", FEATURES_AND_L2)


class Cost(NamedTuple):
    rounds: int
    matrices: int


@cache
def cost(loss, **method):
    features, l2 = FEATURES_AND_L2[loss]
    X, y = make_data(loss, rows=2000, features=features)
    with recording() as exchanges:
        outputs = fit(X, y, {"loss": loss, "l2": l2}, method, sites=10, network={"in_flight": 1})
    assert outputs.result.status == "converged"
    return Cost(len(exchanges), sum("hessian" in each.reply.vectors for each in exchanges))


@each_loss
def test_the_default_sends_clearly_fewer_matrices_than_incremental_newton(loss):
    assert cost(loss).matrices <= 0.75 * cost(loss, name="newton", incremental=True).matrices


@each_loss
def test_the_matrices_that_it_keeps_back_cost_it_few_rounds(loss):
    assert cost(loss).rounds <= 1.2 * cost(loss, name="newton", incremental=True).rounds
