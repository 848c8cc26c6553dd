"""Columns that are held in few bytes give back exactly what was read, however the file is cut into pieces."""

import numpy as np
import polars as pl
import pytest

from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.short_numbers import shortened
from starfed_agent.data.table import NumberColumn, array_table
from starfed_agent.readers import pieces
from starfed_agent.readers.cells import ColumnBuilder, Treatment
from starfed_agent.readers.conventions import Conventions
from starfed_core.base.errors import InputError
from starfed_core.base.version import CURRENT
from starfed_core.job.data_table import Reading


def built(cells, size):
    builder = ColumnBuilder("file", "x", Conventions.learn(Reading(), [], True, CURRENT), Treatment())
    for start in range(0, len(cells), size):
        builder.add(pl.Series(cells[start : start + size], dtype=pl.String))
    return builder.finish(np.arange(len(cells)) + 2)


@pytest.mark.parametrize("places", range(4))
def test_every_short_number_comes_back_bit_for_bit(places):
    values = np.array([float(f"{digits}e-{places}") for digits in range(-32766, 32767)] + [np.nan, -0.0])
    assert shortened(values).floats().tobytes() == values.tobytes()


@pytest.mark.parametrize("value", [32767, -32767, -32768, 0.1 + 0.2, 1e-4, 1e300, np.inf, 5e-324])
def test_one_long_number_keeps_a_column_long(value):
    assert shortened(np.append(np.ones(100), value)) is None


@pytest.mark.parametrize("size", [1, 3, 100])
@pytest.mark.parametrize("last", ["8", "0.123456", "40000", "1,234.5"])
def test_pieces_of_other_widths_join(size, last):
    column = built(["1", "", "-0.0", "2.25", "300", "NA", " 7.5", last], size)
    expected = np.array([1, np.nan, -0.0, 2.25, 300, np.nan, 7.5, float(last.replace(",", ""))])
    np.testing.assert_array_equal(column.values, expected)
    assert np.signbit(column.values[2]) and list(column.missing) == list(np.isnan(expected))


@pytest.mark.parametrize("size", [7, 1000])
def test_levels_and_first_faults_beyond_one_list_of_cells(size, monkeypatch):
    monkeypatch.setattr(pieces, "_LONGEST_LIST", 20)
    cells = ["ward " + "abcdefghijklmnopqrstuvwxyz"[at % 26] * (1 + at % 7) for at in range(400)] + [None, "NA"]
    column = built(cells, size)
    assert [column.levels[code] for code in column.codes[:400]] == cells[:400] and list(column.codes[400:]) == [-1, -1]
    with pytest.raises(InputError, match=r"line 302, column 'x': a spreadsheet's error value"):
        built([*cells[:300], "#REF!", *cells[:50], "#REF!"], size)


def test_short_numbers_have_the_levels_of_long_ones():
    values = np.append(np.random.default_rng(0).integers(-200, 200, 2000) / 10, [np.nan, -0.0, 0.0])
    short, long = (NumberColumn("x", held).as_text() for held in (shortened(values), values))
    assert short.levels == long.levels and np.array_equal(short.codes, long.codes)


def test_equal_rows_have_keys_that_count_up_in_their_order():
    keys = RowKeys.of(array_table(np.zeros((6, 1)), np.array([5.0, 7, 5, 9, 5, 7]))).values.tolist()
    assert [keys[2] - keys[0], keys[4] - keys[0], keys[5] - keys[1]] == [1, 2, 1] and len(set(keys)) == 6
