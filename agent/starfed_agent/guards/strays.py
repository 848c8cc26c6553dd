"""The few rows whose values a group's mean and variance would show, and where they can be summed without showing."""

import numpy as np

from starfed_core.base.arrays import Indices, Vector
from starfed_core.maths.spread import is_held_by_few

LEFT_OUT = -1
_MOST_ROUNDS = 4


def summed_arms(values: Vector, arms: Indices, least: int, min_rows: int) -> tuple[Indices, bool]:
    """For each row, the arm that sums it or `LEFT_OUT`; and whether the arms may be told apart.
    A row that stands apart only within its arm is summed with another, so the total stays exact."""
    arms = arms.copy()
    if not _shed(values, arms, np.arange(len(arms)), LEFT_OUT, least) or np.sum(arms >= 0) < max(min_rows, least, 1):
        return np.full(len(arms), LEFT_OUT), False
    members = [np.flatnonzero(arms == each) for each in range(arms.max() + 1)]

    def can_hide(arm: int) -> tuple[bool, float]:
        own = values[members[arm]]
        is_safe = len(own) >= max(least, 1) and not is_held_by_few(own, least)
        return (True, len(own) * float(own.var())) if is_safe else (False, len(own))

    host = max(range(len(members)), key=can_hide)
    for arm, rows in enumerate(members):
        if arm != host and not _shed(values, arms, rows, host, least):
            arms[rows] = host
    return arms, not is_held_by_few(values[arms == host], least)


def _shed(values: Vector, arms: Indices, rows: Indices, to: int, least: int) -> bool:
    """Moves the farthest of these rows while they hold nearly all the spread. False if too few would stay."""
    for _ in range(_MOST_ROUNDS):
        if len(rows) < least or not is_held_by_few(own := values[rows], least):
            return len(rows) >= least
        order = np.argsort(np.abs(own - np.median(own)), kind="stable")
        arms[rows[order[1 - least :]]], rows = to, rows[order[: 1 - least]]
    return False
