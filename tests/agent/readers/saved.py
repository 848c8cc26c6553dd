"""One small table, and ways to read it back."""

import numpy as np
import pandas as pd

from starfed_agent.data.table import NumberColumn, Wanted
from starfed_agent.readers import read_table
from starfed_core.job.data_table import Reading

_RNG = np.random.default_rng(1)
PATIENTS = pd.DataFrame(
    {
        "age": _RNG.integers(30, 90, 40),
        "crp": _RNG.integers(11, 250, 40) / 10,
        "sex": _RNG.choice(["female", "male"], 40),
        "died": _RNG.integers(2, size=40),
    }
)
CSV, VALUES = PATIENTS.to_csv(index=False), PATIENTS.to_dict("list")


def table_of(path, content=None, wanted=None, **settings):
    if content is not None:
        path /= "site.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, Reading.check(settings, "the test"), wanted or Wanted(others=True))


def read(*arguments, **settings):
    """Each column's values, with None for missing."""
    return {column.name: _values(column) for column in table_of(*arguments, **settings).columns.values()}


def doubts(*arguments, **settings):
    return [(each.kind, each.column) for each in table_of(*arguments, **settings).doubts]


def _values(column):
    if isinstance(column, NumberColumn):
        return [None if np.isnan(value) else value for value in column.values.tolist()]
    return [None if code < 0 else column.levels[code] for code in column.codes]


def with_column(cells, **options):
    """The table with one more column, `x`, that repeats these cells."""
    return PATIENTS.assign(x=np.resize(np.array(cells, dtype=object), 40)).to_csv(index=False, **options)
