"""The columns that an analysis sums, as numbers: its design, label, weights and offset, however they were spelt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from starfed_agent.data.design import libsvm_rows
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn
from starfed_agent.guards.exposure import Exposure, level_codes, term_name
from starfed_agent.guards.leverage import Placed, Summed, singled_out, widest_for
from starfed_core.base.arrays import Indices, Vector
from starfed_core.job.arguments import columns_of
from starfed_core.job.fitted import fits_named
from starfed_core.job.variables import Product, Variable

_ROWS = Summed("")


@dataclass(frozen=True)
class Release:
    """Columns whose sums over the same rows leave the site."""

    lines: Indices
    columns: list[Summed]
    combined: list[Summed]
    """Those among them that are worked out from several of the file's columns, and so can be aimed at a person."""
    has_products: bool = True
    """False for a description, which sums each column by itself."""
    is_whole: bool = True
    """False if some columns are left out, since there are too many to judge."""

    def placed(self, lines: Indices | None = None) -> Placed:
        """Among its own lines, or these."""
        if lines is None or lines is self.lines:
            return [_ROWS, *self.columns], np.arange(len(self.lines), dtype=self.lines.dtype)
        at = np.minimum(self.lines.searchsorted(lines), len(self.lines) - 1)
        return [_ROWS, *self.columns], np.where(self.lines[at] == lines, at, -1)

    @property
    def width(self) -> int:
        return 1 + sum(each.width for each in self.columns)

    def with_squares(self, but: Sequence[Summed] = ()) -> Release:
        """Variances leave too."""
        squares = [each.squared for each in self.columns if not each.is_two_valued and each not in but]
        return replace(self, columns=[*self.columns, *squares])


def release_of(exposure: Exposure, with_held_out: bool = False) -> Release:
    """Of a fit. Held-out rows follow the others, and are in no cell that training lacks."""
    frame, rows = exposure.frame, exposure.rows
    assert frame is not None
    parts, roles = [rows, *([exposure.held_out] if with_held_out and exposure.held_out else [])], frame.use.roles
    terms = [*exposure.terms, *((each,) for each in roles.other_numbers)]
    columns = [(_label(exposure, parts), _combines(frame, (Variable(frame.label or ""),)))]
    columns += [(_term(term, parts), _combines(frame, term)) for term in terms]
    for inner in () if with_held_out else (call.arguments["x"] for call in roles.moment_calls):
        values = _finite(frame.evaluator.numbers(inner).values[rows.index])
        columns.append((Summed(inner.text, values), len(columns_of(inner)) > 1))
    if rows.table.matrix is not None and not with_held_out:
        columns.append(
            (Summed("the indices", matrix=(matrix := libsvm_rows(rows))[:, np.unique(matrix.indices)]), False)
        )
    columns.sort(key=lambda pair: pair[0].width)
    room = widest_for(sum(map(len, parts)))
    kept = columns[: int(np.searchsorted(np.cumsum([each.width for each, _ in columns]), room, "right"))]
    combined = [each for each, combines in kept if combines]
    return Release(
        np.concatenate([each.lines for each in parts]) if parts[1:] else rows.lines,
        [each for each, _ in kept],
        combined,
        is_whole=kept == columns,
    )


def release_of_column(rows: Rows, name: str) -> Release:
    """Of one column of a description."""
    present = rows.where(rows.complete([name]))
    return Release(present.lines, [_term((Variable(name),), [present])], [], has_products=False)


def file_columns(exposure: Exposure) -> list[Summed]:
    """The number columns behind a fit as the file has them, before any recoding."""
    rows, frame = exposure.rows, exposure.frame
    table = rows.table if rows.table.origin is None else rows.table.origin
    found = (table.columns.get(rows.wanted.key(name)) for name in (frame.sources if frame else ()))
    return [
        Summed.compactly(each.name, _finite(each.take(rows.index).values))
        for each in found
        if isinstance(each, NumberColumn)
    ]


def singled_out_rows(exposure: Exposure, least: int) -> Iterator[str]:
    """In words, for a refusal."""
    if exposure.frame is None or least < 2 or not len(exposure.rows):
        return
    release, weights = release_of(exposure), exposure.frame.weights(exposure.rows)
    if len(singled_out([release.placed()], least)):
        yield f"fewer than {least} rows that its terms single out between them"
    elif np.ptp(weights) and len(singled_out([release.placed()], least, roots=np.sqrt(weights / weights.max()))):
        yield f"fewer than {least} rows that its weights single out"
    elif exposure.held_out and len(singled_out([_scored(release_of(exposure, with_held_out=True))], least)):
        yield f"fewer than {least} held-out rows that its terms single out"


def _scored(release: Release) -> Placed:
    """A held-out row of a level that training lacks adds to no sum."""
    columns, rows = release.placed()
    is_known = np.all([rows >= 0, *(each.cells >= 0 for each in columns if each.cells is not None)], axis=0)
    return columns, rows[is_known]


def _combines(frame: ModelFrame, term: Product) -> bool:
    """The coefficients behind `fitted()` can aim it as a second column would."""
    roles = frame.use.roles
    made = [roles.derived[each.column].expression for each in term if each.column in roles.derived]
    return bool(made) and (len(roles.sources(each.column for each in term)) > 1 or bool(fits_named(made)))


def _label(exposure: Exposure, parts: Sequence[Rows]) -> Summed:
    frame = exposure.frame
    assert frame is not None
    name = frame.label or ""
    if exposure.residuals is not None:
        return Summed(name, np.pad(exposure.residuals, (0, len(parts[1]))) if parts[1:] else exposure.residuals)
    if frame.use.selection.positive:
        return Summed.compactly(name, cells=np.concatenate([frame.labels(each, []) for each in parts]).astype(int))
    if exposure.has_classes:
        return Summed.compactly(name, cells=_codes(name, parts))
    return Summed.compactly(name, np.concatenate([each.numbers(Variable(name)) for each in parts]))


def _codes(name: str, parts: Sequence[Rows]) -> Indices:
    if not parts[1:]:
        return level_codes(parts[0], name)
    levels = list(parts[0].level_counts(name, warns=False))
    return np.concatenate([each.codes(name, levels) for each in parts])


@np.errstate(all="ignore")
def _term(term: Product, parts: Sequence[Rows]) -> Summed:
    if not (term[1:] or parts[1:] or parts[0].has_levels(term[0])) and (short := parts[0].short_numbers(term[0])):
        return Summed(term_name(term), short)
    cells: Indices | None = None
    values: Vector | None = None
    for variable in term:
        if not parts[0].has_levels(variable):
            own = (
                np.concatenate([each.numbers(variable) for each in parts]) if parts[1:] else parts[0].numbers(variable)
            )
            values = own if values is None else _finite(values * own)
        elif cells is None:
            cells = _codes(variable.column, parts)
        else:
            codes = _codes(variable.column, parts)
            joint = np.where((cells >= 0) & (codes >= 0), cells * (codes.max(initial=0) + 1) + codes, -1)
            known = np.unique(joint[: len(parts[0])])
            cells = np.where(np.isin(joint, known), known.searchsorted(joint), -1)
    return Summed.compactly(term_name(term), values, cells)


def _finite(values: Vector) -> Vector:
    return values if np.isfinite(values).all() else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
