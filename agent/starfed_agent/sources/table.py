"""What the sites that hold a table share: reading it once for a job, and describing its columns."""

import hashlib
import logging
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.derived import Evaluator
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.predictions import read_with_predictions
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.data.threads import map_columns
from starfed_agent.data.value_labels import with_shared_labels
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table
from starfed_agent.sources.base import Source
from starfed_agent.sources.profiles import profile_of, wanted_for_profile
from starfed_core.base.errors import passing_over_faults
from starfed_core.base.version import CURRENT
from starfed_core.design.pooled_constants import Constants
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Column, Setup, SharedLabels
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.profiling import SiteProfile

log = logging.getLogger("starfed")

Loader = Callable[[Reading, Wanted], Table]
"""Gives the site's own table. The job says how to read it, never which file it is."""


def file_loader(path: Path) -> Loader:
    return lambda reading, wanted: read_table(path, reading, wanted)


def table_loader(table: Table) -> Loader:
    return lambda reading, wanted: table


def describe_columns(rows: Rows, variables: list[Variable]) -> tuple[list[Column], Moments]:
    @np.errstate(all="ignore")
    def describe(variable: Variable) -> tuple[Column, Moments]:
        name = replace(variable, column=rows.spelling(variable.column)).name
        if not rows.has_levels(variable):
            return Column(name=name), Moments.of_columns(len(rows), [rows.numbers(variable)])
        return Column(name=name, levels=rows.level_counts(variable.column)), Moments.empty(1)

    described = map_columns(describe, variables, len(rows))
    return [column for column, _ in described], Moments.side_by_side(len(rows), [part for _, part in described])


class TableSource(Source):
    """Reads its table once, and only the columns that the site offers."""

    def __init__(self, name: str, load: Loader, policy: Policy, load_test: Loader | None = None) -> None:
        super().__init__(name, policy)
        self._load, self._load_test = load, load_test
        self._tested: ModelFrame | None = None
        self._cached: tuple[tuple[Selection, Constants], ModelFrame, str] | None = None
        self._labelled: tuple[ModelFrame, dict[str, SharedLabels], ModelFrame] | None = None

    def own_frame(self, setup: Setup) -> ModelFrame:
        """Without what other sites share."""
        key = (setup.selection, setup.constants)
        if self._cached is None or self._cached[0] != key:
            same = self._cached[1] if self._cached and self._cached[0][0] == setup.selection else None
            self._cached = self._tested = self._labelled = None
            frame = (
                ModelFrame(same.table, same.use, self.name, setup.constants) if same else self._read(self._load, setup)
            )
            self._cached = (key, frame, frame.fingerprint())
        return self._cached[1]

    def frame(self, setup: Setup) -> ModelFrame:
        own = self.own_frame(setup)
        if setup.value_labels and (self._labelled is None or self._labelled[:2] != (own, setup.value_labels)):
            self._labelled = (own, setup.value_labels, self._with_shared_labels(own, setup))
        return self._labelled[2] if setup.value_labels and self._labelled else own

    def fingerprint(self, setup: Setup) -> str:
        self.own_frame(setup)
        assert self._cached is not None
        return self._cached[2]

    def data_version(self, setup: Setup) -> str:
        """It differs between readings in any case, or else two of them would show whether some cell holds a value."""
        reading, keep_case = self.policy.reading(self.reading(setup)), setup.selection.letter_case == "keep"
        every = self.policy.offered(Wanted(others=True, keep_case=keep_case, purpose="show"))
        with passing_over_faults():
            parts = [RowKeys.of(load(reading, every)).version for load in (self._load, self._load_test) if load]
            return hashlib.sha256(" ".join([reading.model_dump_json(), *parts]).encode()).hexdigest()[:16]
        return secrets.token_hex(8)  # data that cannot be read as a whole is never taken for the same

    def _with_shared_labels(self, own: ModelFrame, setup: Setup) -> ModelFrame:
        if not setup.value_labels or setup.selection.partition != "rows":
            return own
        table = with_shared_labels(own.table, own.as_read.wanted, setup.value_labels)
        return ModelFrame(table, own.use, self.name, setup.constants)

    def _read(self, load: Loader, setup: Setup, edition: int = CURRENT) -> ModelFrame:
        use, table = ColumnUse.read(setup.selection, partial(self._table, load, setup), edition)
        return ModelFrame(table, use, self.name, setup.constants)

    def _table(self, load: Loader, setup: Setup, wanted: Wanted) -> Table:
        return read_with_predictions(partial(self._file_columns, load, setup), wanted, setup.selection, self.name)

    def _file_columns(self, load: Loader, setup: Setup, wanted: Wanted) -> Table:
        self.policy.check_columns(list(wanted.required), wanted.keep_case)
        reading, wanted = self.policy.reading(self.reading(setup)), self.policy.offered(wanted)
        table = recoded(load(reading, for_recoding(wanted, reading)), reading, wanted)
        if table.guessed_encoding and wanted.edition == CURRENT:
            log.warning("%s is not UTF-8; it is read as Windows-1252 unless data.encoding is set", table.source)
        return table

    def _profiled(self, setup: Setup) -> Rows:
        wanted = wanted_for_profile(setup)
        rows = Rows(self._table(self._load, setup, wanted), wanted, slice(None), setup.selection.letter_case)
        where = setup.selection.roles.where
        return rows.where(Evaluator(rows, self.name, {}).holds(where)) if where else rows

    def profile(self, setup: Setup) -> SiteProfile:
        return SiteProfile(profile_of(self._profiled(setup)))
