"""The flow of rows: how many were read, how many each step left out, and how many are in use."""

import numpy as np

from starfed_agent.data.table_rows import TableRows
from starfed_core.base.arrays import Matrix
from starfed_core.protocol.tabulation import HIGH, LIKELY, LOW


def flow_ranges(table: TableRows, least: int, min_rows: int, totals: list[int] | None = None) -> Matrix:
    """By end of the range. `totals` are over all sites, where those are what the rules judge."""
    read = left = len(table.as_read)
    few_left = [0.0, 0.0, min_rows - 1.0]
    steps: list[list[float]] = []
    for at, (step, is_out) in enumerate(table.left_out):
        count, had_enough = int(is_out.sum()), left >= min_rows
        left -= count
        if not had_enough:
            steps.append(few_left)
        elif left < min_rows:
            before = read - np.reshape(steps, (-1, 3)).sum(axis=0)
            steps.append([max(before[HIGH] - few_left[HIGH], 0.0), before[LIKELY], before[LOW]])
        elif count >= least or (not step.may_be_a_guess and (not count or (totals and totals[at] >= least))):
            steps.append([count] * 3)
        else:
            low = float(not step.may_be_a_guess)
            steps.append([low, (low + least - 1) / 2, least - 1.0])
    if left < min_rows:
        return np.array([few_left if read < min_rows else [read] * 3, *steps, few_left], dtype=float).T
    return np.array([left + np.reshape(steps, (-1, 3)).sum(axis=0), *steps, [left] * 3], dtype=float).T
