"""A model's terms, a row for each. Their units differ, so no plot here puts estimates on one linear axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from starfed_core.display.charts import COLOURS, GREY, Axis, grid_across, line, shortened, svg, text
from starfed_core.display.page import escape

_WIDTH, _NAMES_END, _NAME_LETTERS = 940, 282, 38
_LEFT, _RIGHT, _ESTIMATES_END, _INTERVALS_START = 300, 640, 735, 755
_TOP, _ROW = 24, 20


@dataclass(frozen=True)
class Estimate:
    name: str
    value: float
    low: float = math.nan
    high: float = math.nan

    @property
    def has_interval(self) -> bool:
        return all(map(math.isfinite, (self.value, self.low, self.high)))

    @property
    def clarity(self) -> float:
        """The distance from zero in widths of the interval, which no change of units alters."""
        if not (self.has_interval and self.value):
            return 0.0
        return abs(self.value) / (self.high - self.low) if self.high > self.low else math.inf


def forest_plot(estimates: Sequence[Estimate]) -> str:
    """Zero is in the middle, and each row is scaled so that the far end of its interval meets the edge."""
    zero, bottom = (_LEFT + _RIGHT) / 2, _TOP + _ROW * len(estimates)
    frame = [
        line(zero, _TOP, zero, bottom, GREY),
        *(text(x, 16, word) for x, word in ((zero - 90, "negative"), (zero, "0"), (zero + 90, "positive"))),
        text(_INTERVALS_START, 16, "95% interval", "start"),
    ]
    marks = [_interval(each) for each in estimates]
    return _rows(estimates, marks, frame, bottom + 6, "Forest plot: estimates and 95% intervals, each on its own scale")


def _interval(each: Estimate) -> str:
    if not each.has_interval:
        return text(_INTERVALS_START, 4, "none", "start")
    reach, axis = max(map(abs, (each.value, each.low, each.high))) or 1.0, Axis(-1, 1, _LEFT, _RIGHT)
    low, value, high = (axis.at(end / reach) for end in (each.low, each.value, each.high))
    fill = "white" if each.low <= 0 <= each.high else COLOURS[0]
    return (
        line(low, 0, high, 0, COLOURS[0], 2)
        + f'<circle cx="{value}" r="3.5" fill="{fill}" stroke="{COLOURS[0]}" stroke-width="1.5"/>'
        + text(_INTERVALS_START, 4, f"{_number(each.low, each)} to {_number(each.high, each)}", "start")
    )


def size_plot(estimates: Sequence[Estimate]) -> str:
    """For estimates without intervals, none of them zero. On a logarithmic axis a large one hides no small one."""
    sizes = [min(max(abs(each.value), 1e-300), 1e300) for each in estimates]
    axis, bottom = Axis.over([min(sizes) / 3, max(sizes) * 3], _LEFT, _RIGHT, is_log=True), _TOP + _ROW * len(sizes)
    marks = [
        f'<circle cx="{axis.at(size)}" r="4" fill="{COLOURS[each.value < 0]}"/>'
        for each, size in zip(estimates, sizes, strict=True)
    ]
    frame = grid_across(axis, _TOP, bottom, "size; blue is positive, orange negative")
    return _rows(estimates, marks, frame, bottom + 40, "The size of each estimate, on a logarithmic axis")


def _number(value: float, of: Estimate) -> str:
    """Three digits, and more where the ends of a narrow interval would look alike."""
    digits = 3 + int(math.log10(min(max(of.clarity, 1), 1e3)))
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e7 else f"{value:#.{digits}g}".removesuffix(".")


def _rows(estimates: Sequence[Estimate], marks: Sequence[str], frame: list[str], height: int, label: str) -> str:
    stripes = [
        f'<rect y="{_TOP + _ROW * at}" width="{_WIDTH}" height="{_ROW}" fill="#f3f5f9"/>'
        for at in range(0, len(estimates), 2)
    ]
    rows = [
        f'<g transform="translate(0 {_TOP + _ROW * at + _ROW // 2})"><title>{escape(each.name)}</title>'
        f"{text(_NAMES_END, 4, shortened(each.name, _NAME_LETTERS), 'end')}"
        f"{text(_ESTIMATES_END, 4, _number(each.value, each), 'end')}{mark}</g>"
        for at, (each, mark) in enumerate(zip(estimates, marks, strict=True))
    ]
    return svg(_WIDTH, height, label, [*stripes, *frame, text(_ESTIMATES_END, 16, "estimate", "end"), *rows])
