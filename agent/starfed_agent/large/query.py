"""A query's result on disk, in the order that it would have in memory.

A sample of the rows gives the bounds of buckets. The rows are dealt into those, and each bucket is sorted by itself.
"""

import hashlib
import io
import itertools
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import polars as pl

from starfed_agent.large.scratch import Scratch
from starfed_agent.readers.parquet import Part
from starfed_agent.readers.postgres import Result, number_type

_BYTES_FOR_A_CELL, _FEWEST_ROWS, _SAMPLED_IN_A_BUCKET = 500, 100, 16
_WIDENING = (pl.Int64(), pl.String(), pl.Float64())
"""A column of numbers has the last of these that any of its batches has."""
Place = tuple[int, int]


class _Shelf:
    """Data frames in one file."""

    def __init__(self, scratch: Scratch) -> None:
        self._file = scratch.file()
        weakref.finalize(self, self._file.close)

    def put(self, frame: pl.DataFrame) -> Place:
        frame.write_ipc(content := io.BytesIO(), compression="lz4")
        start, rest = self._file.tell(), content.getbuffer()
        while rest:
            rest = rest[self._file.write(rest) :]
        return start, content.tell()

    def get(self, place: Place) -> pl.DataFrame:
        return pl.read_ipc(os.pread(self._file.fileno(), place[1], place[0]))


@dataclass(frozen=True)
class _Bucket:
    shelf: _Shelf
    places: Mapping[str, Place]
    height: int
    schema: pl.Schema

    def get_column(self, name: str) -> pl.Series:
        return self.shelf.get(self.places[name]).to_series()


def sorted_on_disk(
    query: AbstractContextManager[Result], scratch: Scratch, limit: int
) -> tuple[Sequence[Part], pl.DataFrame]:
    """The rows; and a digest of them, which is equal as long as they are."""
    try:
        with query as result:
            most = max(limit // _BYTES_FOR_A_CELL // len(result.names), _FEWEST_ROWS)
            fetched = _Fetched(result, _Shelf(scratch), most)
        shelf, parts, digest = _Shelf(scratch), [], hashlib.sha256(repr(fetched.schema).encode())
        for rows in _in_order(fetched, _Shelf(scratch)):
            rows.columns = fetched.schema.names()
            places = {each.name: shelf.put(each.to_frame()) for each in rows.get_columns()}
            parts.append(_Bucket(shelf, places, rows.height, fetched.schema))
            digest.update(rows.hash_rows().to_numpy().tobytes())
    except OSError as error:
        raise scratch.outage(error) from None
    return parts, pl.DataFrame([[digest.hexdigest()]])


class _Fetched:
    """Its columns are named by their positions, and the last numbers the rows, so that no two are equal."""

    def __init__(self, result: Result, shelf: _Shelf, most: int) -> None:
        self._shelf, self._places, self.most = shelf, list[Place](), most
        types: dict[str, pl.DataType] = dict.fromkeys(result.numbers, _WIDENING[0])
        rng, rows, sample = np.random.default_rng(0), 0, []
        for batch in result.batches:
            types = {name: max(kind, number_type(batch[name]), key=_WIDENING.index) for name, kind in types.items()}
            batch.columns = list(map(str, range(batch.width)))
            numbered = batch.with_columns(row=pl.Series(np.arange(rows, rows := rows + batch.height)))
            self._places += map(shelf.put, list(numbered.iter_slices(most)) or [numbered])
            drawn = numbered.filter(rng.random(batch.height) < _SAMPLED_IN_A_BUCKET / most)
            sample.append(shelf.put(drawn))  # in memory, it would keep all the batch's text alive
        self.schema, self._sample = pl.Schema({name: types.get(name, pl.String()) for name in result.names}), sample

    def _typed(self, place: Place) -> pl.DataFrame:
        return self._shelf.get(place).cast({str(at): kind for at, kind in enumerate(self.schema.dtypes())})

    def bounds(self) -> pl.DataFrame:
        sample = pl.concat(map(self._typed, self._sample)).sort(pl.all())
        return sample.gather_every(_SAMPLED_IN_A_BUCKET, _SAMPLED_IN_A_BUCKET)

    def pieces(self) -> Iterable[pl.DataFrame]:
        held: list[pl.DataFrame] = []
        for place in self._places:
            if sum(each.height for each in held) >= self.most:
                yield pl.concat(held)
                held = []
            held.append(self._typed(place))
        yield pl.concat(held)


def _in_order(fetched: _Fetched, shelf: _Shelf) -> Iterator[pl.DataFrame]:
    bounds = fetched.bounds().with_columns(is_bound=True)
    buckets: list[list[Place]] = [[] for _ in range(bounds.height + 1)]
    for piece in fetched.pieces():
        rows = pl.concat([piece.with_columns(is_bound=False), bounds]).sort(pl.all())
        cuts = [-1, *rows["is_bound"].arg_true(), rows.height]
        for bucket, (before, end) in zip(buckets, itertools.pairwise(cuts), strict=True):
            if end > before + 1 or not bucket:
                bucket.append(shelf.put(rows[before + 1 : end]))
    for bucket in buckets:
        rows = pl.concat(map(shelf.get, bucket)).sort(pl.all()).drop("row", "is_bound")
        yield from list(rows.iter_slices(fetched.most)) or [rows]
