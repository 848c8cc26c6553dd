"""The rows that a site's earlier jobs used. Two sums over nearly the same rows show the rest by subtraction."""

import base64
import hashlib
import itertools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from starfed_agent.data.row_keys import RowKeys
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, make_folder, read_sealed, write_sealed


@dataclass(frozen=True)
class RowSet:
    keys: RowKeys
    members: Mask
    columns: frozenset[str]
    is_fit: bool
    """A column's own mean, from `describe`, is compared only with sums that hold that column."""

    @cached_property
    def name(self) -> str:
        content = [self.keys.version.encode(), np.packbits(self.members).tobytes(), self.is_fit]
        return hashlib.sha256(repr(content).encode()).hexdigest()[:24]


class _Version(Document):
    columns: str
    keys: str


class _Entry(Document):
    job: str
    version: str
    size: int
    members: str
    columns: list[str]
    is_fit: bool


class History:
    def __init__(self, state: Path) -> None:
        self._folder = state / "rows"
        make_folder(self._folder)
        try:
            found = {path.stem: read_sealed(path, "rows", _Entry) for path in sorted(self._folder.glob("*.set"))}
        except Damaged as error:
            raise InputError(f"{error}; restore it, or remove it to forget that job's rows") from None
        self._entries = {name: entry for name, entry in found.items() if entry}

    def near(self, job: str, sets: Sequence[RowSet], least: int, is_study: bool) -> dict[str, str]:
        """The earlier jobs whose rows differ from these by some, but fewer than `least`; by a name for each pair.
        A study's own rows are left to `near_each_other`."""
        return {
            f"{name}-{own.name}": entry.job
            for own in sets
            for name, entry in self._entries.items()
            if (entry.job, entry.version) != (job, own.keys.version) or not is_study
            if _overlap(own, entry) and 0 < self._distance(own, entry, least) < least
        }

    def record(self, job: str, sets: Sequence[RowSet]) -> None:
        for own in sets:
            known = self._entries.get(own.name)
            if known and own.columns <= set(known.columns):
                continue
            if not (path := self._folder / f"{own.keys.version}.keys").exists():
                text = base64.b64encode(own.keys.values.astype("<u8").tobytes()).decode()
                write_sealed(path, "rows", _Version(columns=own.keys.columns, keys=text), 0o600)
            entry = _Entry(
                job=known.job if known else job,
                version=own.keys.version,
                size=int(own.members.sum()),
                members=base64.b64encode(zlib.compress(np.packbits(own.members).tobytes())).decode(),
                columns=sorted(own.columns.union(known.columns if known else ())),
                is_fit=own.is_fit,
            )
            write_sealed(self._folder / f"{own.name}.set", "rows", entry, 0o600)
            self._entries[own.name] = entry

    def _distance(self, own: RowSet, entry: _Entry, least: int) -> int:
        if (by_size := abs(int(own.members.sum()) - entry.size)) >= least:
            return by_size
        members = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(entry.members)), np.uint8)).astype(bool)
        if entry.version == own.keys.version:
            return int((members[: len(own.members)] != own.members).sum())
        old = self._version(entry.version)
        keys = next(
            (each for each in (own.keys, own.keys.earlier) if each and old and each.columns == old.columns), None
        )
        if old is None or keys is None:
            return by_size  # with other columns, rows cannot be recognised
        shared = np.intersect1d(old.values[members[: len(old.values)]], keys.values[own.members], True)
        return max(entry.size, int(own.members.sum())) - len(shared)  # a corrected row counts once

    def _version(self, name: str) -> RowKeys | None:
        try:
            stored = read_sealed(self._folder / f"{name}.keys", "rows", _Version)
        except Damaged as error:
            raise InputError("its record of earlier jobs is damaged", str(error)) from None
        if stored is None:
            return None
        return RowKeys(stored.columns, np.frombuffer(base64.b64decode(stored.keys), "<u8"), np.zeros(0, int))


def _overlap(own: RowSet, entry: _Entry | RowSet) -> bool:
    return (own.is_fit and entry.is_fit) or not own.columns.isdisjoint(entry.columns)


def near_each_other(sets: Mapping[str, Sequence[RowSet]], least: int) -> dict[str, tuple[str, str]]:
    """The same among a study's analyses: their names, under those that `History.near` would give the pairs."""
    sized = [(name, own, int(own.members.sum())) for name in sets for own in sets[name]]
    return {
        f"{first.name}-{second.name}": (min(one, other), max(one, other))
        for (one, first, size), (other, second, other_size) in itertools.permutations(sized, 2)
        if one != other and abs(size - other_size) < least and first.name != second.name and _overlap(first, second)
        if 0 < _apart(first, second) < least
    }


def _apart(first: RowSet, second: RowSet) -> int:
    if first.keys.version == second.keys.version:
        return int((first.members != second.members).sum())
    return len(np.setxor1d(first.keys.values[first.members], second.keys.values[second.members], True))
