"""Set-up under secure sums. Means and variances do not add up, so sites send exact sums of values and squares."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Indices, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.spelling import level_key, positions_by_key
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Column, Description
from starfed_core.protocol.message import Message
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operation import BeforePlan, Local, Query, SiteBeforePlan
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.reports import rows_of
from starfed_core.protocol.slots import Array, Exact, Length

_COUNTS = (
    "rows",
    "dropped",
    "held_out",
    "held_out_dropped",
    "unselected",
    "rows_key",
    "clusters",
    "hides_dropped",
    "has_proportions",
)


def power_sums(rows: float, mean: float, squares: float) -> list[Fraction]:
    first = Fraction(rows) * Fraction(mean)
    return [first, Fraction(squares) + first * Fraction(mean)]


def mean_and_squares(rows: Fraction | int, first: Fraction, second: Fraction) -> tuple[float, float]:
    return (float(first / rows), max(float(second - first * first / rows), 0.0)) if rows else (0.0, 0.0)


def sums_of(moments: Moments) -> list[Fraction]:
    pairs = zip(moments.mean.tolist(), moments.squares.tolist(), strict=True)
    return [each for mean, squares in pairs for each in power_sums(moments.rows, mean, squares)]


def moments_from(rows: int, sums: Sequence[Fraction], nonzero: Vector) -> Moments:
    if len(sums) != 2 * len(nonzero):
        raise BadMessage("its sums do not match its counts")
    pairs = np.array([mean_and_squares(rows, *sums[at : at + 2]) for at in range(0, len(sums), 2)]).reshape(-1, 2)
    return Moments(rows, pairs[:, 0], pairs[:, 1], nonzero)


def agreed_of(site: SiteBeforePlan) -> Description:
    if site.setup.agreed is None:
        raise BadMessage("its set-up lacks the agreed columns")
    return site.setup.agreed


def in_agreed_order(own: SiteDescription, agreed: Description, keep_case: bool) -> tuple[list[Column], Moments]:
    description = own.description
    moments = Moments.read(own.moments, description.rows, description.width)
    if description.kind == "sparse" and description.width <= agreed.width:
        return [], moments.spread(np.arange(description.width), agreed.width)
    wanted, held = positions_by_key([[each.name for each in d.columns] for d in (agreed, description)], keep_case)
    if wanted.keys() != held.keys() or description.kind != "table":
        raise BadMessage("its agreed columns are not this site's")
    order = np.array([held[key] for key in wanted], dtype=int)
    return [description.columns[at] for at in order], moments.take(order)


def counts_by_level(
    own: Mapping[str, int | None] | None, agreed: Iterable[str] | None, keep_case: bool
) -> list[int | None]:
    by_key = {level_key(level, keep_case): count for level, count in (own or {}).items()}
    counts = [by_key.pop(level_key(level, keep_case), 0) for level in agreed or ()]
    if by_key:
        raise BadMessage("its agreed levels lack one of this site's")
    return counts


@dataclass(frozen=True)
class TableSums(Message):
    counts: Annotated[Vector, Array("counts", Disclosure.COUNTS, Length.ANY)]
    """`_COUNTS`, whether it has rows, whether it has each class, rows by level, and `has_words`."""
    nonzero: Annotated[Vector, Array("nonzero", Disclosure.COUNTS, Length.ANY)]
    columns: Annotated[list[Fraction], Exact("columns", Disclosure.MOMENTS)]
    """Of those that hold numbers."""
    label: Annotated[list[Fraction], Exact("label", Disclosure.MOMENTS)]
    """The weight, the exposure, and the label's two sums; with weights from `fitted()`, also their squares."""


def _number_columns(agreed: Description) -> Indices:
    return (
        np.flatnonzero([each.levels is None for each in agreed.columns])
        if agreed.kind == "table"
        else np.arange(agreed.width)
    )


@dataclass(frozen=True)
class SumTable(BeforePlan[TableSums]):
    wire_name = "table_sums"
    reply = TableSums

    def answer(self, site: SiteBeforePlan) -> TableSums:
        agreed, keep_case, reply = agreed_of(site), site.setup.selection.letter_case == "keep", site.description()
        own, (columns, moments) = reply.description, in_agreed_order(reply, agreed, keep_case)
        counts = [*(getattr(own, name) for name in _COUNTS), own.rows > 0]
        for held, wanted in zip([own.label, *columns], [agreed.label, *agreed.columns], strict=True):
            counts += counts_by_level(held.levels if held else None, wanted.levels if wanted else None, keep_case)
        numbers = moments.take(_number_columns(agreed))
        label = [
            Fraction(own.weight),
            Fraction(own.exposure),
            *power_sums(own.weight, own.label_mean, own.label_squares),
            *[Fraction(own.squared_weights)] * site.setup.selection.roles.has_fitted_weights,
        ]
        return TableSums(np.array(counts + own.has_words, dtype=float), numbers.nonzero, sums_of(numbers), label)


def pooled_description(sums: TableSums, agreed: Description, words: int) -> tuple[SiteDescription, int]:
    """As one site that held all rows would describe them, and how many sites have rows."""
    counts, numbered = iter(sums.counts.astype(int).tolist()), _number_columns(agreed)
    levelled = sum(len(each.levels or ()) for each in (agreed.label, *agreed.columns) if each)
    if (len(sums.counts), len(sums.nonzero), len(sums.label[:4])) != (
        len(_COUNTS) + 1 + levelled + words,
        len(numbered),
        4,
    ):
        raise BadMessage("its sums do not match the agreed columns")
    totals, with_rows = dict(zip(_COUNTS, counts, strict=False)), next(counts)

    def counted(column: Column) -> Column:
        if column.levels is None:
            return column
        pairs = zip(column.levels, counts, strict=False)
        return Column(name=column.name, levels={level: count for level, count in pairs if count})

    (weight, exposure), label = sums.label[:2], counted(agreed.label) if agreed.label else None
    label_mean, label_squares = mean_and_squares(weight, *sums.label[2:4])
    found: dict[str, object] = {
        "label": label,
        "columns": list(map(counted, agreed.columns)),
        "has_words": list(counts),
        **{name: bool(totals[name]) for name in ("hides_dropped", "has_proportions")},
    }
    found |= {
        "weight": float(weight),
        "squared_weights": float(sum(sums.label[4:])),
        "exposure": float(exposure),
        "label_mean": label_mean,
        "label_squares": label_squares,
    }
    moments = moments_from(totals["rows"], sums.columns, sums.nonzero).spread(numbered, agreed.width)
    return SiteDescription(agreed.model_copy(update=totals | found), moments.message()), with_rows


@dataclass(frozen=True)
class DesignSums(Message):
    nonzero: Annotated[Vector, Array("nonzero", Disclosure.COUNTS, Length.ANY)]
    columns: Annotated[list[Fraction], Exact("columns", Disclosure.MOMENTS)]


@dataclass(frozen=True)
class SumDesign(Query[DesignSums]):
    """`DesignMoments`, in a form that adds up."""

    wire_name = "design_sums"
    reply = DesignSums

    def answer(self, local: Local) -> DesignSums:
        oracle = rows_of(local)
        moments = Moments.read(own := oracle.design_moments(), oracle.rows, len(own.mean))
        return DesignSums(moments.nonzero, sums_of(moments))
