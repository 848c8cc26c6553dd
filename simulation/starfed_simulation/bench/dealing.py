"""Dealing a case's one table to sites anew: by columns, or by rows in the order of a column."""

from typing import Literal

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import LABEL, AnyColumn, NumberColumn, Table
from starfed_agent.offline.local_job import table_source
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_agent.sources.columns import ColumnSource
from starfed_agent.sources.labels import labels_from
from starfed_agent.sources.table import Loader, table_loader
from starfed_core.base.errors import InputError
from starfed_core.job.settings import Count, Settings
from starfed_core.job.tables import Job
from starfed_core.job.variables import Variable
from starfed_simulation.bench.instances import Instance, site_names

_ID = "dealt row"


class Deal(Settings):
    sites: Count
    by: Literal["columns", "rows"] = "columns"
    first_rows: Count | None = None
    sort_by: str | None = None


def dealt(job: Job, table: Table | None, deal: Deal) -> tuple[Job, Instance]:
    if table is None:
        raise InputError("deal needs a case with one table: a job with data.file, or an instance that has rows")
    use, table = ColumnUse(job.data), table.take(np.arange(len(table))[: deal.first_rows])
    if deal.sort_by:
        order = Rows(table, use.wanted, slice(None)).numbers(Variable(deal.sort_by)).argsort(kind="stable")
        table = table.take(order)
    if deal.by == "columns":
        return _by_columns(job, table, use, deal.sites)
    shards = zip(site_names(deal.sites), np.array_split(np.arange(len(table)), deal.sites), strict=True)
    return job, Instance({name: table_source(name, table.take(rows)) for name, rows in shards})


def _by_columns(job: Job, table: Table, use: ColumnUse, sites: int) -> tuple[Job, Instance]:
    """The columns go to the sites in turn."""
    key, label = use.wanted.key, job.data.label if table.matrix is None else LABEL
    if job.data.formula or not label:
        raise InputError("deal by columns needs data.label, and no formula")
    features: list[AnyColumn] = [table.columns[key(each.column)] for (each,) in use.terms(table)]
    if table.matrix is not None:
        features = [NumberColumn(str(at), each) for at, each in enumerate(table.matrix.toarray().T) if each.any()]

    def loader(columns: list[AnyColumn]) -> Loader:
        ids = NumberColumn(_ID, np.arange(float(len(table))))
        return table_loader(Table(table.source, {key(each.name): each for each in [ids, *columns]}, table.lines))

    changes: dict[str, object] = {"partition": "columns", "id": _ID, "label": label, "exclude": [], "split_by": None}
    job = job.model_copy(update={"data": job.data.model_copy(update=changes)})
    named = enumerate(site_names(sites))
    sources: dict[str, Source] = {name: ColumnSource(name, loader(features[at::sites]), Policy()) for at, name in named}
    return job, Instance(sources, server_data=labels_from(loader([table.columns[key(label)]]), job))
