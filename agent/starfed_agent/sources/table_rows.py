"""A site that gives its part of a table of characteristics."""

from functools import partial

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.exposure import Exposure
from starfed_agent.sources.table import TableSource
from starfed_core.base.errors import BadMessage
from starfed_core.job.data_table import Selection
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operation import Sized
from starfed_core.protocol.operations.describing import SiteDescription


class TableRowSource(TableSource):
    _last: tuple[Selection, Exposure] | None = None

    def exposure(self, setup: Setup) -> Exposure:
        if self._last is None or self._last[0] != setup.selection:
            use, table = ColumnUse.read(setup.selection, partial(self._table, self._load, setup))
            own = TableRows(table, use, self.name)
            self._last = setup.selection, Exposure(own.rows, tables=[table], table_rows=own)
        return self._last[1]

    def describe(self, setup: Setup) -> SiteDescription:
        raise BadMessage("a table has no description")

    def prepare(self, setup: Setup, plan: Plan) -> Sized:
        raise BadMessage("a table has no plan")
