"""A standing site's data. It is read once for all jobs, and again only when it has changed."""

import contextlib
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from starfed_agent.data import room
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.table import NumberColumn, Table, Wanted
from starfed_agent.large.scratch import Scratch
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import Unreadable, kinds, read_table, require_file, summaries
from starfed_agent.readers.packing import DAMAGE, ZIP, open_bytes
from starfed_agent.sources.table import Loader
from starfed_core.base.errors import InputError, Outage
from starfed_core.base.version import CURRENT
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import r_twins
from starfed_core.protocol.doubts import DoubtKind

_READINGS_KEPT, _OWN_READS_KEPT = 2, 4
_FINE_TICK, _COARSE_TICK = 0.02, 2.0


def stamp_of(path: Path) -> tuple[object, ...]:
    """Equal as long as nothing has written to the file, or put another in its place."""
    for _ in range(2):
        try:
            found = [each.stat() for each in ([path, *sorted(path.rglob("*"))] if path.is_dir() else [path])]
        except OSError:
            return ()
        # A write within the same tick of the file system's clock would leave no trace, so that tick is waited out.
        newest = max(each.st_mtime_ns for each in found)
        tick = _FINE_TICK if newest % 10**9 else _COARSE_TICK
        if not 0 <= (age := time.time() - newest / 1e9) < tick:
            break
        time.sleep(tick - age)
    return tuple((each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found)


def require_present(path: Path) -> None:
    try:
        require_file(path)
    except InputError as error:
        raise Outage("its data file cannot be opened", str(error)) from None  # the path stays here


class Snapshot:
    """One state of the data. A job gets its columns from a reading of them all, where that is surely the same."""

    def __init__(self, read: Loader, policy: Policy) -> None:
        self._read, self._policy = read, policy
        self._wholes: dict[str, Table | None] = {}
        self._own_reads: dict[str, Table] = {}
        self._keys: list[tuple[Table, RowKeys]] = []
        self._lock = threading.RLock()
        """Each job has a thread."""

    def load(self, reading: Reading, wanted: Wanted) -> Table:
        with self._lock:
            return self._load(reading, wanted)

    def _load(self, reading: Reading, wanted: Wanted) -> Table:
        if wanted.edition != CURRENT:  # only to compare with
            return self._read(reading, wanted)
        whole = self._whole(reading, wanted)
        if whole is not None and (part := _part_of(whole, wanted)) is not None:
            return replace(part, origin=whole)
        key = repr((reading.model_dump_json(exclude={"recode"}), wanted))
        return replace(_kept(self._own_reads, key, lambda: self._read(reading, wanted), _OWN_READS_KEPT), origin=whole)

    def keys_of(self, table: Table) -> RowKeys:
        whole = table if table.origin is None else table.origin
        with self._lock:
            if not any(known is whole for known, _ in self._keys):
                self._keys = [*self._keys[-_READINGS_KEPT:], (whole, RowKeys.of(whole))]
            return next(keys for known, keys in self._keys if known is whole)

    def _whole(self, reading: Reading, wanted: Wanted) -> Table | None:
        def read() -> Table | None:
            named = wanted.required + wanted.optional  # they help to find the header
            every = Wanted(optional=named, others=True, keep_case=wanted.keep_case, purpose="show")
            try:
                return self._read(reading, self._policy.offered(every))
            except Outage:
                raise
            except InputError:
                return None

        key = repr((reading.model_dump_json(exclude={"recode"}), wanted.keep_case))
        return _kept(self._wholes, key, read, _READINGS_KEPT)


def _kept[Kept](cache: dict[str, Kept], key: str, make: Callable[[], Kept], most: int) -> Kept:
    cache[key] = cache.pop(key) if key in cache else make()
    while len(cache) > most:
        del cache[next(iter(cache))]
    return cache[key]


def _part_of(whole: Table, wanted: Wanted) -> Table | None:
    """None if the job's own reading might differ, or would have an error to report."""
    key, faulty = wanted.key, {name and wanted.key(name) for name, _ in whole.faults}
    present = {*whole.columns, *faulty}
    named, excluded = set(map(key, wanted.required + wanted.optional)), set(map(key, wanted.excluded))
    unused = set(map(key, whole.unused))
    absent = {*map(key, wanted.required + wanted.optional + wanted.excluded + wanted.recoded)} - present - unused
    has_twin = r_twins(absent, [column.name for column in whole.columns.values()], wanted.keep_case)
    chosen = {each for each in present if each is None or each in named or (wanted.others and each not in excluded)}
    if wanted.purpose == "private" or has_twin or named & unused or set(map(key, wanted.required)) - present:
        return None
    if (chosen & faulty or DoubtKind.SUMMARY_ROW.of() in whole.doubts) and wanted.purpose != "show":
        return None
    columns = {name: column for name, column in whole.columns.items() if name in chosen}
    for name in columns.keys() & set(map(key, wanted.as_text)):
        if isinstance(column := columns[name], NumberColumn):
            values = column.values[~column.missing]
            if (values % 1).any() or (np.abs(values) >= 2**53).any():  # their spelling would count
                return None
            column = column.as_text()
        columns[name] = replace(column, dates=None)
    ends = {0, *range(max(len(whole) - summaries.ROWS_AT_AN_END, 0), len(whole))}
    if wanted.purpose != "show" and summaries.computed(columns.values(), ends):
        return None
    left = [column.name for name, column in whole.columns.items() if name not in chosen]
    left += [name for name, _ in whole.faults if name and key(name) not in chosen]
    faults = tuple(fault for fault in whole.faults if (fault[0] and key(fault[0])) in chosen)
    return replace(whole, columns=columns, unused=(*whole.unused, *left), faults=faults)


class Store(Protocol):
    def current(self) -> Snapshot: ...

    def has_changed(self) -> bool:
        """As far as can be told at no cost."""

    def stamp(self) -> object:
        """It differs once the data has changed, as far as can be told at no cost."""


class FileStore:
    def __init__(self, path: Path, policy: Policy) -> None:
        require_present(path)
        self.path, self._policy = path, policy
        self._stamp: tuple[object, ...] = ()
        self._snapshot: Snapshot | None = None

    def current(self) -> Snapshot:
        if self._snapshot is None or self.has_changed():
            self._stamp = stamp = stamp_of(self.path)
            self._snapshot = Snapshot(lambda reading, wanted: self._read(stamp, reading, wanted), self._policy)
        return self._snapshot

    def has_changed(self) -> bool:
        return stamp_of(self.path) != self._stamp

    def stamp(self) -> object:
        return stamp_of(self.path)

    def _read(self, stamp: tuple[object, ...], reading: Reading, wanted: Wanted) -> Table:
        require_present(self.path)
        try:
            _check_can_be_read(self.path)
            return read_table(self.path, reading, wanted)
        except Unreadable as error:
            raise Outage("its data file cannot be read", str(error)) from None
        finally:  # a fault in a file that is half written is none
            if stamp_of(self.path) != stamp:
                raise Outage("its data file is being written")


def _check_can_be_read(path: Path) -> None:
    """Within the site's memory. The reader reports any fault of the file."""
    with contextlib.suppress(*DAMAGE):
        if room.limits and path.is_file():
            with open_bytes(path) as file:
                start = file.read(kinds.START_BYTES)
            if kind := "xlsx" if start.startswith(ZIP) else kinds.statistical_format(start):
                room.check_whole(path, f"a file in the format {kind}")


class QueryStore:
    """A database cannot say whether it has changed, so the query runs for each job."""

    def __init__(self, url: str, query: str, policy: Policy, scratch: Scratch) -> None:
        self._url, self._query, self._policy, self._scratch = url, query, policy, scratch
        self._last: tuple[Any, Snapshot] | None = None

    def current(self) -> Snapshot:
        from starfed_agent.large.query import sorted_on_disk
        from starfed_agent.readers.parquet import read_parts
        from starfed_agent.readers.postgres import result_of, run_query

        if room.limits:
            parts, content = sorted_on_disk(result_of(self._url, self._query), self._scratch, room.limits[-1])
        else:
            parts = [content := run_query(self._url, self._query)]
        if self._last is None or not self._last[0].equals(content):
            read = partial(read_parts, "the query", parts, format="PostgreSQL")
            self._last = content, Snapshot(read, self._policy)
        return self._last[1]

    def has_changed(self) -> bool:
        return False

    def stamp(self) -> object:
        return None
