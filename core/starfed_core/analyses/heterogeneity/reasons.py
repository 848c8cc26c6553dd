"""Why a site has no estimate, in words. Its description often says more than its reply."""

import itertools
from collections.abc import Iterator

from starfed_core.job.spelling import level_key, name_key
from starfed_core.protocol.documents import Description, Design, Factor, Plan
from starfed_core.protocol.operations.own_estimate import Obstacle

_IN_WORDS = {
    Obstacle.FEW_ROWS: "it has too few rows",
    Obstacle.CONSTANT: "the term is constant there",
    Obstacle.ALIASED: "the term is aliased with others there",
    Obstacle.SEPARATED: "the outcomes are separated there, and the term has no finite estimate",
    Obstacle.NO_VARIANCE: "its rows give no standard error, as when they are fitted exactly or form one cluster",
    Obstacle.AT_BOUNDARY: "its own fit lies on the boundary, where this link gives some rows a risk of 0 or 1",
    Obstacle.NOT_CONVERGED: "its own fit did not converge",
    Obstacle.RULE_ON_ROWS: "its rules withhold an estimate that rests on so few rows (rules.min_rows)",
    Obstacle.RULE_ON_CURVATURE: "its rules withhold standard errors (rules.curvature)",
}


def reason_for(obstacle: Obstacle, site: Description, plan: Plan, column: int) -> str:
    """`column` is the term's in the design, or -1 for the intercept."""
    if obstacle in (Obstacle.CONSTANT, Obstacle.ALIASED, Obstacle.SEPARATED):
        if site.label and len(site.label.levels or ()) == 1:
            return "all its rows have the same outcome"
        if obstacle is Obstacle.SEPARATED:
            return _IN_WORDS[obstacle] if site.rows > plan.columns else _IN_WORDS[Obstacle.FEW_ROWS]
        for factor, level in _levels_behind(plan.design, column):
            if _lacks(site, factor, level, plan.design.keep_case):
                is_reference = factor.first and factor.levels and level == factor.levels[0]
                return f"it has no row with {factor.variable.name} = {level!r}" + ", the reference" * bool(is_reference)
        if obstacle is Obstacle.ALIASED and site.rows < plan.columns:
            return _IN_WORDS[Obstacle.FEW_ROWS]
    return _IN_WORDS[obstacle]


def _levels_behind(design: Design, column: int) -> Iterator[tuple[Factor, str]]:
    """The column's own, and then the references that they are compared with."""
    for term, width in zip(design.terms, design.term_widths, strict=True):
        if 0 <= column < width:
            factors = [(factor, factor.levels) for factor in term if factor.levels]
            cells = itertools.product(*(levels[factor.first :] for factor, levels in factors))
            cell = next(itertools.islice(cells, column, None))
            yield from zip((factor for factor, _ in factors), cell, strict=True)
            yield from ((factor, levels[0]) for factor, levels in factors if factor.first)
        column -= width


def _lacks(site: Description, factor: Factor, level: str, keep_case: bool) -> bool:
    wanted = name_key(factor.variable.name, keep_case)
    own = next((each.levels for each in site.columns if name_key(each.name, keep_case) == wanted), None)
    return own is not None and level_key(level, keep_case) not in {level_key(each, keep_case) for each in own}
