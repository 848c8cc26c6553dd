"""A site's rows as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.base.lazy_matrix import LazyMatrix

_CHUNK_NUMBERS = 2**18


@dataclass(frozen=True)
class Spans:
    starts: Vector | None
    stops: Vector
    strata: Indices

    def take(self, rows: Indices) -> Spans:
        return Spans(None if self.starts is None else self.starts[rows], self.stops[rows], self.strata[rows])


@dataclass
class Observations:
    matrix: Any
    labels: Vector
    weights: Vector
    offsets: Vector | None
    unseen: Vector | None = None
    """Of held-out rows, as in `HeldOutSums`."""
    trials: Vector | None = None
    clusters: Indices | None = None
    spans: Spans | None = None

    def take(self, rows: Any) -> Observations:
        """With only what a sum over single rows needs."""
        offsets = None if self.offsets is None else self.offsets[rows]
        return Observations(self.matrix[rows], self.labels[rows], self.weights[rows], offsets)

    def where(self, kept: Mask) -> Observations:
        """With all that any sum needs."""
        rows, own = np.flatnonzero(kept), self.spans
        trials = None if self.trials is None else self.trials[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self.take(rows), trials=trials, clusters=clusters, spans=own and own.take(rows))

    def chunks(self, numbers_per_row: float) -> Iterator[Observations]:
        """Pieces small enough that a weighted copy of one adds little to the agent's memory."""
        count, step = len(self.labels), max(int(_CHUNK_NUMBERS / max(numbers_per_row, 1)), 256)
        if count <= step and not isinstance(self.matrix, LazyMatrix):
            return iter([self])
        return (self.take(slice(start, start + step)) for start in range(0, count, step))

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    def squared_scores(self, rows: Any, factors: Vector) -> Matrix:
        """The sum over clusters of each one's score times itself. A row's score is its factor times the row."""
        assert self.clusters is not None
        shape = (self.clusters.max(initial=-1) + 1, len(factors))
        sums = sparse.csr_array((factors, (self.clusters, np.arange(len(factors)))), shape) @ rows
        squared = sums.T @ sums
        return np.asarray(squared.toarray() if sparse.issparse(squared) else squared)


def scaled_gram(matrix: Any, row_factors: Vector) -> Matrix:
    if isinstance(matrix, LazyMatrix):
        return np.asarray(sum(scaled_gram(piece, row_factors[rows]) for rows, piece in matrix.pieces()))
    if not sparse.issparse(matrix):
        scaled = matrix * row_factors[:, None]
        return np.asarray(scaled.T @ scaled)
    values = matrix.data * np.repeat(row_factors, np.diff(matrix.indptr))
    scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    return np.asarray((scaled.T @ scaled).toarray())
