"""The rows that columns single out, against the hat matrix."""

import numpy as np
import pytest
from statsmodels.api import OLS, WLS

from starfed_agent.guards.leverage import Summed, singled_out

ROWS = Summed("")


def found(*columns, least=3, **options):
    count = len(columns[0].cells if columns[0].values is None else columns[0].values)
    return singled_out([([ROWS, *columns], np.arange(count))], least, **options).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_single_rows_are_those_of_statsmodels_hat_values(seed):
    rng = np.random.default_rng(seed)
    x, cells, weights = rng.standard_cauchy((30, 3)), rng.integers(6, size=30), rng.lognormal(0, 2, 30)
    design = np.column_stack([np.eye(6)[cells], x])
    columns = [*(Summed("", each) for each in x.T), Summed("", cells=cells)]
    for model, roots in ((OLS(x[:, 0], design), None), (WLS(x[:, 0], design, weights), np.sqrt(weights))):
        leverage = np.einsum("ij,ji->i", model.wexog, np.linalg.pinv(model.wexog))
        assert found(*columns, least=2, roots=roots) == np.flatnonzero(leverage > 0.99).tolist()


@pytest.mark.parametrize("rows", [200, 60_000])
@pytest.mark.parametrize("hidden", [[], [0], [7], [7, 101], [7, 101, 150]])
@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_a_combination_is_found_at_any_scale_and_rounding_is_none(rows, hidden, size):
    rng = np.random.default_rng(0)
    year, age, cells = rng.integers(2000, 2020, rows) * 1.0, rng.normal(60, 10, rows), rng.integers(4, size=rows)
    spike = size * np.isin(np.arange(rows), hidden)
    columns = [Summed("", each) for each in (year, year / 10, age, age / 3 + (cells == 2) + spike)]
    assert found(*columns, Summed("", cells=cells)) == hidden * (len(hidden) < 3)
    assert found(*columns, Summed("", cells=cells), least=2) == hidden * (len(hidden) < 2)
    assert found(*columns, Summed("", cells=cells), least=1) == []
