"""A site's rules on a job itself, and on the names in its file. None of them looks at a row."""

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.table import Table, Wanted
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.spelling import as_number
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.doubts import NO_HEADER, DoubtKind


def check_privacy(policy: Policy, setup: Setup, has_budget: bool) -> None:
    privacy = setup.privacy
    if policy.needs_secure_sums and not privacy.secure_sums:
        setting = policy.setting("rules.secure_sums")
        raise InputError(f"this site takes only jobs with privacy.secure_sums = true ({setting})")
    if policy.needs_secure_sums and setup.selection.roles.names_the_site:
        raise InputError(f"{singles_out('site()')}; leave it out ({policy.setting('rules.secure_sums')})")
    if has_budget and not privacy.epsilon:
        raise InputError(
            "this site has a privacy budget, so it gives no exact answer; set privacy.epsilon (rules.epsilon)"
        )
    if (privacy.epsilon or privacy.secure_sums) and setup.selection.partition != "rows":
        raise InputError("[privacy] goes only with a split by rows")
    if privacy.epsilon and setup.purpose != "fit":
        raise InputError("`describe` gives exact figures, so its job cannot set privacy.epsilon")


def singles_out(column: str) -> str:
    return f"column {column!r} singles out one site, so that site's own sums would show through the secure sums"


def check_request(policy: Policy, setup: Setup, reading: Reading) -> None:
    if setup.selection.partition != "rows" and setup.purpose == "fit":
        policy.check_row_values()
    if setup.selection.partition == "blocks":
        return
    if not policy.trusts_layout and reading.header_line not in (None, policy.header_line):
        raise InputError(f"the job sets header_line, which a site must confirm with {policy.setting('header_line')}")
    wanted = _wanted(policy, setup.selection)
    policy.check_columns(list(wanted.required), wanted.keep_case)
    if policy.columns is not None and reading.columns and not policy.layout.columns:
        setting = policy.setting("rules.columns")
        raise InputError(f"the job renames columns (data.columns), which would defeat this site's {setting}")


def check_header(policy: Policy, table: Table, selection: Selection, reading: Reading) -> None:
    if policy.columns is not None and table.matrix is not None:
        raise InputError("this site restricts columns, but a LIBSVM file has no named ones")
    sends_header = _wanted(policy, selection).others and not policy.reading(reading).columns
    is_guessed = sends_header and not policy.trusts_layout and policy.columns is None
    if (is_guessed or policy.is_standing) and DoubtKind.HEADER_LIKE_DATA.of() in table.doubts:
        raise InputError(f"{table.source}: {NO_HEADER}")
    if is_guessed and any(as_number(column.name) is not None for column in table.columns.values()):
        raise InputError(f"{table.source}: the header looks like a row of data; list data.features")


def check_plan(exposure: Exposure, plan: Plan) -> None:
    key = exposure.rows.wanted.key
    named = {frozenset(key(each.name) for each in term) for term in exposure.terms}
    if any(frozenset(key(each.variable.name) for each in term) not in named for term in plan.design.terms):
        raise BadMessage("its plan uses terms that the job does not name")


def _wanted(policy: Policy, selection: Selection) -> Wanted:
    is_offered = policy.offers(selection.weights or "", selection.letter_case == "keep")
    return ColumnUse(selection, derives_weights=bool(selection.roles.weight_expression) and not is_offered).wanted
