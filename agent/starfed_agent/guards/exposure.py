"""The rows that a job would use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from starfed_agent.data.design import libsvm_rows
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table
from starfed_core.base.arrays import Mask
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
    events: Mask | None = None
    """Of a survival model, whose sums are over its events."""
    is_private: bool = False
    """Only noisy sums leave, and a refusal for too few rows would be an exact answer."""
    changed_by_labels: Sequence[str] = ()
    """The columns in which other sites' value labels do more than rename levels."""
    left_out: Sequence[Mask] = ()
    """For each cell that is left out for having one outcome: its rows, among all that the job would have used."""

    @property
    def terms(self) -> list[Product]:
        return self.frame.terms if self.frame else []

    @property
    def count(self) -> int:
        """What the rules count."""
        return len(self.rows) if self.events is None else int(self.events.sum())

    def least_width(self) -> int:
        """Of the design. Other sites' levels can only add to it."""
        if self.rows.table.matrix is not None:
            return len(np.unique(libsvm_rows(self.rows).indices))
        used = {each for term in self.terms for each in term if self.rows.has_levels(each)}
        widths = {each: len(self.rows.level_counts(each.column, warns=False)) - 1 for each in used}
        return sum(math.prod(widths.get(each, 1) for each in term) for term in self.terms)
