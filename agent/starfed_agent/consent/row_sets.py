"""The sets of rows that an analysis sums over, by keys that no job can change."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from starfed_agent.consent.history import ANY_COLUMN, RowSet
from starfed_agent.consent.table_row_sets import sets_of_table
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.store import Snapshot
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import passing_over_faults
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.fitted import fits_named
from starfed_core.job.spelling import name_key

_LAYOUT = {"encoding", "separator", "header_line"}


def row_sets(
    exposure: Exposure, selection: Selection, site: str, policy: Policy, snapshots: list[Snapshot]
) -> Iterator[RowSet]:
    rows, frame, reading = exposure.rows, exposure.frame, selection.reading_at(site)
    keys, others = _keys_of(rows.table, reading, policy, snapshots[0])
    chosen_by = [keys.version, selection.where, reading.model_dump_json(exclude=_LAYOUT)]
    if fits_named([selection.roles.where]):  # one text can then choose different rows
        chosen_by.append(hashlib.sha256((frame.everything if frame else rows).lines.tobytes()).hexdigest())
    gaps = hashlib.sha256(repr(chosen_by).encode()).hexdigest()[:24]
    renamed = frozenset([ANY_COLUMN] * bool(reading.columns and not policy.layout.columns))
    if exposure.table_rows:
        whole = RowSet(keys, keys.members(rows.lines), renamed, False, gaps, others)
        yield from sets_of_table(exposure.table_rows, whole, policy)
        return
    if frame is None:
        for column in rows.table.columns.values():
            present = keys.members(rows.lines[rows.complete([column.name])])
            yield RowSet(keys, present, renamed | {name_key(column.name)}, False, gaps, others)
        return
    columns = renamed | {name_key(rows.spelling(name)) for name in frame.sources}
    gaps = gaps if _lacks_only_gaps(rows, frame) else ""
    yield (whole := RowSet(keys, keys.members(rows.lines), columns, True, gaps, others))
    if exposure.events is not None:
        status = frame.use.roles.sources([frame.label or ""])
        of_events = f"{gaps} {name_key(status[0])}" if gaps and len(status) == 1 else ""
        yield RowSet(keys, keys.members(rows.lines[exposure.events]), columns, True, of_events, others, are_events=True)
    yield from _of_folds(exposure, replace(whole, is_fold=True))
    if held_out := exposure.held_out:
        keys, others = _keys_of(held_out.table, reading, policy, snapshots[-1])
        yield RowSet(keys, keys.members(held_out.lines), columns, True, "", others)


def _of_folds(exposure: Exposure, whole: RowSet) -> Iterator[RowSet]:
    """Where a column names them, another job can also choose the rows outside a fold."""
    if (folds := exposure.folds) is None:
        return
    lines, keys, events = exposure.rows.lines, whole.keys, exposure.events
    for is_in in folds.members():
        for part in [is_in] if folds.names is None else [is_in, ~is_in]:
            yield replace(whole, members=keys.members(lines[part]))
            if events is not None:
                yield replace(whole, members=keys.members(lines[part & events]), gaps="", are_events=True)


def _lacks_only_gaps(rows: Rows, frame: ModelFrame) -> bool:
    chosen = frame.everything
    return np.array_equal(chosen.lines[chosen.complete(list(frame.use.roles.sources(frame.names)))], rows.lines)


def _lines_beyond(table: Table, whole: Table) -> Indices:
    return table.lines[:0] if np.array_equal(table.lines, whole.lines) else np.setdiff1d(table.lines, whole.lines, True)


def _keys_of(table: Table, reading: Reading, policy: Policy, snapshot: Snapshot) -> tuple[RowKeys, tuple[RowKeys, ...]]:
    """From the site's own reading of all its columns. The job's layout serves only where that fails."""
    as_asked = snapshot.keys_of(table)
    own = Reading(sheet=table.facts.get("sheet"))
    by_position = {"columns": reading.columns and [f"column {at}" for at, _ in enumerate(reading.columns)]}
    for each in (own, own.model_copy(update=reading.model_dump(include=_LAYOUT) | by_position)):
        with passing_over_faults():
            whole = snapshot.load(policy.reading(each), policy.offered(Wanted(others=True, purpose="show")))
            if whole.columns and len(unknown := _lines_beyond(table, whole)) <= max(1, len(table) // 100):
                keys = snapshot.keys_of(whole).with_lines(unknown)
                known = (as_asked, as_asked.earlier) if np.array_equal(as_asked.lines, keys.lines) else ()
                return keys, tuple(filter(None, known))
    return as_asked, tuple(filter(None, [as_asked.earlier]))
