"""How one analysis hears from the sites: the set-up that it shares with them, and the way their replies add up."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from starfed_core.base.needs import Need
from starfed_core.base.version import Edition
from starfed_core.design.harmonise import Site
from starfed_core.design.planning import PooledSummary
from starfed_core.job.editions import edition_for
from starfed_core.job.tables import Job, ModelSettings
from starfed_core.maths.loss import Loss
from starfed_core.protocol.documents import Plan, Purpose, Setup
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operation import Kinds, Operation
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.protocol.operations.profiling import Profile
from starfed_core.runtime.flow import Flow, Phase, at_once
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.sites import Sites

Read = Callable[[str, SiteDescription], Site]
Check = Callable[[int, Site], Site]


class Aggregation(ABC):
    offers: ClassVar[frozenset[Need]]
    introducing: ClassVar[Kinds] = ()
    profiling: ClassVar[Kinds]
    """The operations of `profiles`; the next are those of `descriptions`, and then the rest of set-up by rows."""
    describing: ClassVar[Kinds]
    designing: ClassVar[Kinds]

    def __init__(self, job: Job, names: list[str], purpose: Purpose) -> None:
        self.job, self.names = job, names
        self.setup, self.shared_setup = Setup.of(job, purpose), SharedSetup()
        self.least_edition = edition_for(job)
        self.first_request: Operation[Any] = Describe()
        """What asks a site for its description, where that comes in the clear."""

    @property
    def shows_single_sites(self) -> bool:
        return Need.SINGLE_SITES in self.offers

    def amend(self, **fields: object) -> None:
        """Fields of every later set-up."""
        self.setup = self.setup.model_copy(update=fields)

    def share(self, plan: Plan | None = None, **fields: object) -> None:
        """The set-up of the next requests."""
        if (text := self.setup.model_copy(update={"plan": plan} | fields).text()) != self.shared_setup.text:
            self.shared_setup.text = text
        has_newer_plan = plan and (plan.basis or plan.aliased or plan.has_proportions)
        of_setup = Edition.THIRD if self.setup.value_labels else Edition.SECOND if has_newer_plan else Edition.FIRST
        self.shared_setup.least_edition = max(self.least_edition, of_setup)

    def share_problem(self, pooled: PooledSummary, settings: ModelSettings, loss: Loss | None) -> None:
        self.share(pooled.plan, model=settings)

    def sites(self, layout: Layout | None = None) -> Sites:
        """With no layout, for the operations of set-up, whose vectors are not in the fit's coordinates."""
        return Sites(layout or Layout(len(self.names), 0), self.names, self.shared_setup)

    def sites_with_plan(self, plan: Plan) -> Sites:
        self.share(plan)
        return self.sites(Layout(len(self.names), plan.size))

    def total[Answer: Message](self, operation: Operation[Answer], phase: Phase = "setup") -> Flow[Answer]:
        return self.sites().summed(operation, phase)

    def introduce(self) -> Flow[None]:
        """Whatever must come before any sum."""
        return at_once(None)

    @abstractmethod
    def profiles(self) -> Flow[dict[str, Profile]]:
        """By site, or of all sites as one."""

    @abstractmethod
    def descriptions(self, read: Read, check: Check) -> Flow[list[Site]]:
        """As much as each site may say by itself."""

    @abstractmethod
    def pooled(self, sites: list[Site], loss: Loss, progress: Progress) -> Flow[list[Site]]:
        """Those with all their figures: each site's, or those of all sites as one."""

    @abstractmethod
    def design_moments(self, sites: list[Site], plan: Plan) -> Flow[Moments]: ...
