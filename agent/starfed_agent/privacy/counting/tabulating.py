"""A site's part of a table, within its rules. It does not depend on anything that the server asks."""

import numpy as np

from starfed_agent.data.table_rows import TableRows
from starfed_agent.guards.small_groups import would_show
from starfed_agent.guards.table_counts import ColumnTotals, TableTotals, cross_table
from starfed_agent.privacy.counting.flow import flow_ranges
from starfed_agent.privacy.counting.means import Measured
from starfed_agent.privacy.counting.ranges import cell_ranges
from starfed_agent.privacy.job_rules import singles_out
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import name_key
from starfed_core.job.table_columns import ONE_ARM
from starfed_core.job.variables import Variable
from starfed_core.maths.spread import ONE_ROW, is_held_by_few
from starfed_core.protocol.tabulation import (
    FIRST_LEVEL,
    HIGH,
    LIKELY,
    LOW,
    UNNAMED,
    GroupMoments,
    TabulatedColumn,
    Tabulation,
)

MOST_ARMS, MOST_LEVELS = 20, 200


def tabulate(table: TableRows, policy: Policy, totals: TableTotals | None = None, pools: bool = False) -> Tabulation:
    """`totals` are known where the sites have added up their counts, and are judged if the site `pools`."""
    if totals and policy.needs_secure_sums and table.by != ONE_ARM and _has_own_arm(table, totals):
        raise InputError(f"{singles_out(table.by)}; leave it out ({policy.setting('rules.secure_sums')})")
    if totals and pools and _arms_hide(totals, policy.min_level_rows):
        return _InTotal(table, policy, totals).tabulation()
    if len(table.rows) >= max(policy.min_rows, policy.min_level_rows):
        return _ByItself(table, policy, totals if pools or policy.needs_secure_sums else None).tabulation()
    least, nothing = max(policy.min_rows, policy.min_level_rows), np.zeros((3, FIRST_LEVEL, 1)).tolist()
    columns = [
        TabulatedColumn(name=each.name, levels=[] if table.rows.has_levels(each) else None, cells=nothing)
        for each in table.variables
    ]
    flow = flow_ranges(table, policy.min_level_rows, least).tolist()
    return Tabulation(flow=flow, sizes=[[0.0]] * 3, weight_squares=[0.0], withheld_rows=least - 1, columns=columns)


def check_weights(table: TableRows, policy: Policy) -> None:
    weights, least = table.weights, policy.min_cell
    if weights is None or least < 2 or len(weights) < max(least, policy.min_rows):
        return
    _, arms = table.arms(least)
    squares = np.square(weights / weights.max())
    if is_held_by_few(weights, least) or (squares > ONE_ROW * np.bincount(arms, squares)[arms]).any():
        raise would_show(f"fewer than {least} rows that its weights single out")


def _has_own_arm(table: TableRows, totals: TableTotals) -> bool:
    codes = table.rows.codes(table.by, totals.arms)
    return bool((totals.sites_by_arm[codes[codes >= 0]] == 1).any())


def _arms_hide(totals: TableTotals, least: int) -> bool:
    """All pooled sites must decide alike, since each relies on the others' rows being in the total."""
    sizes = totals.rows_by_arm
    is_small = ((sizes > 0) & (sizes < least)).any()
    return bool(totals.arms) and not (sizes[-1] or is_small or (totals.sites_by_arm == 1).any())


class _ByItself:
    """The rules apply to the site's own rows."""

    def __init__(self, table: TableRows, policy: Policy, totals: TableTotals | None) -> None:
        self._table, self._policy, self._totals, self._least = table, policy, totals, policy.min_level_rows
        self._names, self._arms = self._named_arms()
        if len(self._names) > MOST_ARMS:
            raise InputError(
                f"`by` has more than the limit of {MOST_ARMS} levels; group them with cut() or data.recode"
            )
        self._count = max(len(self._names), 1)
        weights = np.ones(len(self._arms)) if table.weights is None else table.weights
        self._rows, self._sizes, self._squares = (
            _with_total(np.bincount(self._arms, each, self._count)) for each in (None, weights, weights**2)
        )

    def _named_arms(self) -> tuple[list[str], Indices]:
        return self._table.arms(self._least)

    def _heaviest(self, count: int) -> Vector:
        """In each group, the most that so many rows can weigh, from the mean and the variance of its weights."""
        rows = np.maximum(self._rows, 1)
        mean, taken = self._sizes / rows, np.minimum(max(count, 0), self._rows)
        variance = np.maximum(self._squares / rows - mean**2, 0.0)
        return np.asarray(taken * mean + np.sqrt(variance * taken * (self._rows - taken)))

    def tabulation(self) -> Tabulation:
        table, shown = self._table, slice(1 + len(self._names))
        has_rare_arm = bool((table.rows.codes(table.by, self._names) < 0).any())
        self._guests = np.zeros(1 + self._count)
        if has_rare_arm:
            rare_arms = len(table.common_levels(table.by, 1)) - len(self._names)
            host = 1 + int(self._rows[1:].argmax())
            self._guests[host] = self._heaviest(rare_arms * (self._least - 1))[host]
        sizes = np.array([self._sizes - self._guests, self._sizes, self._sizes])
        return Tabulation(
            flow=self._flow().tolist(),
            arms=self._names,
            sizes=sizes[:, shown].tolist(),
            weight_squares=self._squares[shown].tolist(),
            rare_arm=float(self._heaviest(self._least - 1)[0]) * has_rare_arm,
            columns=[self._column(each, shown) for each in table.variables],
        )

    def _flow(self) -> Matrix:
        return flow_ranges(self._table, self._least, self._policy.min_rows)

    def _column(self, variable: Variable, shown: slice) -> TabulatedColumn:
        table, key = self._table, name_key(variable.name, self._table.rows.wanted.keep_case)
        totals = self._totals.columns.get(key) if self._totals else None
        levels = self._levels(variable, totals)
        counts, masses = (
            cross_table(table, variable, levels or [], self._arms, self._count, each) for each in (None, table.weights)
        )
        rare_level, moments = float(self._heaviest(self._least - 1)[0]), list[GroupMoments]()
        if totals and totals.sites == 1 and counts[UNNAMED:].any():  # the total would be this site's own
            cells = np.zeros((3, len(counts), 1 + self._count))
            cells[HIGH], cells[LIKELY, 0] = self._sizes, self._sizes
        else:
            cells = self._cells(counts, masses, self._heaviest(self._least - 1), totals)
            if levels is None:
                moments = self._moments(variable, counts, cells, totals)
        lows: Matrix = cells[LOW]
        without_guests: Matrix = np.maximum(lows - self._guests, 0.0)
        cells[LOW] = np.minimum(lows, without_guests)
        return TabulatedColumn(
            name=variable.name,
            levels=levels,
            cells=cells[..., shown].tolist(),
            rare_level=rare_level,
            moments=moments[shown],
        )

    def _levels(self, variable: Variable, totals: ColumnTotals | None) -> list[str] | None:
        if not self._table.rows.has_levels(variable):
            return None
        levels = self._table.common_levels(variable.column, self._least)
        if len(levels) > (most := min(self._policy.max_levels or MOST_LEVELS, MOST_LEVELS)):
            raise InputError(
                f"column {variable.name!r} has more than {most} levels, and looks like an identifier; "
                "leave it out of the table's `columns`"
            )
        return levels

    def _cells(self, counts: Matrix, masses: Matrix, few: Vector, totals: ColumnTotals | None) -> Matrix:
        return cell_ranges(counts.astype(int), masses, few, self._least)

    def _measured(self, variable: Variable, rows: Matrix, masses: Matrix) -> Measured:
        table, has_value = self._table, self._table.has_value(variable)
        weights = None if table.weights is None else table.weights[has_value]
        return Measured(table.numbers(variable), weights, self._arms[has_value], rows, masses)

    def _moments(
        self, variable: Variable, counts: Matrix, cells: Matrix, totals: ColumnTotals | None
    ) -> list[GroupMoments]:
        rows = cell_ranges(counts.astype(int), counts, np.full(1 + self._count, self._least - 1.0), self._least)
        if counts[UNNAMED].sum() < self._policy.min_rows:
            return [GroupMoments(is_rough=bool(each)) for each in rows[HIGH, UNNAMED]]
        own = self._measured(variable, rows[:, UNNAMED], cells[:, UNNAMED])
        found = zip(
            own.moments(self._least, self._policy.min_rows), own.histograms(self._least), self._guests, strict=True
        )
        return [
            each.model_copy(update={"histogram": histogram, "is_rough": each.is_rough or bool(guests)})
            for each, histogram, guests in found
        ]


class _InTotal(_ByItself):
    """The rules apply to the total over all sites, whose counts the site has added up itself."""

    _totals: TableTotals

    def _named_arms(self) -> tuple[list[str], Indices]:
        return self._totals.arms, self._table.rows.codes(self._table.by, self._totals.arms)

    def _flow(self) -> Matrix:
        return flow_ranges(self._table, self._least, 0, self._totals.flow)

    def _levels(self, variable: Variable, totals: ColumnTotals | None) -> list[str] | None:
        own = super()._levels(variable, totals)
        return own if totals is None or own is None else totals.levels or []

    def _cells(self, counts: Matrix, masses: Matrix, few: Vector, totals: ColumnTotals | None) -> Matrix:
        """A cell that is small in the total is counted with another, and each site gives its share of the ranges."""
        if totals is None or totals.sites == 1 or totals.cells.shape != counts.shape:
            return super()._cells(counts, masses, few, totals)
        cells, mean_weight = np.array([masses] * 3), self._sizes[0] / self._rows[0] if self._rows[0] else 1.0
        share = (self._least - 1) * mean_weight / max(self._totals.pooled_sites, 1)
        for arm, sizes in enumerate(totals.cells.T):
            is_small = (sizes > 0) & (sizes < self._least)
            cells[:, is_small, arm] = np.array([[0.0], [share / 2], [share]])
            for host in np.flatnonzero(sizes >= self._least)[-1:]:
                cells[:, host, arm] += masses[is_small, arm].sum() - is_small.sum() * np.array([share, share / 2, 0.0])
        return _with_total(cells)

    def _moments(
        self, variable: Variable, counts: Matrix, cells: Matrix, totals: ColumnTotals | None
    ) -> list[GroupMoments]:
        least, min_rows, table = self._least, self._policy.min_rows, self._table
        if totals is None or totals.values < min_rows:
            return [GroupMoments(is_rough=True)] * (1 + self._count)
        masses = cross_table(table, variable, [], self._arms, self._count, table.weights)
        own = self._measured(variable, *(np.array([_with_total(each[UNNAMED])] * 3) for each in (counts, masses)))
        is_hidden = ((totals.cells[UNNAMED] == 0) | (totals.differing >= least)).all()
        # No count tells whether a far value would still stand out in the total.
        is_far = (
            len(own.values) >= min_rows and is_held_by_few(own.values, least) and len(np.unique(own.values)) > least
        )
        moments = own.moments(0, 0) if is_hidden and not is_far else own.moments(least, min_rows)
        pairs = zip(moments, own.histograms(least), strict=True)
        return [each.model_copy(update={"histogram": histogram}) for each, histogram in pairs]


def _with_total(by_arm: Matrix | Indices) -> Matrix:
    """By group, along the last axis."""
    return np.concatenate([by_arm.sum(axis=-1, keepdims=True), by_arm], axis=-1).astype(float)
