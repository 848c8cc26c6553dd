"""A site's rules on the rows behind a job's sums."""

import itertools
from collections.abc import Iterator

import numpy as np

from starfed_agent.data.suspect_columns import gappy_columns
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.folds import shown_in_folds
from starfed_agent.guards.memory import bytes_needed, check_memory
from starfed_agent.guards.pairs import small_pairs
from starfed_agent.guards.releases import singled_out_rows
from starfed_agent.guards.small_groups import SmallGroup, TooFewRows, constant_columns, small_cells, would_show
from starfed_agent.privacy.counting.tabulating import check_weights
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.pooling import pools
from starfed_core.models.registry import model_of
from starfed_core.protocol.documents import Plan, Setup


class RowRules:
    """For one analysis, through all its set-ups."""

    def __init__(self, policy: Policy, has_matrices: bool) -> None:
        self._policy, self._has_matrices = policy, has_matrices
        self._judged: tuple[object, SmallGroup | None] = (None, None)
        self._in_folds: tuple[object, str | None] = (None, None)
        self.memory = self.memory_kept = 0.0
        """In bytes: the most that the fit needs, and what it holds beside a study's other analyses."""
        self.breach: SmallGroup | None = None
        """By the site's own rows, where it leaves the rules to the total over its peers."""

    def check(self, exposure: Exposure, setup: Setup) -> None:
        self.breach = None
        if exposure.table_rows:  # whatever else would break a rule is withheld
            return check_weights(exposure.table_rows, self._policy)
        try:
            _check_groups(self._policy, exposure, setup.plan)
            self._check_memory(exposure, setup)
            self._check_columns(exposure, setup)
        except SmallGroup as breach:
            if not pools(self._policy, setup, exposure):
                raise
            self.breach = breach
            self._check_memory(exposure, setup)
        self._check_folds(exposure)

    def _check_folds(self, exposure: Exposure) -> None:
        """On the site's own rows, since the counts that a pooled site adds up are not by fold."""
        policy, folds, frame = self._policy, exposure.folds, exposure.frame
        if folds is None or frame is None:
            return
        counts = [np.bincount(folds.numbers[each]) for each in (slice(None), exposure.events) if each is not None]
        is_even = folds.names is None and not frame.use.roles.cluster
        if any(((each > 0) & (each < policy.min_rows)).any() for each in counts) or (
            is_even and 0 < exposure.count < folds.count * policy.min_rows
        ):
            raise (TooFewRows if folds.names is None else SmallGroup)(
                f"a fold would have fewer than {policy.min_rows} {'rows' if exposure.events is None else 'events'} "
                f"here; use fewer folds ({policy.setting('rules.min_rows')})"
            )
        if policy.refuses_pairs and (shown := self.shown_in_folds(exposure)):
            raise SmallGroup(f"its sums over one fold would show {shown}; use fewer folds or terms (rules.pairs)")

    def shown_in_folds(self, exposure: Exposure) -> str | None:
        """Once for the same rows. Cells are judged on all rows, so by itself this refuses nothing."""
        if (rows := (exposure.frame, len(exposure.rows))) != self._in_folds[0]:
            self._in_folds = rows, next(shown_in_folds(exposure, self._policy.min_level_rows), None)
        return self._in_folds[1]

    def _check_memory(self, exposure: Exposure, setup: Setup) -> None:
        if exposure.frame is None or setup.selection.partition != "rows":
            return
        copies = model_of(setup.model).dense_copies
        width = setup.plan.design.width if setup.plan else exposure.least_width()
        # Once the design is built, it is no longer among what the process has left.
        if (needed := bytes_needed(exposure, width, copies)) > self.memory:
            check_memory("the fit", needed, self._policy.memory)
            self.memory, self.memory_kept = needed, bytes_needed(exposure, width, min(copies, 1))

    def _check_columns(self, exposure: Exposure, setup: Setup) -> None:
        """Once for the same rows."""
        if not self._policy.is_standing or setup.selection.partition != "rows":
            return
        if (rows := (exposure.frame, len(exposure.rows))) != self._judged[0]:
            self._judged = rows, next(_breaches_by_columns(self._policy, exposure, self._has_matrices), None)
        if self._judged[1]:
            raise self._judged[1]


def risks(policy: Policy, exposure: Exposure | None, setup: Setup) -> Iterator[str]:
    """Warnings. Most are of what an agent's flags let through, and a site's file would not."""
    if setup.purpose == "fit" and setup.selection.partition != "rows":
        yield "this job gets a number for every row from this site, each round"
    for column in constant_columns(exposure) if exposure and setup.privacy.secure_sums else ():
        if column not in (call.text for call in setup.selection.roles.quantile_calls):  # its breaks may be unknown
            yield f"column {column!r} is constant here, so it may let this site's own sums show through the secure sums"
    if policy.is_standing or exposure is None:
        return
    for cell in itertools.islice(small_cells(exposure, policy.min_level_rows), 10):
        yield f"this job's sums show {cell}; `starfed site` would refuse it"
    if exposure.held_out and setup.selection.partition == "rows" and "auc" in model_of(setup.model).loss.scores:
        yield "this job gets histograms so fine that they show single held-out rows' scores and labels"


def _check_groups(policy: Policy, exposure: Exposure, plan: Plan | None) -> None:
    rows = exposure.rows
    if len(rows) or not any(each.any() for each in exposure.left_out):  # with all rows left out, no sum is left
        check_counts(policy, exposure)
    if policy.is_standing and exposure.frame and (len(rows) or not exposure.left_out):
        policy.check_terms(plan.size if plan and plan.design.width else exposure.least_width(), exposure.count)
    for cell in small_cells(exposure, policy.min_cell):
        raise would_show(cell)


def _breaches_by_columns(policy: Policy, exposure: Exposure, has_matrices: bool) -> Iterator[SmallGroup]:
    yield from map(would_show, singled_out_rows(exposure, policy.min_cell))
    for one, other in small_pairs(exposure, policy.min_cell, has_matrices) if policy.refuses_pairs else ():
        yield SmallGroup(
            f"its sums would show a cell of the table of {one!r} by {other!r} that fewer than {policy.min_cell} rows "
            "hold; merge levels, or leave one of the two out (rules.pairs)"
        )


def check_counts(policy: Policy, exposure: Exposure) -> None:
    rows, frame = exposure.rows, exposure.frame
    if len(rows) < policy.min_rows:
        is_told = frame and not policy.is_small(frame.dropped)
        policy.check_rows(len(rows), gappy=gappy_columns(frame) if frame and is_told else ())
    if exposure.events is not None:
        policy.check_rows(exposure.count, "events")
    if exposure.held_out:
        policy.check_rows(len(exposure.held_out), "held-out rows")
    for name in exposure.factors:
        policy.check_levels(rows.spelling(name), rows.level_counts(name, warns=False))
