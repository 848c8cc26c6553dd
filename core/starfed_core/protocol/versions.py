"""The version of the protocol that a peer speaks. The first two releases state none, so it is inferred here."""

from collections.abc import Collection
from dataclasses import dataclass

from starfed_core.base.version import Edition

_FIRST_OPERATIONS = frozenset(
    {"describe", "survey", "gradient", "value", "line", "lipschitz", "bend", "report", "descend", "track", "glance"}
    | {"curve", "anticipate", "block_step", "block_check", "block_norm"}
)


@dataclass(frozen=True)
class ProtocolVersion:
    edition: int
    """Its number, which also names the job keys and reading rules that the peer has."""
    operations: frozenset[str]

    @classmethod
    def of_agent(cls, operations: Collection[str] = (), edition: int = 0) -> ProtocolVersion:
        """From its Hello. The second release lists its operations, and the first does not."""
        unstated = Edition.SECOND if operations else Edition.FIRST
        return cls(edition or unstated, frozenset(operations) or _FIRST_OPERATIONS)


def oldest_edition_in_run(stated: int, server_takes_parts: bool) -> int:
    """As an agent can tell it. Only the first release's server takes no parts; the second's leaves this at 0."""
    return stated if server_takes_parts else Edition.FIRST
