"""The rows that a job would use."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from starfed_agent.data.design import libsvm_rows
from starfed_agent.data.folds import Folds
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table
from starfed_agent.data.table_rows import TableRows
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.job.variables import Product


@dataclass(frozen=True)
class Exposure:
    """The site's rules are checked on this, whatever the server goes on to ask."""

    rows: Rows
    held_out: Rows | None = None
    factors: Sequence[str] = ()
    """The columns whose levels would be named."""
    tables: Sequence[Table] = ()
    """All that were read."""
    frame: ModelFrame | None = None
    """Where the rows are those of a fit."""
    class_sizes: Sequence[float] | None = None
    has_proportions: bool = False
    """Then the classes are successes and failures, and the label is a number."""
    events: Mask | None = None
    """Of a survival model, whose sums are over its events."""
    residuals: Vector | None = None
    """Its martingale residuals at zero. The gradient weighs each row by these, as a regression's does by the label."""
    is_private: bool = False
    """Only sums with strong noise leave, and a refusal for too few rows would be an exact answer."""
    changed_by_labels: Sequence[str] = ()
    """The columns in which other sites' value labels do more than rename levels."""
    left_out: Sequence[Mask] = ()
    """For each cell that is left out for having one outcome: its rows, among all that the job would have used."""
    folds: Folds | None = None
    """Of `rows`. The sums over each fold can be worked out from what leaves."""
    part: Callable[[Mask], Exposure] | None = None
    """With folds: as if only some of `rows` were in use."""
    table_rows: TableRows | None = None
    """Where the rows are those of a table of characteristics."""

    @cached_property
    def by_fold(self) -> list[Exposure]:
        return [self.part(each) for each in self.folds.members()] if self.folds and self.part else []

    @property
    def terms(self) -> list[Product]:
        return self.frame.terms if self.frame else []

    @property
    def has_classes(self) -> bool:
        return self.class_sizes is not None and not self.has_proportions

    @property
    def count(self) -> int:
        """What the rules count."""
        return len(self.rows) if self.events is None else int(self.events.sum())

    @cached_property
    def version(self) -> str:
        """Of the columns that were read, whatever the order of their rows. It stays at the site."""
        digest = hashlib.sha256()
        for table in {id(each): each for each in self.tables}.values():
            digest.update(np.sort(RowKeys.of(table).values).data)
        return digest.hexdigest()[:24]

    def least_width(self) -> int:
        """Of the design. Other sites' levels can only add to it."""
        if self.rows.table.matrix is not None:
            return len(np.unique(libsvm_rows(self.rows).indices))
        used = {each for term in self.terms for each in term if self.rows.has_levels(each)}
        widths = {each: len(self.rows.level_counts(each.column, warns=False)) - 1 for each in used}
        return sum(math.prod(widths.get(each, 1) for each in term) for term in self.terms)


def term_name(term: Product) -> str:
    return ":".join(each.name for each in term)


def level_codes(rows: Rows, name: str) -> Indices:
    return rows.codes(name, list(rows.level_counts(name, warns=False)))
