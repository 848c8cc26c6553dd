"""What an analyst is told of a site's error."""

from starfed_agent.privacy.policy import Policy
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import row_nodes
from starfed_core.job.data_table import Selection
from starfed_core.job.expression import COMPARISONS

_AN_EXPRESSION = "one of the job's expressions"


def as_told(error: InputError, policy: Policy, selection: Selection | None) -> str:
    """A job can hold a guess at a person's value in each of many expressions, so the one at fault is not named."""
    text = policy.public(error)
    if not (policy.is_standing and selection):
        return text
    roles = selection.roles
    roots = [*roles.expressions, *filter(None, [roles.weight_expression])]
    nodes = {node for root in roots for node in row_nodes(root) if node.kind not in ("column", "constant", "missing")}
    if len(roots) < 2 and sum(node.kind in (*COMPARISONS, "%in%", "is.na") for node in nodes) < 2:
        return text
    for written in sorted({*roles.derived, *(node.text for node in nodes)}, key=len, reverse=True):
        for spelt in (repr(written), repr(written)[1:-1], written):
            text = text.replace(spelt, _AN_EXPRESSION)
    return text.replace(f"column {_AN_EXPRESSION}", _AN_EXPRESSION)
