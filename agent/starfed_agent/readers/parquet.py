"""Parquet files."""

from pathlib import Path

import numpy as np
import polars as pl

from starfed_agent.data.table import Table, Wanted
from starfed_agent.readers import open_bytes
from starfed_agent.readers.cells import Conventions
from starfed_agent.readers.header import Header
from starfed_agent.readers.records import TableBuilder
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import tidy
from starfed_core.job.tables import Reading


def read_parquet(path: Path, reading: Reading, wanted: Wanted) -> Table:
    """Rows count as lines in messages."""
    try:
        with open_bytes(path) as file:
            frame = pl.read_parquet(file)  # type: ignore[arg-type]
        # pandas stores its row numbers under this name.
        names = ["" if name.startswith("__index_level_") else tidy(name) for name in frame.columns]
        conventions = Conventions.learn(reading, [], dot_by_default=True)
        table = TableBuilder(path.name, Header(names, 0, 0), wanted, conventions, frame.height)
        as_text = set(map(wanted.key, wanted.as_text))
        pieces = (_piece(frame.to_series(at), wanted.key(names[at]) in as_text) for at in table.builders)
        table.add_columns(np.arange(1, frame.height + 1), pieces)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path.name} is not a Parquet file of plain columns", str(error)[:200]) from None
    return table.finish({"format": "Parquet"})


def _piece(column: pl.Series, as_text: bool) -> pl.Series:
    return column.cast(pl.Float64 if column.dtype.is_numeric() and not as_text else pl.String)
