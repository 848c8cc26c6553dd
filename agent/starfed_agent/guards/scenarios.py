"""What sums over rows with a changed variable would show, where those over the rows as they are do not."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from starfed_agent.data.rows import Rows
from starfed_agent.data.scenarios import Scenario, Scenarios
from starfed_agent.guards.exposure import Exposure, term_name
from starfed_agent.guards.leverage import EXACTLY, Summed, singled_out
from starfed_agent.guards.releases import Release, release_of
from starfed_core.base.arrays import Vector
from starfed_core.maths.spread import is_held_by_few


def are_moments_telling(exposure: Exposure, name: str, values: Vector, least: int) -> bool:
    """Of a column that the fit takes in only through expressions: beside pmin(age, 89), the mean age can show a row."""
    release, own = release_of(exposure), Summed(name, values)
    return is_held_by_few(values, least) or bool(
        _shows_more(release, [own], least)
        or len(singled_out([Release(release.lines, [own], []).with_squares().placed()], least, EXACTLY))
    )


def are_columns_telling(exposure: Exposure, varied: Scenarios, scenarios: Iterable[Scenario], least: int) -> bool:
    """An expression can pick out one person only at an age that nobody has, and a derivative can be one spike."""
    terms = [*exposure.terms, *((each,) for each in varied.in_use)]
    mixed = {term_name(term) for term in terms if any(map(varied.is_mixed, term))}
    changing = {term_name(term) for term in terms if any(map(varied.depends, term))}
    columns, seen = list[Summed](), set[str]()
    for scenario in scenarios:
        first, *other = (_columns(exposure, rows, changing) for _, rows in scenario)
        if other:
            pairs = zip(first, other[0], strict=True)
            columns += [_change(low, high) for low, high in pairs if low.held is not None]
            continue
        # Any other term is in each scenario a multiple of what it was in the last.
        new = [each for each in first if each.name not in seen]
        seen |= {each.name for each in new if each.name not in mixed and (each.values is None or each.values.any())}
        columns += new
    return _shows_more(release_of(exposure), columns, least)


def are_factors_telling(exposure: Exposure, rows: Rows, factors: Iterable[Vector], least: int) -> bool:
    """A derivative sums each column times a factor, which may leave one row of a level all that counts in it."""
    placed = Release(rows.lines, _columns(exposure, rows, set(map(term_name, exposure.terms))), []).placed()
    roots = (np.sqrt(each / each.max()) for each in factors if each.any())
    return any(len(singled_out([placed], least, roots=each)) for each in roots)


def _columns(exposure: Exposure, rows: Rows, names: set[str]) -> list[Summed]:
    return [each for each in release_of(replace(exposure, rows=rows)).columns if each.name in names]


def _change(low: Summed, high: Summed) -> Summed:
    before, after = low.values, high.values
    assert before is not None and after is not None
    return Summed(low.name, after - before, low.cells)


def _shows_more(release: Release, columns: list[Summed], least: int) -> bool:
    return bool(len(singled_out([replace(release, columns=[*release.columns, *columns]).placed()], least)))
