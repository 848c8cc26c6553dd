"""The figures that analyses describe in their findings, and the plot of balance."""

import math
import statistics
from collections.abc import Mapping, Sequence

from starfed_core.display.charts import COLOURS, GREY, Axis, grid_across, line, shortened, svg, text
from starfed_core.display.journal_style import ratio, three_digits
from starfed_core.display.page import escape
from starfed_core.results.findings import Curves, Figure, Forest, Interval, Series

_ROW, _TOP, _LETTER = 22, 26, 6.8
"""The last is the width of an average letter."""
_PLOT_WIDTH, _NAME_LETTERS, _REMARK_LETTERS = 260, 30, 62
_WIDEST = 4
"""In median widths. A wider interval would squeeze the others, so it ends in an arrow."""
_DASHES = ("", "6 3", "2 3")
"""So that curves differ in print too."""


def drawn(figure: Figure) -> str:
    return _forest(figure) if isinstance(figure, Forest) else _curves(figure)


def _names_end(names: Sequence[str]) -> int:
    return 12 + round(_LETTER * min(max(map(len, names), default=0), _NAME_LETTERS))


def _row(at: int, name: str, names_end: int, marks: str, is_bold: bool = False) -> str:
    weight, label = ' font-weight="bold"' * is_bold, text(names_end, 4, shortened(name, _NAME_LETTERS), "end")
    place = f"translate(0 {_TOP + _ROW * at + _ROW // 2})"
    return f'<g transform="{place}"{weight}><title>{escape(name)}</title>{label}{marks}</g>'


def _forest(figure: Forest) -> str:
    names_end, bottom = _names_end([each.label for each in figure.rows]), _TOP + _ROW * len(figure.rows)
    left, right = names_end + 16, names_end + 16 + _PLOT_WIDTH
    axis, spell = _forest_axis(figure, left, right), ratio if figure.is_ratio else three_digits
    parts = [*grid_across(axis, _TOP, bottom, figure.axis), text(right + 14, 16, "estimate (95% interval)", "start")]
    if figure.reference is not None:
        parts.append(line(x := _within(axis, figure.reference), _TOP, x, bottom, GREY, 1.5))
    longest = 24
    for at, each in enumerate(figure.rows):
        if each.estimate is None:
            marks = text(left, 4, each.remark, "start", _REMARK_LETTERS)
        else:
            ends = "" if each.low is None or each.high is None else f" ({spell(each.low)} to {spell(each.high)})"
            longest = max(longest, len(words := spell(each.estimate) + ends))
            marks = _interval(each, each.estimate, axis) + text(right + 14, 4, words, "start")
        parts.append(_row(at, each.label, names_end, marks, each.is_summary))
    return svg(right + 20 + round(_LETTER * longest), bottom + 40, figure.title, parts)


def _forest_axis(figure: Forest, left: float, right: float) -> Axis:
    scale = _logarithm if figure.is_ratio else float
    spans = [(each.low, each.high) for each in figure.rows if each.low is not None and each.high is not None]
    widths = [scale(high) - scale(low) for low, high in spans]
    widest = _WIDEST * statistics.median(widths or [0.0])
    shown = [end for span, width in zip(spans, widths, strict=True) if width <= widest for end in span]
    shown += [each for each in (figure.reference, *(row.estimate for row in figure.rows)) if each is not None]
    return Axis.over([each for each in shown if each > 0 or not figure.is_ratio], left, right, figure.is_ratio)


def _logarithm(value: float) -> float:
    return math.log(max(value, 1e-300))


def _within(axis: Axis, value: float) -> float:
    return axis.start if axis.is_log and value <= 0 else min(max(axis.at(value), axis.start), axis.end)


def _interval(each: Interval, estimate: float, axis: Axis) -> str:
    colour, x = COLOURS[each.is_summary], _within(axis, estimate)
    low, high = (x if end is None else _within(axis, end) for end in (each.low, each.high))
    if each.is_summary and low < high:
        return f'<polygon points="{low},0 {x},-6 {high},0 {x},6" fill="{colour}"/>'
    cut = [(end, back) for end, back in ((low, 7), (high, -7)) if end in (axis.start, axis.end) and end != x]
    arrows = (f'<polygon points="{end},0 {end + back},-4 {end + back},4" fill="{colour}"/>' for end, back in cut)
    return line(low, 0, high, 0, colour, 2) + f'<circle cx="{x}" r="4" fill="{colour}"/>' + "".join(arrows)


def _curves(figure: Curves) -> str:
    width, left, right = 380, 52, 366
    bottom = _TOP + (right - left if figure.has_diagonal else 230)
    xs = [x for each in figure.series for x in each.x]
    ys = [y for each in figure.series for part in (each.y, each.low, each.high) for y in part or ()]
    if figure.has_diagonal:
        xs = ys = xs + ys
    across, up = Axis.over(xs, left, right), Axis.over(ys, bottom, _TOP)
    parts = [*grid_across(across, _TOP, bottom, figure.x_axis), text(4, 14, figure.y_axis, "start")]
    parts += [line(left, y, right, y) + text(left - 4, y + 4, mark, "end") for y, mark in up.ticks()]
    if figure.has_diagonal:
        parts.append(line(left, bottom, right, _TOP, GREY))
    has_legend = len(figure.series) > 1
    for at, each in enumerate(figure.series):
        colour = COLOURS[at % len(COLOURS)]
        stroke = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{_DASHES[at % len(_DASHES)]}"'
        stroke = stroke.removesuffix(' stroke-dasharray=""')
        parts.append(
            _points(each, across, up, colour) if each.marks == "points" else _line(each, across, up, colour, stroke)
        )
        if has_legend:
            y = bottom + 50 + 17 * at
            dot = f'<circle cx="{left + 12}" cy="{y}" r="3.5" fill="{colour}"/>'
            parts.append(dot if each.marks == "points" else f'<path d="M{left} {y}h24" {stroke}/>')
            parts.append(text(left + 30, y + 4, each.label, "start", 44))
    return svg(width, bottom + 42 + 17 * len(figure.series) * has_legend, figure.title, parts)


def _line(series: Series, across: Axis, up: Axis, colour: str, stroke: str) -> str:
    def places(ys: Sequence[float]) -> list[str]:
        return [f"{across.at(x)},{up.at(y)}" for x, y in zip(series.x, ys, strict=False)]

    outline = " ".join(places(series.low) + places(series.high)[::-1]) if series.low and series.high else ""
    band = f'<polygon points="{outline}" fill="{colour}" fill-opacity="0.18"/>' * bool(outline)
    return band + f'<polyline points="{" ".join(places(series.y))}" {stroke}/>'


def _points(series: Series, across: Axis, up: Axis, colour: str) -> str:
    bars = zip(map(across.at, series.x), series.low or (), series.high or (), strict=False)
    dots = zip(map(across.at, series.x), map(up.at, series.y), strict=False)
    return "".join(
        [line(x, up.at(low), x, up.at(high), colour, 1.5) for x, low, high in bars]
        + [f'<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>' for x, y in dots]
    )


def balance_plot(differences: Mapping[str, tuple[float, float]], acceptable: float) -> str:
    """By term: the size of the standardised difference before weighting, and after."""
    names_end, bottom = _names_end(list(differences)), _TOP + _ROW * len(differences)
    sizes = [0.0, 1.2 * acceptable, *(size for pair in differences.values() for size in pair)]
    axis = Axis.over(sizes, names_end + 16, names_end + 16 + _PLOT_WIDTH)

    def dot(x: float, y: float, is_weighted: bool) -> str:
        colour, fill = (COLOURS[0], COLOURS[0]) if is_weighted else (COLOURS[1], "white")
        return f'<circle cx="{x}" cy="{y}" r="4" stroke="{colour}" stroke-width="1.5" fill="{fill}"/>'

    parts = grid_across(axis, _TOP, bottom, "standardised difference")
    parts.append(line(axis.at(acceptable), _TOP, axis.at(acceptable), bottom, GREY, 1.5))
    for is_weighted, words in ((False, "before weighting"), (True, "after")):
        x = axis.start + 6 + 130 * is_weighted
        parts.append(dot(x, 12, is_weighted) + text(x + 9, 16, words, "start"))
    for at, (name, (before, after)) in enumerate(differences.items()):
        parts.append(_row(at, name, names_end, dot(axis.at(before), 0, False) + dot(axis.at(after), 0, True)))
    return svg(round(axis.end) + 20, bottom + 40, "Standardised differences before and after weighting", parts)
