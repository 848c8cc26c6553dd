"""A site's rules, applied to the total over all sites of a secure sum."""

import math
from dataclasses import replace

import numpy as np

from starfed_agent.data.table import NumberColumn
from starfed_agent.guards.counts import GroupSizes, groups_of
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.small_groups import SmallGroup, would_show
from starfed_agent.guards.table_counts import TableTotals, table_groups
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.data_table import Selection
from starfed_core.maths.spread import is_held_by_few
from starfed_core.protocol.documents import Column, Description, Plan, Setup
from starfed_core.protocol.operations.keys import FEWEST_SITES, CountLimits, Introduced
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile


class PooledCounts:
    def __init__(
        self, exposure: Exposure, layout: Description, policy: Policy, limits: CountLimits, is_pooled: bool
    ) -> None:
        """The server can add the counts up too, so only a site that `pools` adds those that are under its limits."""
        self._policy, self._is_pooled, self._exposure = policy, is_pooled, exposure
        self._layout, table = layout, exposure.table_rows
        groups = table_groups(table, layout, is_pooled) if table else groups_of(exposure, layout)
        if table and not is_pooled and len(table.rows) < policy.min_rows:  # it adds no row, so it can hide none
            groups = (replace(each, sizes=[0] * len(each.sizes)) for each in groups)
        self._own = [_capped(each, policy, limits, is_pooled) for each in groups]
        self._totals: list[GroupSizes] = []
        self.own: Vector = np.array([size for each in self._own for size in each.sizes], dtype=float)

    @property
    def is_known(self) -> bool:
        return bool(self._totals)

    def of_table(self) -> TableTotals | None:
        return (
            TableTotals.of(self._totals, self._layout, self._exposure.rows.wanted.keep_case) if self._totals else None
        )

    def learn(self, sums: Vector) -> None:
        if len(sums) != len(self.own):
            raise BadMessage("the sites' counts are not laid out like this site's")
        sizes = iter(sums.astype(int).tolist())
        self._totals = [replace(own, sizes=[next(sizes) for _ in own.sizes]) for own in self._own]

    def check(self, exposure: Exposure, plan: Plan | None, breach: SmallGroup | None) -> None:
        """`breach` is that of the site's own rows, which the total must make good."""
        policy = self._policy
        if len(exposure.rows) and (with_rows := self._totals[0].sizes[0]) < FEWEST_SITES:
            raise InputError(f"secure sums need usable rows at {FEWEST_SITES} sites, and only {with_rows} have any")
        for own, total in zip(self._own, self._totals, strict=True):
            is_alone = own.kind == "varying" and own.unit == "rows" and own.sizes == total.sizes == [1]
            if is_alone and policy.needs_secure_sums and exposure.frame:
                raise InputError(
                    f"column {own.name!r} varies only at this site, so its own sums would show through the secure "
                    "sums; leave it out (rules.secure_sums)"
                )
        if self._is_pooled:
            self._check_totals(exposure, plan)
        if breach and (len(exposure.rows) != len(self._exposure.rows) or (exposure.frame and self._is_set_apart())):
            raise breach

    def _check_totals(self, exposure: Exposure, plan: Plan | None) -> None:
        """Every pooled site refuses a small total, so a refusal does not show who holds those rows."""
        policy, counts = self._policy, [each for each in self._totals if each.kind == "rows"]
        for each in counts:
            policy.check_rows(each.sizes[0], f"{each.unit}, with those of all other sites")
        if exposure.frame is None:
            return
        policy.check_terms(plan.size if plan and plan.design.width else exposure.least_width(), counts[-1].sizes[0])
        for each in self._totals:
            if each.kind == "unnamed" and each.sizes[0]:
                raise SmallGroup(
                    f"no site has {policy.min_cell} rows of some level of {each.name!r}, so none names it; "
                    "list the column's levels in data.levels"
                )
            if each.kind in ("level", "cell", "differing") and any(map(policy.is_small, each.sizes)):
                raise would_show(f"a group in {each.name!r} of fewer than {policy.min_cell} {each.unit} over all sites")

    def _is_set_apart(self) -> bool:
        """By a level that no other site has, or a number that varies only between sites."""
        for own, total in zip(self._own, self._totals, strict=True):
            if (
                own.kind == "level"
                and own.unit == "rows"
                and any(0 < here == all_ for here, all_ in zip(own.sizes, total.sizes, strict=True))
            ):
                return True
            if own.kind == "differing" and own.unit == "rows" and not total.sizes[0]:
                return True
        return False

    def judge_profile(self, whole: Profile, guarded: Profile) -> Profile:
        """`guarded` has passed the site's own rules. A column leaves whole where the total hides it, and not at all
        where no other site has it."""
        if not self.is_known:
            return guarded
        columns = [self._judged_column(*pair) for pair in zip(whole.columns, guarded.columns, strict=True)]
        return guarded.model_copy(update={"columns": columns})

    def _judged_column(self, whole: ColumnProfile, guarded: ColumnProfile) -> ColumnProfile:
        policy, rows = self._policy, self._exposure.rows
        pairs = zip(self._own, self._totals, strict=True)
        groups = {
            own.kind: (own, total) for own, total in pairs if rows.wanted.key(own.name) == rows.wanted.key(whole.name)
        }
        if whole.missing is None or not groups:
            return guarded
        if groups["sites"][0].sizes == groups["sites"][1].sizes == [1]:
            is_kept = policy.needs_secure_sums or self._is_pooled
            return (
                ColumnProfile(name=whole.name, kind=whole.kind, remark="no other site has it") if is_kept else guarded
            )
        sizes = {kind: total.sizes for kind, (_, total) in groups.items()}
        has_small = any(policy.is_small(size) for kind in ("level", "cell") for size in sizes.get(kind, ()))
        is_hidden = sizes["values"][0] >= policy.min_rows and not has_small and not any(sizes.get("unnamed", ()))
        is_hidden &= sizes.get("differing", [math.inf])[0] >= policy.min_cell
        return (
            whole
            if self._is_pooled and is_hidden and whole.name not in columns_with_outliers(self._exposure, policy)
            else guarded
        )


def columns_with_outliers(exposure: Exposure, policy: Policy) -> list[str]:
    """No count tells whether a far value would still stand out in the total."""
    rows, names = (
        exposure.rows,
        exposure.frame.names if exposure.frame else [each.name for each in exposure.rows.table.columns.values()],
    )
    numbers = (each for each in map(rows.column, names) if isinstance(each, NumberColumn))
    present = {each.name: each.values[~each.missing] for each in numbers}
    return [
        name
        for name, values in present.items()
        if len(values) >= policy.min_rows
        and is_held_by_few(values, policy.min_cell)
        and len(np.unique(values)) > policy.min_cell
    ]


def _capped(group: GroupSizes, policy: Policy, limits: CountLimits, is_pooled: bool) -> GroupSizes:
    """The totals of rows and of events are in every result, and the rule on terms needs them whole."""
    if group.kind in ("sites", "varying", "rows"):
        return replace(group, sizes=[int(each) for each in group.sizes])
    cap, least = (limits.rows, policy.min_rows) if group.kind == "values" else (limits.cell, policy.min_level_rows)
    return replace(group, sizes=[min(each, cap) * (is_pooled or each >= max(cap, least)) for each in group.sizes])


def without_rare_names(reply: Introduced, exposure: Exposure, selection: Selection, least: int) -> Introduced:
    """Names leave in the clear, and that of a rare level would show which site has those rows."""
    rows, frame, own = exposure.rows, exposure.frame, reply.introduction.description
    if own is None or frame is None:
        return reply
    columns = {rows.wanted.key(each.name): each.column for each in frame.variables}

    def common(column: Column, name: str) -> Column:
        if column.levels is None or selection.declared(selection.levels, name) is not None:
            return column
        codes = rows.codes(name, list(column.levels))
        counts = np.bincount(codes[codes >= 0], minlength=len(column.levels))
        return Column(
            name=column.name, levels={level: 1 for level, n in zip(column.levels, counts, strict=True) if n >= least}
        )

    kept: dict[str, object] = {
        "columns": [common(each, columns.get(rows.wanted.key(each.name), each.name)) for each in own.columns]
    }
    if own.label and exposure.has_classes and not selection.positive:
        kept["label"] = common(own.label, frame.label or "")
    return Introduced(reply.introduction.model_copy(update={"description": own.model_copy(update=kept)}))


def pools(policy: Policy, setup: Setup, exposure: Exposure) -> bool:
    """A job that treats sites differently could single this one out, which then keeps its own rules."""
    is_exact_sum = setup.privacy.secure_sums and not setup.privacy.epsilon and exposure.rows.table.matrix is None
    return policy.is_pooled and is_exact_sum and not setup.selection.treats_sites_differently
