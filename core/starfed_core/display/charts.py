"""The few kinds of chart that reports need, as inline SVG, so that every run has them without a plotting library."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from starfed_core.display.page import escape

COLOURS = ["#0b62b0", "#d55e00", "#009e73", "#a23ea6", "#c29500", "#4aa8dc", "#222222", "#8c564b", "#e0709a", "#7f7f7f"]
GREY = "#8892a3"
_LEAST_SCALE = 0.8
"""In a narrower window a chart scrolls, so that its text can still be read."""
Point = tuple[float, float]


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float
    is_log: bool = False

    @classmethod
    def over(cls, values: Sequence[float], start: float, end: float, is_log: bool = False) -> Axis:
        values = [math.log10(value) for value in values] if is_log else values
        low, high = min(values, default=0.0), max(values, default=1.0)
        margin = 0.03 * (high - low) or 0.5 * abs(high) or 0.5
        return cls(low - (margin if low or is_log else 0), high + margin, start, end, is_log)

    def at(self, value: float) -> float:
        share = ((math.log10(value) if self.is_log else value) - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self) -> list[tuple[float, str]]:
        if not self.is_log:
            return [(self.at(mark), _short(mark)) for mark in _round_marks(self.low, self.high)]
        values = [10.0**mark for mark in _round_marks(self.low, self.high, least_step=1)]
        if len(values) < 3 and self.high - self.low < 2.5:
            steps = [f * 10.0**p for p in range(math.floor(self.low), math.ceil(self.high)) for f in (1, 2, 5)]
            values = [value for value in steps if self.low <= math.log10(value) <= self.high]
            values = values if len(values) > 2 else _round_marks(10.0**self.low, 10.0**self.high)
        return [(self.at(value), _short(value)) for value in values]


def _round_marks(low: float, high: float, least_step: float = 0.0) -> list[float]:
    rough = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough), least_step)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.0e}".replace("e-0", "e-") if 0 < abs(value) < 1e-3 else f"{value:.4g}"


def shortened(name: str, letters: int) -> str:
    """Both ends of a long name, since the levels of one column differ at the end."""
    half = letters // 2
    return name if len(name) <= letters else f"{name[: half - 1]}…{name[-half:]}"


def text(x: float, y: float, words: str, anchor: str = "middle", most: int = 60) -> str:
    shown = words if len(words) <= most else words[: most - 1] + "…"
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(shown)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str = "#e3e7ee", width: float = 1) -> str:
    return f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" stroke="{colour}" stroke-width="{width}"/>'


def svg(width: int, height: int, label: str, parts: list[str]) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
        f'style="min-width:{round(width * _LEAST_SCALE)}px" role="img" aria-label="{escape(label)}" '
        'font-family="sans-serif" font-size="12" fill="#1c2330">'
        f'<rect width="{width}" height="{height}" fill="white"/>' + "".join(parts) + "</svg>"
    )


def grid_across(axis: Axis, top: float, bottom: float, label: str) -> list[str]:
    parts = [line(x, top, x, bottom) + text(x, bottom + 15, mark) for x, mark in axis.ticks()]
    return [*parts, text((axis.start + axis.end) / 2, bottom + 32, label)]


def line_chart(
    series: Mapping[str, Sequence[Point]],
    x_label: str,
    y_label: str,
    log_x: bool = False,
    width: int = 365,
    log_y: bool = True,
) -> str:
    """Points that a logarithmic axis cannot show are left out."""
    series = {name: [(x, y) for x, y in path if 0 < y < 1e30 and (x > 0 or not log_x)] for name, path in series.items()}
    points = [point for path in series.values() for point in path]
    bottom = round(0.62 * width)
    across = Axis.over([x for x, _ in points] + ([] if log_x else [0.0]), 48, width - 14, log_x)
    up = Axis.over([y for _, y in points], bottom, 22, log_y)
    parts = [*grid_across(across, 22, bottom, x_label), text(4, 13, y_label, "start")]
    parts += [line(48, y, width - 14, y) + text(44, y + 4, mark, "end") for y, mark in up.ticks()]
    for index, (name, own) in enumerate(series.items()):
        colour, path = COLOURS[index % len(COLOURS)], " ".join(f"{across.at(x)},{up.at(y)}" for x, y in own)
        thickness = 1.5 if index else 3.5  # the first still shows where a later one lies on it
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="{thickness}"/>')
        parts += [f'<circle cx="{across.at(x)}" cy="{up.at(y)}" r="2.5" fill="{colour}"/>' for x, y in own[-1:]]
        if len(series) > 1:
            x, y = 14 + index % 2 * width // 2, bottom + 52 + index // 2 * 16
            parts.append(line(x, y - 4, x + 16, y - 4, colour, 3) + text(x + 21, y, name, "start", width // 15))
    legend = 16 * math.ceil(len(series) / 2) + 6 if len(series) > 1 else 0
    return svg(width, bottom + 40 + legend, f"{y_label} against {x_label}", parts)


def _labelled_rows(names: Sequence[str], axis: Axis, label: str, marks: Sequence[str]) -> str:
    """`marks` are drawn about y = 0, one for each name."""
    bottom = 8 + 20 * len(names)
    parts = grid_across(axis, 4, bottom, label)
    for index, (name, mark) in enumerate(zip(names, marks, strict=True)):
        parts.append(f'<g transform="translate(0 {16 + 20 * index})">{text(232, 4, name, "end", 34)}{mark}</g>')
    return svg(760, bottom + 40, label, parts)


def outage_chart(outages: Mapping[str, Sequence[Point]], seconds: float, label: str) -> str:
    axis = Axis.over([0.0, seconds], 244, 740)
    marks = [
        line(axis.at(0), 0, axis.at(seconds), 0, "#a9d6bd", 10)
        + "".join(line(axis.at(a), 0, max(axis.at(b), axis.at(a) + 1.5), 0, "#b3261e", 10) for a, b in spans)
        for spans in outages.values()
    ]
    return _labelled_rows(list(outages), axis, label, marks)
