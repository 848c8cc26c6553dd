"""Recognising a row again after its file has been sorted, added to or saved anew."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data.table import AnyColumn, NumberColumn, Table
from starfed_core.base.arrays import Indices, Mask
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
        for name in sorted(table.columns):
            keys = mixed(keys + _bits(table.columns[name]))
        if table.matrix is not None:
            entries = mixed(mixed(table.matrix.indices.astype(np.uint64)) + table.matrix.data.view(np.uint64))
            keys = keys + np.diff(np.append(np.uint64(0), entries.cumsum())[table.matrix.indptr])
        order = np.argsort(keys, kind="stable")
        keys[order] += (np.arange(len(keys)) - keys[order].searchsorted(keys[order])).astype(np.uint64)  # equal rows
        return cls(hashlib.sha256(repr(sorted(table.columns)).encode()).hexdigest()[:24], keys, table.lines)

    @cached_property
    def version(self) -> str:
        return hashlib.sha256(self.columns.encode() + self.values.astype("<u8").tobytes()).hexdigest()[:24]

    def with_lines(self, lines: Indices) -> RowKeys:
        """With further rows, which are known only by their place in the file."""
        if not len(lines):
            return self
        order = np.argsort(joined := np.append(self.lines, lines))
        return RowKeys(self.columns, np.append(self.values, mixed(lines.astype(np.uint64)))[order], joined[order])

    def members(self, lines: Indices) -> Mask:
        return np.isin(self.lines, lines)


def _bits(column: AnyColumn) -> Keys:
    if isinstance(column, NumberColumn):
        return np.where(column.missing, np.inf, column.values + 0.0).view(np.uint64)
    digests = b"".join(hashlib.blake2b(level.encode(), digest_size=8).digest() for level in column.levels)
    return np.asarray(np.frombuffer(digests + bytes(8), "<u8")[column.codes])


def mixed(keys: Keys) -> Keys:
    """SplitMix64's finaliser."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
