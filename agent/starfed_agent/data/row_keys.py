"""Recognising a row again after its file has been sorted, added to or saved anew."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data.in_order import distinct_in, gathered
from starfed_agent.data.table import AnyColumn, NumberColumn, Table
from starfed_agent.data.threads import side_by_side
from starfed_core.base.arrays import Indices, Mask, row_chunks
from starfed_core.protocol.doubts import DoubtKind

Keys = NDArray[np.uint64]
_READ_BY_THE_SECOND_RELEASE = (DoubtKind.PARTLY_LABELLED.name, DoubtKind.SHARED_LABEL.name)


@dataclass(frozen=True)
class RowKeys:
    """Hashes that stay at the site. They guard against chance, not against forgery."""

    columns: str
    """A digest of the names of the columns that were hashed."""
    values: Keys
    lines: Indices
    earlier: RowKeys | None = None
    """Over only the columns that the second release could read, to recognise the rows in its records."""

    @classmethod
    def of(cls, table: Table) -> RowKeys:
        doubted = {each.column for each in table.doubts if each.kind not in _READ_BY_THE_SECOND_RELEASE}
        known = {key: each for key, each in table.columns.items() if not (each.dates or each.name in doubted)}
        keys = cls._over(table)
        return (
            keys
            if len(known) == len(table.columns)
            else replace(keys, earlier=cls._over(replace(table, columns=known)))
        )

    @classmethod
    def _over(cls, table: Table) -> RowKeys:
        keys = np.zeros(len(table), np.uint64)
        columns = [_bits(table.columns[name]) for name in sorted(table.columns)]
        list(side_by_side(partial(_mix_in, keys, columns), row_chunks(len(keys), 32)))
        if table.matrix is not None:
            entries = mixed(mixed(table.matrix.indices.astype(np.uint64)) + table.matrix.data.view(np.uint64))
            keys = keys + np.diff(np.append(np.uint64(0), entries.cumsum())[table.matrix.indptr])
        _tell_equal_rows_apart(keys)
        return cls(hashlib.sha256(repr(sorted(table.columns)).encode()).hexdigest()[:24], keys, table.lines)

    @cached_property
    def version(self) -> str:
        digest = hashlib.sha256(self.columns.encode())
        digest.update(np.ascontiguousarray(self.values, "<u8").data)
        return digest.hexdigest()[:24]

    def with_lines(self, lines: Indices) -> RowKeys:
        """With further rows, which are known only by their place in the file."""
        if not len(lines):
            return self
        order = np.argsort(joined := np.append(self.lines, lines))
        return RowKeys(self.columns, np.append(self.values, mixed(lines.astype(np.uint64)))[order], joined[order])

    def members(self, lines: Indices) -> Mask:
        found = np.zeros(int(max(self.lines.max(initial=0), lines.max(initial=0))) + 1, bool)
        found[lines] = True
        return found[self.lines]


def _mix_in(keys: Keys, columns: list[Callable[[slice], Keys]], rows: slice) -> None:
    own = keys[rows]
    for bits_of in columns:
        own = mixed(own + bits_of(rows))
    keys[rows] = own


def _bits(column: AnyColumn) -> Callable[[slice], Keys]:
    if isinstance(column, NumberColumn):
        return lambda rows: np.where((own := column.take(rows)).missing, np.inf, own.values + 0.0).view(np.uint64)
    digests = (hashlib.blake2b(level.encode(), digest_size=8).digest() for level in column.levels)
    by_level = np.fromiter(itertools.chain(digests, [bytes(8)]), "V8", len(column.levels) + 1).view("<u8")
    if not isinstance(column.levels, list):
        return gathered(by_level, column.codes).__getitem__
    return lambda rows: by_level[column.codes[rows]]


def _tell_equal_rows_apart(keys: Keys) -> None:
    """Each key grows by the number of equal ones before it."""
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return
    del ordered
    repeated = distinct_in(repeated)
    seen = np.zeros(len(repeated), np.uint64)
    for own in (keys[rows] for rows in row_chunks(len(keys), 8)):
        order = np.argsort(own, kind="stable")
        at = repeated[:-1].searchsorted(own[order])
        is_repeated = repeated[at] == own[order]
        order, at = order[is_repeated], at[is_repeated]
        before = seen[at] + (np.arange(len(at)) - at.searchsorted(at)).astype(np.uint64)
        own[order] += before
        np.maximum.at(seen, at, before + np.uint64(1))


def mixed(keys: Keys) -> Keys:
    """SplitMix64's finaliser."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
