"""The rows that a site's earlier jobs used. Two sums over nearly the same rows show the rest by subtraction."""

import base64
import hashlib
import itertools
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from starfed_agent.data.row_keys import Keys, RowKeys
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import name_key
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, make_folder, read_sealed, write_sealed

_MOST_SETS, _KEYS_IN_A_FILE = 500, 2**17
ANY_COLUMN = "*"
"""Among the columns of a job that gives them names of its own."""


@dataclass(frozen=True)
class RowSet:
    keys: RowKeys
    members: Mask
    columns: frozenset[str]
    is_fit: bool
    """A column's own mean, from `describe`, is compared only with sums that hold that column."""
    gaps: str = ""
    """Names the data and the job's `where`, if these are all the rows so chosen but for those that lack a value."""
    other_keys: tuple[RowKeys, ...] = ()
    """Of the same rows, as earlier versions of Starfed would have recorded them."""
    are_events: bool = False
    """A survival model's sums over its events can be subtracted only from another's."""
    is_fold: bool = False

    @cached_property
    def size(self) -> int:
        return int(self.members.sum())

    @cached_property
    def name(self) -> str:
        content = [
            self.keys.version.encode(),
            np.packbits(self.members).tobytes(),
            self.is_fit,
            *["events"] * self.are_events,
        ]
        return hashlib.sha256(repr(content).encode()).hexdigest()[:24]


class _Version(Document):
    columns: str
    keys: str
    rows: int | None = None
    """If further files hold more of the keys."""

    @cached_property
    def values(self) -> Keys:
        return np.frombuffer(base64.b64decode(self.keys), "<u8")


class _Entry(Document):
    job: str
    version: str
    size: int
    members: str
    columns: list[str]
    is_fit: bool
    gaps: list[str] = []
    are_events: bool | None = None
    """The second release did not say."""

    @cached_property
    def mask(self) -> Mask:
        """With up to seven further rows, which are not members."""
        return np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(self.members)), np.uint8)).astype(bool)


@dataclass(frozen=True)
class Difference:
    """Between two sets of rows that are nearly the same."""

    cause: Literal["choice", "gaps", "update"]
    """What the analyst chose, the file's missing values, or a change of the data."""
    names: tuple[str, ...]
    """For an approval to cover: each cell that could show, if the rows were chosen, and otherwise the cause."""


class History:
    def __init__(self, state: Path) -> None:
        self._folder = state / "rows"
        make_folder(self._folder)
        try:
            paths = sorted((path for path in self._folder.iterdir() if path.suffix == ".set"), key=os.path.getmtime)
            found = {path.stem: read_sealed(path, "rows", _Entry) for path in paths}
        except Damaged as error:
            raise InputError(f"{error}; restore it, or remove it to forget that job's rows") from None
        except OSError as error:
            raise InputError(
                f"cannot list {self._folder}, the record of earlier jobs' rows: {error.strerror}"
            ) from None
        self._entries = {name: entry for name, entry in found.items() if entry}

    def near(self, own: RowSet, least: int) -> Iterator[tuple[str, Difference]]:
        """The earlier jobs whose rows differ from these by some, but fewer than `least`."""
        for entry in self._entries.values():
            if abs(own.size - entry.size) < least and overlap(own, entry):
                if entry.version == own.keys.version:
                    found = _on_the_same_data(own, entry.mask[: len(own.members)], entry.gaps, entry.columns, least)
                else:
                    found = self._on_other_data(own, entry, least)
                yield from [(entry.job, found)] if found else ()

    def sets_like(self, own: RowSet) -> dict[str, Mask]:
        """By name: the latest on the same data whose sums could be subtracted from these."""
        found = [
            pair for pair in self._entries.items() if pair[1].version == own.keys.version and overlap(own, pair[1])
        ]
        return {name: entry.mask[: len(own.members)] for name, entry in found[-_MOST_SETS:]}

    def record(self, job: str, sets: Sequence[RowSet]) -> None:
        for own in sets:
            known = self._entries.get(own.name)
            if known and own.columns <= set(known.columns) and own.gaps in ("", *known.gaps):
                continue
            if not self._file_of(own.keys.version, 0).exists():
                self._record_keys(own.keys)
            entry = _Entry(
                job=known.job if known else job,
                version=own.keys.version,
                size=own.size,
                members=base64.b64encode(zlib.compress(np.packbits(own.members).tobytes())).decode(),
                columns=sorted(own.columns.union(known.columns if known else ())),
                is_fit=own.is_fit,
                are_events=own.are_events,
                gaps=sorted({own.gaps, *(known.gaps if known else ())} - {""}),
            )
            write_sealed(self._folder / f"{own.name}.set", "rows", entry, 0o600)
            self._entries[own.name] = entry

    def _on_other_data(self, own: RowSet, entry: _Entry, least: int) -> Difference | None:
        old, update = (
            self._version(entry.version),
            Difference("update", (f"update {entry.version} {own.keys.version}",)),
        )
        comparable = [each for each in (own.keys, *own.other_keys) if old and each.columns == old.columns]
        if old is None or not comparable:  # with other columns, rows cannot be recognised
            return update if own.size != entry.size else None
        before = old.values[entry.mask[: len(old.values)]]
        apart, keys = min(
            ((np.setxor1d(before, each.values[own.members], True), each) for each in comparable),
            key=lambda pair: len(pair[0]),
        )
        if not 0 < (len(apart) + abs(own.size - entry.size)) // 2 < least:  # a corrected row counts once
            return None
        return (
            chosen(apart, shared_columns(own.columns, entry.columns))
            if (np.isin(apart, old.values) & np.isin(apart, keys.values)).any()
            else update
        )

    def _file_of(self, version: str, first_row: int) -> Path:
        return self._folder / (f"{version}-{first_row}.keys" if first_row else f"{version}.keys")

    def _record_keys(self, keys: RowKeys) -> None:
        """In pieces, so that their text stays small. The first is written last, and stands for all."""
        rows = len(keys.values) if len(keys.values) > _KEYS_IN_A_FILE else None
        for start in reversed(range(0, rows or 1, _KEYS_IN_A_FILE)):
            text = base64.b64encode(keys.values[start : start + _KEYS_IN_A_FILE].astype("<u8").tobytes()).decode()
            piece = _Version(columns=keys.columns, keys=text, rows=rows)
            write_sealed(self._file_of(keys.version, start), "rows", piece, 0o600)

    def _version(self, name: str) -> RowKeys | None:
        try:
            if (first := read_sealed(self._file_of(name, 0), "rows", _Version)) is None:
                return None
            filled = len(first.values)
            keys = np.pad(first.values, (0, (first.rows or filled) - filled))
            while filled < len(keys):
                if (piece := read_sealed(path := self._file_of(name, filled), "rows", _Version)) is None:
                    raise Damaged(f"{path} is missing")
                keys[filled : filled + len(piece.values)] = piece.values
                filled += len(piece.values)
        except Damaged as error:
            raise InputError("its record of earlier jobs is damaged", str(error)) from None
        return RowKeys(first.columns, keys, np.zeros(0, int))


def overlap(own: RowSet, entry: _Entry | RowSet) -> bool:
    is_alike = entry.are_events in (None, own.are_events)
    return is_alike and ((own.is_fit and entry.is_fit) or bool(shared_columns(own.columns, entry.columns)))


def shared_columns(one: Collection[str], other: Collection[str]) -> set[str]:
    """By keys that no spelling changes."""
    first, second = ({column_key(name) for name in each} for each in (one, other))
    return first | second if ANY_COLUMN in first | second else first & second


def column_key(name: str) -> str:
    """R's `crp.level` and `X2nd` find a file's `crp level` and `2nd`."""
    return name if name == ANY_COLUMN else re.sub(r"^x(?![a-z])|[\W_]", "", name_key(name))


def difference_between(one: RowSet, other: RowSet, least: int) -> Difference | None:
    """Of two analyses of one study."""
    if abs(one.size - other.size) >= least or not overlap(one, other):
        return None
    if one.keys.version == other.keys.version:
        return _on_the_same_data(one, other.members, [other.gaps], other.columns, least)
    apart = np.setxor1d(one.keys.values[one.members], other.keys.values[other.members], True)
    return chosen(apart, shared_columns(one.columns, other.columns)) if 0 < len(apart) < least else None


def _on_the_same_data(
    own: RowSet, others: Mask, gaps: list[str], columns: Collection[str], least: int
) -> Difference | None:
    if not 0 < (apart := own.members != others).sum() < least:
        return None
    return (
        Difference("gaps", (f"gaps {own.gaps.split()[0]}",))
        if own.gaps and own.gaps in gaps
        else chosen(own.keys.values[apart], shared_columns(own.columns, columns))
    )


def chosen(keys: Keys, columns: Iterable[str]) -> Difference:
    """Only the columns that both sums hold can be subtracted."""
    cells = itertools.product(keys.tolist(), ["", *sorted(columns)])
    return Difference("choice", tuple(f"row {key:016x} {column}" for key, column in cells))
