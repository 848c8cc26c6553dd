"""A site's rules on an estimate from its own rows alone."""

from dataclasses import replace

from starfed_agent.privacy.policy import Policy
from starfed_core.protocol.operations.own_estimate import Obstacle, OwnEstimate


def guarded_estimate(reply: OwnEstimate, policy: Policy) -> OwnEstimate:
    """A refusal would end the analysis, so a rule is given as the reason why there is no estimate."""
    if not policy.matrices:  # a standard error is an entry of such a matrix's inverse
        return OwnEstimate.lacking(Obstacle.RULE_ON_CURVATURE)
    if reply.rows_left is not None and reply.rows_left < policy.min_rows:
        return OwnEstimate.lacking(Obstacle.RULE_ON_ROWS)
    return replace(reply, rows_left=None)
