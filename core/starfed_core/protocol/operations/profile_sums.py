"""`starfed describe` under secure sums: only the pooled figures."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.job.spelling import positions_by_key
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Column, Description
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile
from starfed_core.protocol.operations.table_sums import agreed_of, counts_by_level, mean_and_squares, power_sums
from starfed_core.protocol.slots import Array, Exact, Length

Figure = Fraction | int | None


@dataclass(frozen=True)
class ProfileSums(Message):
    figures: Annotated[list[Fraction | None], Exact("figures", Disclosure.PROFILE)]
    """Rows and complete rows. Then for each column its missing values, and either its level counts or its present
    values with their two sums."""
    withheld: Annotated[Vector, Array("withheld", Disclosure.COUNTS, Length.ANY)]
    """1 for each figure that the site's rules keep."""


@dataclass(frozen=True)
class SumProfile(BeforePlan[ProfileSums]):
    wire_name = "profile_sums"
    reply = ProfileSums

    def answer(self, site: SiteBeforePlan) -> ProfileSums:
        agreed, own, keep_case = (
            agreed_of(site).columns,
            site.profile().profile,
            site.setup.selection.letter_case == "keep",
        )
        wanted, held = positions_by_key(
            [[each.name for each in columns] for columns in (agreed, own.columns)], keep_case
        )
        figures: list[Figure] = [own.rows, own.complete]
        for key, column in zip(wanted, agreed, strict=True):
            found = own.columns[held[key]] if key in held else ColumnProfile(name="", kind="empty", missing=own.rows)
            figures += _figures(found, column, own.rows, keep_case)
        exact = [None if each is None else Fraction(each) for each in figures]
        return ProfileSums(exact, np.array([each is None for each in figures], dtype=float))


def _figures(own: ColumnProfile, agreed: Column, rows: int, keep_case: bool) -> list[Figure]:
    present = rows - (own.missing or 0)
    if agreed.levels is not None:
        counts = counts_by_level(own.levels, agreed.levels, keep_case)
        is_whole = own.kind in ("levels", "empty") and not own.remark
        return [own.missing, *(count or (0 if is_whole and count == 0 else None) for count in counts)]
    is_known = own.mean is not None or own.kind == "empty"
    return [
        own.missing,
        present,
        *(power_sums(present, own.mean or 0.0, own.squares or 0.0) if is_known else [None, None]),
    ]


def pooled_profile(sums: ProfileSums, agreed: Description) -> Profile:
    if (
        not len(sums.figures)
        == len(sums.withheld)
        == 2 + sum(1 + (3 if c.levels is None else len(c.levels)) for c in agreed.columns)
    ):
        raise BadMessage("its sums do not match the agreed columns")
    figures = iter([None if is_kept else each for each, is_kept in zip(sums.figures, sums.withheld, strict=True)])

    def count() -> int | None:
        return None if (figure := next(figures)) is None else int(figure)

    def column(of: Column) -> ColumnProfile:
        missing = count()
        if of.levels is not None:
            return ColumnProfile(
                name=of.name, kind="levels", missing=missing, levels={level: count() for level in of.levels}
            )
        present, first, second = count(), next(figures), next(figures)
        if first is None or second is None or not present:
            return ColumnProfile(name=of.name, kind="numbers" if present else "empty", missing=missing)
        mean, squares = mean_and_squares(present, first, second)
        return ColumnProfile(name=of.name, kind="numbers", missing=missing, mean=mean, squares=squares)

    return Profile(rows=count() or 0, complete=count(), columns=list(map(column, agreed.columns)))
