"""What every kind of site provides. A source computes what it is asked for; the gate decides what leaves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from starfed_agent.privacy.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.data_table import Reading
from starfed_core.job.expression import Node
from starfed_core.maths.oracle import Oracle
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operations.blocks.holding import Block
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.matching import BlindedIds, MatchIds
from starfed_core.protocol.operations.noisy import ClippedRows
from starfed_core.protocol.operations.outcomes import Grouping
from starfed_core.protocol.operations.profiling import SiteProfile


class Source(ABC):
    has_test_data = False

    def __init__(self, name: str, policy: Policy) -> None:
        self.name, self.policy = name, policy

    @abstractmethod
    def describe(self, setup: Setup) -> SiteDescription: ...

    @abstractmethod
    def fingerprint(self, setup: Setup) -> str: ...

    @abstractmethod
    def prepare(self, setup: Setup, plan: Plan) -> Oracle | Block | ClippedRows: ...

    @abstractmethod
    def exposure(self, setup: Setup) -> Exposure | None:
        """For the gate; None where the site holds no rows."""

    def refresh(self) -> None:
        """Only a file can change."""
        return

    def profile(self, setup: Setup) -> SiteProfile:
        raise InputError("it holds no table to describe")

    def moment_values(self, setup: Setup) -> Mapping[Node, Vector]:
        raise BadMessage("this agent's data has no formula")

    def outcomes_by_cell(self, setup: Setup, groupings: list[Grouping]) -> Vector:
        raise BadMessage("this agent's data has no levels")

    def check_read_alike(self, setup: Setup, oldest_edition: int) -> None:
        """Only sites that hold rows of one table must read it alike."""
        return

    def match_ids(self, setup: Setup, request: MatchIds) -> BlindedIds:
        raise BadMessage("this agent's data has no ids to match")

    def reading(self, setup: Setup) -> Reading:
        return setup.selection.reading_at(self.name)
