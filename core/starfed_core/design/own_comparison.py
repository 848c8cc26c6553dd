"""Under secure sums the server sees no site's figures, so each site compares its own with the pooled ones."""

import itertools
from collections.abc import Iterator

import numpy as np

from starfed_core.design.harmonise import Site
from starfed_core.design.meaning.masked_doubts import own_doubts
from starfed_core.design.site_differences import compare_sites
from starfed_core.design.site_warnings import MANY
from starfed_core.job.spelling import level_key
from starfed_core.protocol.documents import Column, Description
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operation import SiteBeforePlan
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.findings import CompareWithPooled, Findings
from starfed_core.protocol.operations.table_sums import agreed_of, counts_by_level, in_agreed_order

_FINDINGS = (
    "is on another scale than at the other sites, or has other levels or codes, or is constant,",
    "looks like a row counter",
    "has a value such as -99 or 999 far from all its others",
    "causes many rows to be dropped",
)
_OWN, _OTHERS = "this one", "all others"


def warnings_of(found: Findings, names: list[str]) -> Iterator[str]:
    for name, counts in zip(names, found.flags.reshape(-1, len(_FINDINGS)), strict=False):
        for finding, count in zip(_FINDINGS, counts.astype(int), strict=True):
            if count:
                sites = "one site, whose log has" if count == 1 else f"{count} sites, whose logs have"
                yield f"column {name!r} {finding} at {sites} the details"


def own_findings(site: SiteBeforePlan, asked: CompareWithPooled) -> Findings:
    pooled, selection, reply = agreed_of(site), site.setup.selection, site.description()
    own, keep_case = reply.description, selection.letter_case == "keep"
    columns, moments = in_agreed_order(reply, pooled, keep_case)
    rest = _less(Moments.read(asked.pooled, pooled.rows, pooled.width), moments)
    others = _others(pooled, own, columns, keep_case)
    for at, (held, elsewhere) in enumerate(zip(columns, others.columns, strict=True)):
        if _marks_the_site(held, elsewhere, moments.take(slice(at, at + 1)), rest.take(slice(at, at + 1)), keep_case):
            site.gate.stands_alone_in(held.name)
    ordered = own.model_copy(update={"columns": columns})
    both = [
        Site.read(_OWN, SiteDescription(ordered, moments.message())),
        Site.read(_OTHERS, SiteDescription(others, rest.message())),
    ]
    differences, flags = list(compare_sites(both, selection)), []
    for difference in differences:
        site.gate.warn(difference)
    loses_many = own.dropped > MANY * (own.rows + own.dropped + own.held_out * bool(selection.holdout))
    for name in [*(column.name for column in columns), selection.label_name or "label"]:
        differs = any(each.startswith(f"column {name!r}") for each in differences)
        found = [
            differs,
            name in own.row_counters,
            name in own.suspect_codes,
            loses_many and name in own.gappy_columns,
        ]
        for finding in itertools.compress(_FINDINGS[1:], found[1:]):
            site.gate.warn(f"column {name!r} {finding}")
        flags += found
    more = [1.0 * bool(own_doubts(own, selection)), 1.0 * own.has_fractional_weights] * asked.with_doubts
    return Findings(np.array(flags, dtype=float), *more)


def _less(whole: Moments, part: Moments) -> Moments:
    rows = whole.rows - part.rows
    mean = whole.mean + (whole.mean - part.mean) * part.rows / (rows or 1)
    squares = whole.squares - part.squares - (mean - part.mean) ** 2 * rows * part.rows / (whole.rows or 1)
    return Moments(rows, mean, np.where(squares > 1e-12 * whole.squares, squares, 0.0), whole.nonzero - part.nonzero)


def _others(pooled: Description, own: Description, columns: list[Column], keep_case: bool) -> Description:
    def less(column: Column, held: Column) -> Column:
        if column.levels is None:
            return column
        pairs = zip(column.levels.items(), counts_by_level(held.levels, column.levels, keep_case), strict=True)
        return Column(
            name=column.name, levels={level: n - (here or 0) for (level, n), here in pairs if n > (here or 0)}
        )

    def label(of: Description) -> Moments:
        return Moments(of.weight, np.array([of.label_mean]), np.array([of.label_squares]), np.zeros(1))

    rest = _less(label(pooled), label(own))
    figures = {"weight": rest.rows, "label_mean": float(rest.mean[0]), "label_squares": float(rest.squares[0])}
    return pooled.model_copy(
        update=figures
        | {"rows": pooled.rows - own.rows, "columns": list(map(less, pooled.columns, columns, strict=True))}
    )


def _marks_the_site(held: Column, elsewhere: Column, own: Moments, others: Moments, keep_case: bool) -> bool:
    """Whether the column is constant here, and the other sites' sums can be told from this one's by it."""
    if held.levels is not None:
        keys = {level_key(level, keep_case) for level in elsewhere.levels or ()}
        return len(held.levels) == 1 and level_key(next(iter(held.levels)), keep_case) not in keys
    return bool(
        own.rows and not own.squares[0] and not others.squares[0] and not np.isclose(own.mean[0], others.mean[0])
    )
