"""Under secure sums, before any other: counts that each site adds up itself, to judge the total by its own rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, cast

from starfed_core.base.arrays import Vector
from starfed_core.job.spelling import level_key, level_order, name_key
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Column, Description
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.operations.keys import CountLimits, Introduction
from starfed_core.protocol.operations.table_sums import agreed_of
from starfed_core.protocol.slots import Array, Length, Number

SIGNED = "signed"
"""A further part of the masked reply, which the server passes on to every site."""


@dataclass(frozen=True)
class CappedCounts(Message):
    counts: Annotated[Vector, Array("counts", Disclosure.COUNTS, Length.ANY)]


@dataclass(frozen=True)
class AddCounts(BeforePlan[CappedCounts]):
    """The set-up's agreed description names the columns and the levels."""

    wire_name = "counts"
    reply = CappedCounts
    rows_cap: Annotated[float, Number("rows")]
    cell_cap: Annotated[float, Number("cell")]

    def answer(self, site: SiteBeforePlan) -> CappedCounts:
        limits = CountLimits(rows=int(min(max(self.rows_cap, 0), 2**31)), cell=int(min(max(self.cell_cap, 0), 2**31)))
        return CappedCounts(cast(Vector, site.gate.counts(agreed_of(site), limits)))


def counted_columns(found: Sequence[Introduction], keep_case: bool) -> Description:
    """Every column and level that some site has named."""
    named: list[tuple[str, Iterable[str] | None]] = []
    for each in found:
        named += [(own.name, own.levels) for own in (each.description.columns if each.description else ())]
        named += [
            (own.name, own.levels if own.kind == "levels" else None)
            for own in (each.profile.columns if each.profile else ())
        ]
    labels = [(own.name, own.levels) for each in found if each.description and (own := each.description.label)]
    return Description(
        kind="table",
        columns=united_columns(named, keep_case),
        label=next(iter(united_columns(labels, keep_case)), None),
    )


def united_columns(named: Iterable[tuple[str, Iterable[str] | None]], keep_case: bool) -> list[Column]:
    names, levels = dict[str, str](), dict[str, dict[str, str]]()
    for name, own in named:
        names.setdefault(key := name_key(name, keep_case), name)
        if own is not None:
            levels[key] = {level_key(level, keep_case): level for level in own} | levels.get(key, {})
    return [
        Column(
            name=name, levels=dict.fromkeys(sorted(levels[key].values(), key=level_order), 1) if key in levels else None
        )
        for key, name in names.items()
    ]
