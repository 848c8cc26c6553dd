"""The usable rows of a table, with each column in the part that the job gives it."""

import itertools
import math
import zlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.derived import Evaluator, check_defined, with_derived
from starfed_agent.data.ids import are_ids_by_case
from starfed_agent.data.in_order import gathered, occurring
from starfed_agent.data.levels import LEVEL_KEYS, each_spelt, ranks_by
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import LABEL, DateForm, NumberColumn, Table, TextColumn
from starfed_agent.data.threads import map_columns
from starfed_core.base.arrays import MANY_ROWS, Indices, Vector
from starfed_core.base.errors import InputError
from starfed_core.base.version import Edition
from starfed_core.design.pooled_constants import Constants, own_constants
from starfed_core.job.arguments import columns_of
from starfed_core.job.expression import Node, column
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import name_order
from starfed_core.job.variables import Variable


class ModelFrame:
    """A table under a selection: which rows are usable, and their labels, weights and offsets."""

    def __init__(self, table: Table, use: ColumnUse, site: str = "", constants: Constants | None = None) -> None:
        selection, roles = use.selection, use.roles
        self.table, self.use, self.terms = table, use, use.terms(table)
        self.variables = list(dict.fromkeys(variable for term in self.terms for variable in term))
        self.label = LABEL if table.matrix is not None else roles.label
        if table.matrix is not None and (use.listed is not None or use.categorical or selection.exclude):
            raise InputError(f"{table.source} is a LIBSVM file: its columns have no names to select or to code")
        if self.label is None and selection.partition == "rows":
            raise InputError(f"{table.source} is a table, so the job needs data.label")
        wanted = replace(use.wanted, found={key: each.name for key, each in table.columns.items()})
        everything = Rows(
            table, wanted if selection.partition == "rows" else use.wanted, slice(None), selection.letter_case
        )
        special = [name for name in use.special if name != roles.label] + ([self.label] if self.label else [])
        self.names = list(dict.fromkeys(special + [variable.column for variable in self.variables]))
        self._site, self.as_read = site, everything
        self._refuse_unnamed_dates()
        self._select(constants or {})
        if any(call.text not in (constants or {}) for call in roles.moment_calls):
            self._select(own_constants(self.moment_values()))
        check_defined(self.usable, roles.derived)
        for name in self.names:
            if (levels := selection.declared(selection.levels, name)) is not None:
                self.usable.require(
                    self.usable.narrow_codes(name, levels) >= 0, name, "a value that data.levels does not list"
                )
        present = {*table.columns, *map(use.wanted.key, table.unused)}
        self.excluded = [name for name in selection.exclude if use.wanted.key(name) in present]
        self.dropped = len(self.everything) - len(self.usable)
        self.unselected = len(table) - len(self.everything)

    def _refuse_unnamed_dates(self) -> None:
        """A date among the default features is far more often a date of birth or of entry that was overlooked."""
        rows = self.as_read
        named = {rows.wanted.key(each.column) for each in self.use.listed or ()}
        for name in (each.column for each in self.variables if rows.wanted.key(each.column) not in named):
            if (column := rows.column(name)).dates is DateForm.WRITTEN and not column.missing.all():
                cause = (
                    "these look like dates or times; name the column in data.exclude "
                    "or, to fit it, in data.features or "
                    "a formula for days, or in data.categorical for levels"
                )
                raise rows.error(int(column.missing.argmin()), name, cause)

    def _select(self, constants: Constants) -> None:
        roles, evaluator = self.use.roles, Evaluator(self.as_read, self._site, constants)
        rows = with_derived(evaluator, self.as_read, roles.derived)
        self.conditions, self.evaluator = dict(evaluator.conditions), evaluator
        self.everything = rows.where(evaluator.holds(roles.where)) if roles.where else rows
        self.usable = self.everything.where(self.everything.complete(self.names))
        for name, what in ((roles.weights, "weight"), (roles.trials, "number of trials")):
            if name:
                values = self.usable.numbers(Variable(name))
                self.usable.require(values >= 0, name, f"a negative {what}")
                self.usable = self.usable.where(values > 0)

    def rows_with_words(self) -> list[int]:
        evaluator = Evaluator(self.as_read, self._site, {})
        tests = (
            Node("==", (column(name), Node("constant", value=word))) for name, word in self.use.selection.roles.words
        )
        return [int(evaluator.holds(each).sum()) for each in tests]

    def moment_values(self, rows: Rows | None = None) -> dict[Node, Vector]:
        """What each `scale` and `poly` is taken of."""
        evaluator = Evaluator(self.usable if rows is None else rows, self._site, {})
        found = {call: evaluator.numbers(call.arguments["x"]) for call in self.use.roles.moment_calls}
        for call, numbers in found.items():
            if not np.isfinite(numbers.values[~numbers.missing]).all():
                raise InputError(f"{self.usable.table.source}: {call.arguments['x'].text} is not finite in some row")
        return {call: numbers.values[~numbers.missing] for call, numbers in found.items()}

    @property
    def sources(self) -> tuple[str, ...]:
        """The file's own columns that are in use."""
        where = self.use.roles.where
        return tuple(dict.fromkeys([*self.use.roles.sources(self.names), *(columns_of(where) if where else ())]))

    @cached_property
    def date_columns(self) -> list[str]:
        """Those that are taken as days."""
        rows, roles = self.as_read, self.use.roles
        plain = [
            each.column
            for each in self.variables
            if each.column not in roles.derived and not self.usable.has_levels(each)
        ]
        times = [name for name in roles.times if name not in roles.derived]
        written = [name for name in plain if isinstance(rows.column(name), TextColumn)]
        return list(dict.fromkeys([*self.evaluator.comparer.date_columns, *filter(rows.dates, written + times)]))

    def factors(self) -> list[str]:
        """The features that are taken as levels."""
        return [each.column for each in self.variables if self.usable.has_levels(each)]

    def weights(self, rows: Rows) -> Vector:
        """Times the trials, if the label counts successes."""
        names = list(filter(None, [self.use.roles.weights, self.use.roles.trials]))
        if not names and len(rows) >= MANY_ROWS:
            return np.broadcast_to(1.0, len(rows))
        return math.prod((rows.numbers(Variable(name)) for name in names), start=np.ones(len(rows)))

    def groups(self, rows: Rows, names: Iterable[str]) -> Indices:
        """Rows that agree in all these columns get the same number, from 0."""
        groups: Indices = np.zeros(len(rows), dtype=np.int8)
        for name in names:
            text, keep_case = rows.column(name).as_text(), rows.wanted.keep_case or self.case_matters_in(name)
            own = gathered(ranks_by(text.levels, LEVEL_KEYS[keep_case]), text.codes)
            if groups.any():
                groups = np.unique(groups.astype(int) * len(text.levels) + own, return_inverse=True)[1]
            else:
                groups = gathered(occurring(own, len(text.levels)).cumsum() - 1, own)
        return groups

    def case_matters_in(self, name: str) -> bool:
        """Of a column of strata or clusters, where the job does not say."""
        rows = self.everything
        is_open = self.use.selection.letter_case is None and rows.wanted.edition > Edition.SECOND
        return is_open and are_ids_by_case(rows.column(name).as_text())

    def proportions(self, rows: Rows) -> Vector:
        assert self.label is not None
        values, trials = rows.numbers(Variable(self.label)), self.use.roles.trials
        most = rows.numbers(Variable(trials)) if trials else 1.0
        cause = "the successes are not between 0 and the number of trials" if trials else "no proportion from 0 to 1"
        rows.require((values >= 0) & (values <= most), self.label, cause)
        return values / most

    def offsets(self, rows: Rows) -> Vector | None:
        return rows.numbers(self.use.roles.offset) if self.use.roles.offset else None

    def labels(self, rows: Rows, classes: list[str]) -> Vector:
        """Numbers, or positions among the classes with -1 for a class that is not one of them."""
        assert self.label is not None
        if rule := self.use.selection.positive:
            return rows.rule_holds(self.label, LabelRule.parse(rule)).astype(float)
        return rows.narrow_codes(self.label, classes).astype(float) if classes else rows.numbers(Variable(self.label))

    def fingerprint(self) -> str:
        """Of the values in use, so that saving the file again changes nothing and editing a cell does."""
        rows = self.usable

        def checksum(name: str) -> int:
            column = rows.column(name)
            if isinstance(column, NumberColumn):
                return zlib.crc32(np.ascontiguousarray(column.values, "<f8").data)
            sums = (zlib.crc32(key.encode()) for key in each_spelt(column.levels, LEVEL_KEYS[True]))
            return zlib.crc32(gathered(np.fromiter(itertools.chain(sums, [0]), "<u4"), column.codes).data)

        names = sorted(self.sources, key=lambda name: name_order(name, rows.wanted.keep_case))
        crc = zlib.crc32(np.array(map_columns(checksum, names, len(rows)), "<u4").data)
        if rows.table.matrix is not None:
            matrix = rows.table.matrix
            for part in (matrix.indptr.astype("<i8"), np.asarray(matrix.indices, "<i4"), matrix.data):
                crc = zlib.crc32(np.ascontiguousarray(part).data, crc)
        return f"{len(rows)}-{crc:08x}"
