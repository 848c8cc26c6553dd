"""The tables of `starfed describe`."""

from collections.abc import Callable, Iterator
from typing import Any

from starfed_core.design.description import Figures, StudyDescription
from starfed_core.job.spelling import level_key

POOLED, _WITHHELD = "all sites", "*"
_LEVELS_SHOWN = 30

Table = tuple[list[str], list[list[Any]], int]
"""A header, rows, and how many columns are text."""


def description_tables(description: StudyDescription, style: Callable[[float], object] = float) -> Iterator[Table]:
    """`style` spells means and standard deviations."""
    counts = [(POOLED, description.pooled), *description.sites.items()]
    yield ["site", "rows", "complete"], [[name, own.rows, _shown(own.complete)] for name, own in counts], 1
    figures: list[list[Any]] = []
    levels: list[list[Any]] = []
    remarks: list[list[Any]] = []
    for name, column in description.columns.items():
        parts = [(POOLED, column.pooled), *column.sites.items()]
        figures += [[name, site, own.kind, *_numbers(own, style)] for site, own in parts]
        named = list(dict.fromkeys(level for _, own in parts for level in own.levels or ()))
        levels += [[name, level, *(_count(own, level) for _, own in parts)] for level in named[:_LEVELS_SHOWN]]
        remarks += [[name, site, own.remark] for site, own in parts if own.remark]
        if named[_LEVELS_SHOWN:]:
            remarks.append([name, POOLED, f"{len(named):,} levels; --json gives them all"])
    yield ["column", "site", "holds", "present", "missing", "mean", "SD"], figures, 3
    if levels:
        yield ["column", "level", *(name for name, _ in counts)], levels, 2
    if any(_WITHHELD in row[2:] for row in figures + levels) or description.pooled.complete is None:
        remarks.append([_WITHHELD, "", "a figure that a site's rules withhold, or that would give one away"])
    if remarks:
        yield ["column", "site", "remark"], remarks, 3


def _shown(figure: float | None) -> float | str:
    return _WITHHELD if figure is None else figure


def _numbers(own: Figures, style: Callable[[float], object]) -> list[object]:
    if own.kind in ("absent", "unusable"):
        return [None] * 4
    spread = [_shown(own.mean), own.standard_deviation] if own.kind == "numbers" else [None, None]
    return [
        _shown(own.present),
        _shown(own.missing),
        *(style(each) if isinstance(each, float) else each for each in spread),
    ]


def _count(own: Figures, level: str) -> float | str | None:
    if own.levels is None:
        return None
    by_key = {level_key(name): count for name, count in own.levels.items()}
    return _shown(own.levels.get(level, by_key.get(level_key(level), None if own.remark else 0)))
