"""Building a site's design matrix by the agreed plan."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.data.rows import Rows
from starfed_agent.data.threads import map_columns
from starfed_core.base.arrays import Indices, Mask, Vector, row_chunks
from starfed_core.protocol.coordinates import mixing
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.protocol.moments import column_sums, entry_pieces


def known_levels(rows: Rows, design: Design) -> Mask:
    """Rows whose every level was seen in training."""
    known = np.ones(len(rows), dtype=bool)
    for term in design.terms:
        for factor in term:
            if factor.levels is not None:
                known &= rows.codes(factor.column, factor.levels) >= 0
    return known


def design_matrix(rows: Rows, plan: Plan) -> Any:
    """Dense if the columns mostly are, else sparse. An unknown level counts as the reference."""
    matrix = _centred_and_scaled(rows, plan, np.longdouble if plan.basis and plan.basis.replaced else np.float64)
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


def _centred_and_scaled(rows: Rows, plan: Plan, precision: type[np.floating[Any]]) -> Any:
    """A mean that a far outlier sets would round the other rows' values, which a basis then magnifies."""
    design, lead = plan.design, int(plan.intercept)
    center = np.array(plan.center) if plan.center else np.zeros(design.width)
    scale = np.array(plan.scale) if plan.scale else np.ones(design.width)
    if design.indices:
        return _from_libsvm(rows, plan, center, scale)
    count, shape = len(rows), (len(rows), lead + design.width)
    is_dense = design.width <= 2 * len(design.terms) + 8
    values = np.zeros(shape, precision, "F") if is_dense else np.zeros((count, lead + len(design.terms)), precision)
    columns = np.zeros((0, 0) if is_dense else values.shape, dtype=np.int32)
    values[:, :lead] = 1.0
    starts = np.cumsum([0, *design.term_widths])

    def fill(number: int) -> None:
        (within, value), start, slot = _term_entries(rows, design.terms[number]), starts[number], lead + number
        if within is None:
            column = values[:, lead + start if is_dense else slot]
            np.subtract(value, center[start], out=column, dtype=precision)
            if plan.scale:
                column /= scale[start]
            if not is_dense:
                columns[:, slot] = lead + start
            return
        present = np.flatnonzero(within >= 0)
        at = start + within[present]
        values[present, lead + at if is_dense else slot] = value[present] / scale[at]
        if not is_dense:
            columns[present, slot] = lead + at

    map_columns(fill, range(len(design.terms)), count)
    if is_dense:
        return values
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), np.arange(count + 1) * values.shape[1]), shape)
    matrix.eliminate_zeros()
    return matrix


def _term_entries(rows: Rows, term: list[Factor]) -> tuple[Indices | None, Vector]:
    """Each row's one entry in a term: its column within the term (-1 for none; None for numbers alone) and value."""
    within, values = None, []
    for factor in term:
        if factor.levels is None:
            values.append(rows.numbers(factor.variable))
            continue
        own = rows.codes(factor.column, factor.levels) - factor.first
        within = own if within is None else np.where((within >= 0) & (own >= 0), within * factor.width + own, -1)
    return within, math.prod(values[1:], start=values[0]) if values else np.ones(len(rows))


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
