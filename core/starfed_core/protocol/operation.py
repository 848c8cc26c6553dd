"""What a server can ask of an agent: a typed request, the class of its reply, and how the agent answers it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar, Protocol

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.expression import Node
from starfed_core.maths.oracle import Oracle
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.coordinates import penalty_for
from starfed_core.protocol.documents import Description, Plan, Setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.protocol.ledger import AgentLedger, State
from starfed_core.protocol.message import Message
from starfed_core.protocol.slots import MAIN, Array, Header, Number, Restriction


@dataclass
class Local:
    """What an agent holds once it has the plan."""

    setup: Setup
    plan: Plan
    holding: Sized
    ledger: AgentLedger

    def holds[Holding](self, kind: type[Holding]) -> Holding:
        if not isinstance(self.holding, kind):
            raise BadMessage("this agent's data is not of the kind that it needs")
        return self.holding

    @cached_property
    def oracle(self) -> Oracle:
        return self.holds(Oracle)

    @cached_property
    def penalty(self) -> Penalty:
        return penalty_for(self.setup.model, self.plan)


class Sized(Protocol):
    """An `Oracle` or a `Block`."""

    @property
    def size(self) -> int:
        """The length of the vectors that it exchanges with the server."""


@dataclass(frozen=True)
class Operation[Answer: Message](Message):
    wire_name: ClassVar[str]
    selected_by: ClassVar[str | None] = None
    """Among operations of one wire name, the vector whose presence means this one."""
    reply: ClassVar[type[Message]]
    keeps_state: ClassVar[bool] = False
    needs_setup: ClassVar[bool] = False

    def request(self, restrict: Restriction | None = None) -> Request:
        request = Request(None, {}, {}, self.wire_name)
        request.keeps_state, request.needs_setup = self.keeps_state, self.needs_setup
        self.put(request, restrict)
        return request

    def read(self, envelope: Reply, size: int) -> Answer:
        reply: Answer = self.reply.take(envelope, size)  # type: ignore[assignment]
        self.check(reply)
        return reply

    def check(self, reply: Answer) -> None:
        """Raise `BadMessage` if a well-formed reply does not answer this request."""

    def fallback(self) -> Operation[Answer] | None:
        """What to ask instead of an agent that is too old for this operation."""
        return None


# The three kinds of operation are no `ABC`s, since `isinstance` is slow on those and every round asks it.
class Query[Answer: Message](Operation[Answer]):
    """It changes nothing at the agent."""

    @abstractmethod
    def answer(self, local: Local) -> Answer: ...


class SiteRules(Protocol):
    """What an operation may ask of the site's gate."""

    def screen[Answer: Message](self, reply: Answer) -> Answer:
        """Less what the site's rules withhold."""

    def new_key(self) -> Any: ...

    def counts_wanted(self) -> Any:
        """The `CountLimits` of a site that judges the total over all sites, or None."""

    def counts(self, layout: Description, limits: Any) -> Any:
        """A vector, for that total."""

    def tabulation(self) -> Any:
        """The site's `Tabulation`, within its rules."""

    def histograms(self) -> Any:
        """One within its rules for each call of the formula that needs quantiles."""

    def warn(self, text: str) -> None: ...

    def stands_alone_in(self, column: str) -> None:
        """Raises `InputError` if the site will not have a term of its own."""


class Holdings(ABC):
    """An agent's data. It computes what it is asked for, and the gate decides what leaves."""

    @abstractmethod
    def describe(self, setup: Setup) -> Any:
        """A `SiteDescription`."""

    @abstractmethod
    def fingerprint(self, setup: Setup) -> str: ...

    @abstractmethod
    def prepare(self, setup: Setup, plan: Plan) -> Sized: ...

    @abstractmethod
    def findings(self, site: SiteBeforePlan, request: Any) -> Any:
        """Under secure sums: the reply to a request for them, or for its doubts."""

    def refresh(self) -> bool:
        """Whether the data has changed, and will be read again. Only a file can."""
        return False

    def profile(self, setup: Setup) -> Any:
        raise InputError("it holds no table to describe")

    def moment_values(self, setup: Setup) -> Mapping[Node, Vector]:
        raise BadMessage("this agent's data has no formula")

    def outcomes_by_cell(self, setup: Setup, groupings: Any) -> Vector:
        raise BadMessage("this agent's data has no levels")

    def own_estimate(self, setup: Setup, request: Any) -> Any:
        raise BadMessage("this agent's data has no rows")

    def varied_rows(self, setup: Setup) -> Any:
        """`VariedRows`, if it has rows."""
        return None

    def check_read_alike(self, setup: Setup, oldest_edition: int) -> None:
        """Raises `InputError` if a site of that edition would read this one's rows in another way."""
        return

    def match_ids(self, setup: Setup, request: Any) -> Any:
        raise BadMessage("this agent's data has no ids to match")


@dataclass(frozen=True)
class SiteBeforePlan:
    """A site under a set-up that has no plan yet. What it gives has passed its rules, but has not left."""

    setup: Setup
    source: Holdings
    gate: SiteRules

    def description(self) -> Any:
        return self.gate.screen(self.source.describe(self.setup))

    def profile(self) -> Any:
        return self.gate.screen(self.source.profile(self.setup))


class BeforePlan[Answer: Message](Operation[Answer]):
    """It comes before there is a plan, so it is answered from the site's data as it stands."""

    needs_setup = True

    @abstractmethod
    def answer(self, site: SiteBeforePlan) -> Answer: ...


@dataclass(frozen=True, kw_only=True)
class Update[Answer: Message](Operation[Answer]):
    """The agent keeps a state, and its reply's main vector is its contribution, which travels as a difference."""

    keeps_state = True
    base: Annotated[int, Header("base")]
    """The agent's last reply that the server applied; 0 begins anew."""

    @abstractmethod
    def advance(self, local: Local, state: State) -> tuple[Answer, State]: ...


@dataclass(frozen=True, kw_only=True)
class Contribution(Message):
    """The base of an `Update`'s reply. A subclass says what its vector discloses."""

    vector: Vector
    id: Annotated[int, Header("id")] = 0
    whole: Annotated[bool, Header("whole")] = False


@dataclass(frozen=True)
class AtPoint:
    """The first fields of a request about the site's function at one point."""

    point: Annotated[Vector, Array(MAIN)]
    smoothing: Annotated[float | None, Number("width")]
    """The size of the loss's quadratic zone, where it has one."""

    def oracle(self, local: Local) -> Oracle:
        oracle = local.oracle
        if self.smoothing is not None:
            oracle.set_smoothing(self.smoothing)
        return oracle


Kinds = tuple[type[Operation[Any]], ...]
