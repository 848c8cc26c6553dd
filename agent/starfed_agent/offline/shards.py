"""One file dealt out to several agents."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.recoding import for_recoding
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import LABEL, NumberColumn, Table, Wanted
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table
from starfed_agent.sources.store import Snapshot
from starfed_agent.sources.table import Loader, file_loader
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Data, Reading, check_names
from starfed_core.job.spelling import level_order
from starfed_core.job.tables import Job
from starfed_core.study.planning import analyses_of


def read_shards(path: Path, job: Job) -> tuple[Table, dict[str, Indices]]:
    """The whole table, and each agent's rows. A row that names no site is nobody's."""
    data = job.data
    use, table = ColumnUse.read(data, lambda wanted: read_table(path, data.reading_at(""), _with_split(data, wanted)))
    return table, _shards(table, _with_split(data, use.wanted), data, job.method.seed)


class StudyShards:
    """For a study the file is read and dealt once, and each analysis takes its own columns."""

    def __init__(self, path: Path, job: Job) -> None:
        labelled = (each.job.data for each in analyses_of(job).values() if each.job.data.label_name)
        self._snapshot, self._data = Snapshot(file_loader(path), Policy()), next(labelled, job.data)
        label = self._data.roles.sources([self._data.label_name or LABEL])
        wanted = Wanted(optional=label, keep_case=job.data.letter_case == "keep", purpose="show")
        self.table = self._load(wanted)
        self.shards = _shards(self.table, _with_split(self._data, wanted), self._data, job.method.seed)

    def loader(self, name: str) -> Loader:
        def load(reading: Reading, wanted: Wanted) -> Table:
            table = self._load(wanted)
            return table.take(np.flatnonzero(np.isin(table.lines, self.table.lines[self.shards[name]])))

        return load

    def _load(self, wanted: Wanted) -> Table:
        return self._snapshot.load(self._data.reading_at(""), _with_split(self._data, wanted))


def _with_split(data: Data, wanted: Wanted) -> Wanted:
    if data.split_by:
        wanted = replace(wanted, required=(*wanted.required, data.split_by), as_text=(*wanted.as_text, data.split_by))
    for name in ["", *data.sites]:  # each site recodes its own share
        wanted = for_recoding(wanted, data.reading_at(name))
    return wanted


def _shards(table: Table, wanted: Wanted, data: Data, seed: int) -> dict[str, Indices]:
    rows = Rows(table, wanted, slice(None), data.letter_case)
    if data.split_by:
        if not len(placed := np.flatnonzero(rows.complete([data.split_by]))):
            raise InputError(f"{table.source}, column {data.split_by!r}: no row names a site")
        rows = rows.where(placed)
        names = sorted(rows.level_counts(data.split_by), key=level_order)
        check_names(names, "data.split_by")
        codes = rows.codes(data.split_by, names)
        parts = np.split(placed[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        return dict(zip(names, parts, strict=False))
    return deal(rows, data, seed)


def deal(rows: Rows, data: Data, seed: int) -> dict[str, Indices]:
    count = data.split or 1
    if count > len(rows):
        raise InputError(f"data.split is {count}, but {rows.table.source} has only {len(rows)} rows")
    if data.split_order == "random":
        order = np.random.default_rng(seed).permutation(len(rows))
    else:
        name = (
            LABEL
            if rows.table.matrix is not None
            else next(iter(data.roles.sources([data.label_name or LABEL])), LABEL)
        )
        column = rows.column(name)
        if isinstance(column, NumberColumn):
            order = np.argsort(column.values, kind="stable")
        else:
            order = np.argsort(rows.codes(name, sorted(column.levels, key=level_order)), kind="stable")
    parts = np.array_split(order, count)
    return {f"site{at + 1:0{len(str(count))}}": np.sort(part) for at, part in enumerate(parts)}
