"""Estimates and tests as journals print them. Files keep every digit."""

import math
from typing import Any

_DIGITS = 3
_LEAST_P = 0.001
_PLAIN_POWERS = range(-4, 7)
"""Of ten. A number outside them gets an exponent."""
_LARGEST_RATIO = 1000
"""A ratio beyond it, or below its inverse, says only that its term's unit is far too large or its level very rare."""


def three_digits(value: float) -> str:
    """A whole part is never rounded, so 2019.4 is 2,019."""
    if not (value and math.isfinite(value)):
        return f"{abs(value) if value == 0 else value:g}"
    scientific = f"{value:.{_DIGITS - 1}e}"
    power = int(scientific.partition("e")[2])
    return f"{value:,.{max(_DIGITS - 1 - power, 0)}f}" if power in _PLAIN_POWERS else scientific


def p_value(value: float) -> str:
    return f"<{_LEAST_P}" if value < _LEAST_P else f"{value:.3f}"


def ratio(value: float) -> str:
    if value > _LARGEST_RATIO:
        return f">{_LARGEST_RATIO:,}"
    return f"<{1 / _LARGEST_RATIO}" if value < 1 / _LARGEST_RATIO else three_digits(value)


def as_printed(header: list[str], rows: list[list[Any]]) -> tuple[list[str], list[list[Any]]]:
    """Of a table of estimates, of tests, or of ratios with their intervals."""
    figure = ratio if "ratio" in header[1] else three_digits
    styles = [p_value if title == "p" else figure for title in header]
    return header, [
        [style(cell) if isinstance(cell, float) else cell for style, cell in zip(styles, row, strict=True)]
        for row in rows
    ]
