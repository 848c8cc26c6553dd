"""A site's rules on the rows behind a job's sums."""

from starfed_agent.data.suspect_columns import gappy_columns
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.pairs import small_pairs
from starfed_agent.guards.releases import singled_out_rows
from starfed_agent.guards.small_groups import SmallGroup, small_cells
from starfed_agent.privacy.policy import Policy
from starfed_core.protocol.documents import Plan


def check_groups(policy: Policy, exposure: Exposure, plan: Plan | None) -> None:
    """Raises `SmallGroup` for whatever counting finds."""
    rows = exposure.rows
    if len(rows) or not any(each.any() for each in exposure.left_out):  # with all rows left out, no sum is left
        check_counts(policy, exposure)
    if policy.is_standing and exposure.frame and (len(rows) or not exposure.left_out):
        policy.check_terms(plan.size if plan and plan.design.width else exposure.least_width(), exposure.count)
    for cell in small_cells(exposure, policy.min_cell):
        raise would_show(cell)


def check_columns(policy: Policy, exposure: Exposure, has_matrices: bool) -> None:
    """Raises `SmallGroup` for the rows that the summed columns single out together."""
    for rows in singled_out_rows(exposure, policy.min_cell):
        raise would_show(rows)
    for one, other in small_pairs(exposure, policy.min_cell, has_matrices) if policy.refuses_pairs else ():
        raise SmallGroup(
            f"its sums would show a cell of the table of {one!r} by {other!r} that fewer than {policy.min_cell} rows "
            "hold; merge levels, or leave one of the two out (rules.pairs)"
        )


def would_show(what: str) -> SmallGroup:
    return SmallGroup(f"its sums would show {what}; change the model, or the site can lower rules.min_cell")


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
