"""Building a site's design matrix by the agreed plan."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from starfed_agent.data.rows import Rows
from starfed_agent.data.short_numbers import ShortNumbers
from starfed_agent.data.threads import map_columns
from starfed_core.base.arrays import MANY_ROWS, Indices, Mask, Matrix, Vector, narrowest, row_chunks
from starfed_core.base.lazy_matrix import LazyMatrix
from starfed_core.protocol.coordinates import mixing
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.protocol.moments import column_sums, entry_pieces


def known_levels(rows: Rows, design: Design) -> Mask:
    """Rows whose every level was seen in training."""
    known = np.ones(len(rows), dtype=bool)
    for term in design.terms:
        for factor in term:
            if factor.levels is not None:
                known &= rows.narrow_codes(factor.column, factor.levels) >= 0
    return known


def design_matrix(rows: Rows, plan: Plan, may_be_lazy: bool = False) -> Any:
    """Dense if the columns mostly are, else sparse. An unknown level counts as the reference. If it may be lazy, a
    large design that is mostly of factors and short numbers is built anew for each sum."""
    precision = np.longdouble if plan.basis and plan.basis.replaced else np.float64
    matrix = _centred_and_scaled(rows, plan, precision, may_be_lazy and not plan.basis)
    return _in_basis(matrix, mixing(plan)) if plan.basis else matrix


def _in_basis(matrix: Any, weights: Any) -> Any:
    """A replaced column is a small remainder of large ones, so it is summed in the processor's widest precision."""
    weights, chunks = weights.astype(np.longdouble), row_chunks(matrix.shape[0], matrix.size // (matrix.shape[0] or 1))
    if sparse.issparse(matrix):
        parts = [(matrix[chunk].astype(np.longdouble) @ weights).astype(float) for chunk in chunks or [slice(0)]]
        return sparse.vstack(parts, format="csr")
    changed = np.empty((len(matrix), weights.shape[1]), order="F")
    for chunk in chunks:
        changed[chunk] = matrix[chunk].astype(np.longdouble) @ weights
    return changed


def _centred_and_scaled(rows: Rows, plan: Plan, precision: DTypeLike, may_be_lazy: bool) -> Any:
    """A mean that a far outlier sets would round the other rows' values, which a basis then magnifies."""
    design, lead, count = plan.design, int(plan.intercept), len(rows)
    center = np.array(plan.center) if plan.center else np.zeros(design.width)
    scale = np.array(plan.scale) if plan.scale else np.ones(design.width)
    if design.indices:
        return _from_libsvm(rows, plan, center, scale)
    spans = [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *design.term_widths]).tolist())]
    numbered, shape = range(len(spans)), (count, lead + design.width)

    def term(number: int) -> _Term:
        return _Term(*_term_entries(rows, design.terms[number]), center[spans[number]], scale[spans[number]])

    if design.width > 2 * len(design.terms) + 8:
        return _sparse(term, spans, shape, precision)
    if may_be_lazy and count >= MANY_ROWS and _is_far_smaller_by_terms(rows, design):
        return _lazy(list(map(term, numbered)), spans, shape)
    values = np.empty(shape, precision, "F")
    values[:, :lead] = 1.0
    map_columns(lambda number: term(number).fill(values[:, lead:][:, spans[number]], slice(None)), numbered, count)
    return values


@dataclass(frozen=True)
class _Term:
    """Each row has one entry in a term."""

    within: Indices | None
    """The entry's column within the term: -1 for none, and None for numbers alone."""
    values: Vector | ShortNumbers | None
    """None for factors alone."""
    center: Vector
    scale: Vector

    def numbers(self, rows: Indices | slice) -> Vector | float:
        if self.values is None:
            return 1.0
        return own.floats() if isinstance(own := self.values[rows], ShortNumbers) else own

    def fill(self, columns: Matrix, rows: Indices | slice) -> None:
        numbers = self.numbers(rows)
        if self.within is None:
            column = np.subtract(numbers, self.center[0], out=columns[:, 0], dtype=columns.dtype)
            if self.scale[0] != 1:
                column /= self.scale[0]
            return
        within = self.within[rows]
        for at, column in enumerate(columns.T):
            np.multiply(within == at, numbers / self.scale[at], out=column)


def _is_far_smaller_by_terms(rows: Rows, design: Design) -> bool:
    def is_short(term: list[Factor]) -> bool:
        numbers = [factor.variable for factor in term if factor.levels is None]
        return len(numbers) < 2 and all(map(rows.short_numbers, numbers))

    return 2 * sum(not is_short(term) for term in design.terms) < design.width


def _lazy(terms: list[_Term], spans: list[slice], shape: tuple[int, int]) -> LazyMatrix:
    lead = shape[1] - sum(span.stop - span.start for span in spans)

    def build(rows: Indices | slice) -> Matrix:
        values = np.empty((len(range(shape[0])[rows] if isinstance(rows, slice) else rows), shape[1]), order="F")
        values[:, :lead] = 1.0
        for term, span in zip(terms, spans, strict=True):
            term.fill(values[:, lead:][:, span], rows)
        return values

    return LazyMatrix(shape, build)


def _sparse(term: Callable[[int], _Term], spans: list[slice], shape: tuple[int, int], precision: DTypeLike) -> Any:
    count, lead = shape[0], shape[1] - spans[-1].stop
    values = np.zeros((count, lead + len(spans)), precision)
    columns = np.zeros(values.shape, dtype=np.int32)
    values[:, :lead] = 1.0

    def fill(number: int) -> None:
        own, start, slot = term(number), lead + spans[number].start, lead + number
        if own.within is None:
            own.fill(values[:, slot : slot + 1], slice(None))
            columns[:, slot] = start
            return
        within = own.within[present := np.flatnonzero(own.within >= 0)].astype(int)
        values[present, slot], columns[present, slot] = own.numbers(present) / own.scale[within], start + within

    map_columns(fill, range(len(spans)), count)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), np.arange(count + 1) * values.shape[1]), shape)
    matrix.eliminate_zeros()
    return matrix


def _term_entries(rows: Rows, term: list[Factor]) -> tuple[Indices | None, Vector | ShortNumbers | None]:
    within, numbers, kind = None, [], narrowest(math.prod(factor.width + 1 for factor in term))
    for factor in term:
        if factor.levels is None:
            numbers.append(factor.variable)
            continue
        shifted = rows.narrow_codes(factor.column, factor.levels).astype(kind) - factor.first
        own = np.maximum(shifted, -1)
        within = own if within is None else np.where((within >= 0) & (own >= 0), within * factor.width + own, -1)
    if len(numbers) == 1 and (short := rows.short_numbers(numbers[0])):
        return within, short
    values = list(map(rows.numbers, numbers))
    return within, math.prod(values[1:], start=values[0]) if values else None


def _from_libsvm(rows: Rows, plan: Plan, center: Vector, scale: Vector) -> Any:
    assert plan.design.indices is not None
    (first, end), matrix, lead = plan.design.indices, libsvm_rows(rows), int(plan.intercept)
    if matrix.shape[1] > end or (first and matrix.nnz and matrix.indices.min() < first):
        matrix, first = matrix[:, first:end], 0
    width = plan.design.width
    counts = column_sums(matrix, first + width, lambda values, columns: None)[first:]
    if (counts[center != 0] < len(rows)).any():
        shifted = sparse.csr_array((matrix.data, matrix.indices - first, matrix.indptr), (len(rows), width))
        return _with_gaps_centred(shifted, center, scale)
    position = lead + (np.cumsum(counts > 0) - 1 if plan.compact else np.arange(width))
    starts = matrix.indptr + lead * np.arange(len(rows) + 1, dtype=matrix.indptr.dtype)
    values, columns = np.ones(starts[-1]), np.zeros(starts[-1], dtype=starts.dtype)
    for part in entry_pieces(matrix):
        own, entries = matrix.indices[part] - first, np.arange(part.start, part.stop)
        at = entries + matrix.indptr.searchsorted(entries, "right") if lead else entries
        values[at], columns[at] = (matrix.data[part] - center[own]) / scale[own], position[own]
    size = lead + (np.count_nonzero(counts) if plan.compact else width)
    design = sparse.csr_array((values, columns, starts), (len(rows), size))
    # An entry takes 12 bytes in a sparse array and 8 in a dense one, which also multiplies faster.
    return design.toarray() if 12 * design.nnz > 8 * len(rows) * size else design


def _with_gaps_centred(matrix: Any, center: Vector, scale: Vector) -> Any:
    """For held-out rows, where a column that was full in training may have zeros."""
    ones = sparse.csr_array(np.ones((matrix.shape[0], 1)))
    centred = matrix - ones @ sparse.csr_array(center[None, :])
    return sparse.hstack([ones, centred @ sparse.diags_array(1 / scale)], format="csr")


def libsvm_rows(rows: Rows) -> Any:
    return rows.table.matrix if isinstance(rows.index, slice) else rows.table.matrix[rows.index]
