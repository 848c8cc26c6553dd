"""Comparing two values of an objective, up to their rounding."""


def no_worse(objective: float, before: float) -> bool:
    return objective <= before + 1e-14 * abs(before)


def is_level(objective: float, before: float) -> bool:
    """Whether large coefficients that cancel could make the difference by rounding, so that only slopes can tell."""
    return abs(objective - before) <= 1e-11 * abs(before)
