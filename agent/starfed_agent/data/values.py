"""What an expression gives for each row, and when two such values are the same."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_agent.data.in_order import gathered
from starfed_agent.data.levels import held, ranks_by
from starfed_agent.data.quantities import TRUTHS
from starfed_agent.data.table import Labelling, NumberColumn, TextColumn
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.job.expression import COMPARISONS
from starfed_core.job.spelling import level_key

ORDERINGS = dict(
    zip(COMPARISONS, (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge), strict=True)
)


@dataclass(frozen=True)
class Numbers:
    values: Vector
    """NaN where a row is not missing is an undefined result, such as the logarithm of -1."""
    missing: Mask
    is_logical: bool = False
    is_date: bool = False
    """Days since 1970-01-01."""
    labelling: Labelling | None = None

    @classmethod
    def of_days(cls, days: Vector) -> Numbers:
        return cls(days, np.isnan(days), is_date=True)

    def compared(self, sign: str, other: Numbers) -> Numbers:
        is_undefined = np.isnan(self.values) | np.isnan(other.values)
        found = np.where(is_undefined, np.nan, ORDERINGS[sign](self.values, other.values))
        return Numbers(found, self.missing | other.missing, True)


Value = Numbers | TextColumn


def as_levels(value: Value) -> TextColumn:
    if isinstance(value, TextColumn):
        return value
    values = np.where(value.missing, np.nan, value.values)
    if value.is_logical:
        return TextColumn("", np.nan_to_num(values, nan=-1).astype(int), ["FALSE", "TRUE"])
    return NumberColumn("", values, labelling=value.labelling).as_text()


def positions_in(column: TextColumn, levels: list[str], keep_case: bool) -> Indices:
    """Each row's among these levels, or -1."""
    place = {_key(level, [column], keep_case): at for at, level in enumerate(levels)}
    return column.find(lambda level: place.get(_key(level, [column], keep_case), -1))


def compared_as_text(left: TextColumn, sign: str, right: TextColumn, keep_case: bool) -> Numbers:
    both = [left, right]
    others = [each.labelling.other_spellings() if each.labelling else [] for each in both]
    spellings = [left.levels, right.levels, *others]
    keys = held(_key(level, both, keep_case) for level in itertools.chain(*spellings))
    places = np.split(ranks_by(keys, str), np.cumsum(list(map(len, spellings[:-1]))))
    ranks = [gathered(np.append(own, [-1]), each.codes) for own, each in zip(places, both, strict=False)]
    for own, other, at in ((left, right, 0), (right, left, 1)):
        if own.labelling and not other.labelling:  # its code will do as well as its label
            is_equal = np.append(places[2 + at], [-1])[own.labelling.codes.codes] == ranks[1 - at]
            ranks[at] = np.where(is_equal, ranks[1 - at], ranks[at])
    return Numbers(1.0 * ORDERINGS[sign](*ranks), left.missing | right.missing, True)


def _key(level: str, columns: Sequence[TextColumn], keep_case: bool) -> str:
    """TRUE equals 1, as in R."""
    if level.lower() in TRUTHS:
        return str(int(TRUTHS[level.lower()]))
    return level_key(level.strip("'") if any(each.as_written for each in columns) else level, keep_case)
