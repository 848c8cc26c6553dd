"""What the sums over one fold would show. They follow by subtraction from those with and without it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from starfed_agent.guards.exposure import Exposure, term_name
from starfed_agent.guards.leverage import singled_out
from starfed_agent.guards.releases import release_of, singled_out_rows
from starfed_agent.guards.small_groups import small_cells
from starfed_core.base.arrays import Mask


def shown_in_folds(exposure: Exposure, least: int) -> Iterator[str]:
    """In words: what the rules would refuse, if a fold were all of a job's rows."""
    for fold in exposure.by_fold if least > 1 else ():
        for name in fold.factors:
            if min(fold.rows.level_counts(name, warns=False).values()) < least:
                yield f"a level of {name!r} that fewer than {least} rows hold"
        yield from small_cells(fold, least)
        yield from singled_out_rows(fold, least)


def shown_by_derived_columns(exposure: Exposure, least: int) -> Iterator[str]:
    """Beyond the rows that the file's own columns single out in their folds."""
    frame = exposure.frame
    if frame is None or not (derived := frame.use.roles.derived):
        return
    worked_out = {term_name(term) for term in exposure.terms if any(each.column in derived for each in term)}
    for release in map(release_of, exposure.by_fold):
        plain = replace(release, columns=[each for each in release.columns if each.name not in {*derived, *worked_out}])
        if len(np.setdiff1d(singled_out([release.placed()], least), singled_out([plain.placed()], least))):
            yield f"fewer than {least} rows that a column which it works out singles out"


def shared_parts(one: Exposure, other: Exposure) -> Iterator[tuple[Mask, Mask]]:
    """The least sets of rows that are whole folds in both analyses, so that their sums can be subtracted. There are
    none if only all rows are."""
    if one.folds is None or other.folds is None:
        return
    _, own, theirs = np.intersect1d(one.rows.lines, other.rows.lines, return_indices=True)
    first, second = one.folds.numbers, one.folds.count + other.folds.numbers
    size = one.folds.count + other.folds.count
    links = sparse.coo_array((np.ones(len(own)), (first[own], second[theirs])), (size, size))
    parts = connected_components(links, directed=False)[1]
    shared = np.unique(parts[first[own]])
    yield from ((parts[first] == each, parts[second] == each) for each in shared if len(shared) > 1)
