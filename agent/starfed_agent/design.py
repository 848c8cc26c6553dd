"""Building a site's design matrix by the agreed plan."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.sample import Rows
from starfed_core.arrays import Indices, Mask, Vector
from starfed_core.moments import Moments
from starfed_core.schema import Design, Factor, Plan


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
    design, lead = plan.design, int(plan.intercept)
    center = np.array(plan.center) if plan.center else np.zeros(design.width)
    scale = np.array(plan.scale) if plan.scale else np.ones(design.width)
    if design.indices:
        return _from_libsvm(rows, plan, center, scale)
    count, shape = len(rows), (len(rows), lead + design.width)
    is_dense = design.width <= 2 * len(design.terms) + 8
    values = np.zeros(shape, order="F") if is_dense else np.ones((count, lead + len(design.terms)))
    columns = np.zeros((0, 0) if is_dense else values.shape, dtype=np.int32)
    values[:, :lead], start = 1.0, 0
    for slot, term in enumerate(design.terms, lead):
        within, value = _term_entries(rows, term)
        if within is None:
            np.subtract(value, center[start], out=values[:, lead + start if is_dense else slot])
            if plan.scale:
                values[:, lead + start if is_dense else slot] /= scale[start]
            at: Indices | int = start
        elif (present := within >= 0).any():
            at = start + np.maximum(within, 0)
            scaled = np.where(present, value / scale[at], 0.0)
            values[(np.arange(count), lead + at) if is_dense else (slice(None), slot)] = scaled
        elif not is_dense:
            at, values[:, slot] = -lead, 0.0
        if not is_dense:
            columns[:, slot] = lead + at
        start += math.prod(factor.width for factor in term)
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
    (first, end), matrix = plan.design.indices, libsvm_rows(rows)
    if matrix.shape[1] > end or (first and matrix.nnz and matrix.indices.min() < first):
        matrix, first = matrix[:, first:end], 0
    values, columns, width = matrix.data, matrix.indices - first, plan.design.width
    centred = np.flatnonzero(center)
    if len(centred) and (np.bincount(columns, minlength=width)[centred] < len(rows)).any():
        return _with_gaps_centred(sparse.csr_array((values, columns, matrix.indptr), (len(rows), width)), center, scale)
    if plan.center or plan.scale:
        values = (values - center[columns]) / scale[columns]
    if plan.compact:
        is_held = np.bincount(columns, minlength=width) > 0
        columns, width = (np.cumsum(is_held, dtype=np.int32) - 1)[columns], int(is_held.sum())
    starts = matrix.indptr
    if plan.intercept:
        columns += 1
        values, columns = np.insert(values, starts[:-1], 1.0), np.insert(columns, starts[:-1], 0)
        starts = starts + np.arange(len(starts), dtype=starts.dtype)
    return sparse.csr_array((values, columns, starts), (len(rows), plan.intercept + width))


def _with_gaps_centred(matrix: Any, center: Vector, scale: Vector) -> Any:
    """For held-out rows, where a column that was full in training may have zeros."""
    ones = sparse.csr_array(np.ones((matrix.shape[0], 1)))
    centred = matrix - ones @ sparse.csr_array(center[None, :])
    return sparse.hstack([ones, centred @ sparse.diags_array(1 / scale)], format="csr")


def libsvm_rows(rows: Rows) -> Any:
    return rows.table.matrix if isinstance(rows.index, slice) else rows.table.matrix[rows.index]


def matrix_moments(matrix: Any) -> Moments:
    rows, width = matrix.shape
    if not sparse.issparse(matrix):
        return Moments.of_columns(rows, list(matrix.T))
    columns, values = matrix.indices, matrix.data
    nonzero = np.bincount(columns, minlength=width).astype(float)
    # As for dense columns, a full one is taken about one of its own values.
    origin = np.zeros(width)
    origin[columns] = values
    origin[nonzero < rows] = 0
    mean = origin + np.bincount(columns, values - origin[columns], width) / max(rows, 1)
    squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + (rows - nonzero) * mean**2
    return Moments(rows, mean, squares, nonzero)
