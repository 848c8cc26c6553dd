"""A site's folds under a job: named by a column, or drawn from the site's secret and its own reading of its data."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from starfed_agent.data.folds import Draw, Folds, splits_a_group
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.in_order import distinct_in, gathered, positions_among
from starfed_agent.data.levels import LEVEL_KEYS, ranks_by
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import BadMessage, InputError, passing_over_faults
from starfed_core.job.data_table import MOST_FOLDS, Reading
from starfed_core.job.spelling import level_order
from starfed_core.protocol.documents import Plan


class FoldDealer:
    """For one reading of the data under one job."""

    def __init__(
        self, frame: ModelFrame, load: Callable[[Reading, Wanted], Table], policy: Policy, secret: bytes
    ) -> None:
        self.frame, self._load, self._policy, self._secret = frame, load, policy, secret

    def folds(self, frame: ModelFrame, rows: Rows) -> Folds:
        """Of some rows of this frame, which may have other sites' value labels."""
        key, cluster = frame.use.selection.folds, frame.use.roles.cluster
        assert key is not None
        if isinstance(key, int):
            return self._draw.folds(rows.lines, key) if len(rows) else Folds(np.zeros(0, int), key)
        place = f"{rows.table.source}, column {rows.spelling(key)!r}"
        if len(names := sorted(rows.level_counts(key), key=level_order)) > MOST_FOLDS:
            raise InputError(f"{place}: folds takes a column of at most {MOST_FOLDS} values")
        numbers = rows.codes(key, names)
        if cluster and splits_a_group(frame.groups(rows, [cluster]), numbers):
            raise InputError(f"{place}: a cluster of {cluster!r} has rows in several folds; give it one fold")
        return Folds(numbers, len(names), names)

    def numbers_in(self, plan: Plan, frame: ModelFrame, rows: Rows) -> Indices:
        """As all sites number them."""
        if (key := frame.use.selection.folds) is None:
            raise BadMessage("it asks about folds, and the job has none")
        numbers = self.folds(frame, rows).numbers if isinstance(key, int) else rows.codes(key, plan.folds)
        if (numbers < 0).any():
            raise BadMessage("its plan lacks one of this site's folds")
        return numbers

    @cached_property
    def _draw(self) -> Draw:
        whole = self._whole
        lines = (self.frame.table if whole is None else whole).lines
        keys = lines.astype(np.uint64) if whole is None else RowKeys.of(whole).values
        groups = self._clusters(lines) if self.frame.use.roles.cluster else np.arange(len(lines))
        return Draw.of(self._secret, lines, keys, groups, self._policy.min_rows)

    @cached_property
    def _whole(self) -> Table | None:
        """All columns that the site offers, read by no key of the job. Without that, a row is known by its line."""
        policy, reading = self._policy, Reading(sheet=self.frame.table.facts.get("sheet"))
        if not policy.allows_everything:  # else one user holds all files, and a site may be a part of one
            with passing_over_faults():
                whole = self._load(policy.reading(reading), policy.offered(Wanted(others=True, purpose="show")))
                return whole if whole.columns and np.isin(self.frame.table.lines, whole.lines).mean() > 0.5 else None
        return None

    def _clusters(self, lines: Indices) -> Indices:
        """As the file has them, since a job that made its own could draw the folds again and again."""
        frame, name = self.frame, self.frame.use.roles.cluster or ""
        usable, sources = frame.usable, frame.use.roles.sources([name])
        asked, at = frame.groups(usable, [name]), np.minimum(lines.searchsorted(usable.lines), len(lines) - 1)
        filed = self._as_filed(sources[0]) if len(sources) == 1 else None
        if filed is not None and not splits_a_group(asked, filed[at]):
            return filed
        if self._policy.is_standing:
            raise InputError(
                f"this site draws folds only for clusters that are a column of its data as it stands, and {name!r} "
                "is not; name such a column, or a column of folds"
            )
        groups = np.arange(len(lines))
        groups[at] = len(lines) + asked
        return np.asarray(np.unique(groups, return_inverse=True)[1])

    def _as_filed(self, name: str) -> Indices | None:
        """A row that has no cluster is one by itself."""
        whole, spelt = self._whole, self.frame.as_read.spelling(name)
        column = None if whole is None else whole.columns.get(Wanted().key(spelt))
        if column is None:
            return None
        text = column.as_text()
        by_level = np.append(ranks_by(text.levels, LEVEL_KEYS[False]), [0])
        groups = np.where(text.codes >= 0, gathered(by_level, text.codes), -1 - np.arange(len(text.codes)))
        return positions_among(distinct_in(groups), groups).astype(int)
