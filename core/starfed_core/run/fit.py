"""The part of a run that depends on how the data is split."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import listing
from starfed_core.base.version import Edition
from starfed_core.design.harmonise import Site
from starfed_core.design.pooled_constants import Constants, learn_constants
from starfed_core.job.editions import edition_for
from starfed_core.job.tables import Job, ModelSettings
from starfed_core.protocol.documents import Cell, Plan, Setup, SharedLabels
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.results.document import Certificate, Choice, PathPoint, PrivacyReport
from starfed_core.results.holdout import HeldOutScores
from starfed_core.results.model import FittedModel
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending, Status, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.secure_sums import ALL_SITES, PooledSites, SecureSums
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.certificate.verdict import Measured, Verdict
from starfed_core.solvers.problems.server_data import Constraint, Labels

WITHOUT_MATRICES = "without curvature matrices there are no standard errors, and collinear columns go unnoticed"


@dataclass
class Fit(ABC):
    job: Job
    rule: StopRule
    names: list[str]
    server_data: Labels | Constraint | None
    rng: np.random.Generator
    progress: Progress
    shared_setup: SharedSetup = field(default_factory=SharedSetup)
    objective: float | None = None
    """At the last verdict."""
    certificate: Certificate | None = None
    evaluation: HeldOutScores | None = None
    start: Vector | None = None
    path: list[PathPoint] = field(default_factory=list)
    chosen: Choice | None = None
    best_point: Vector | None = None

    secure_sums: SecureSums | None = None
    run_name: str = ""
    may_change_method: bool = False
    constants: Constants = field(default_factory=dict)
    value_labels: dict[str, SharedLabels] = field(default_factory=dict)
    left_out: list[Cell] = field(default_factory=list)

    def share_setup(self, plan: Plan | None = None, model: ModelSettings | None = None, **secure: object) -> None:
        """`secure` are the further fields of a `Setup` under secure sums."""
        job, (ids, salt) = self.job, self.row_ids()
        fields = {
            "model": model or job.model,
            "ids": ids,
            "salt": salt,
            "plan": plan,
            "run": self.run_name,
            "constants": self.constants,
            "value_labels": self.value_labels,
            "left_out": self.left_out,
        }
        fields |= (secure if plan or secure else {"roster": self.names}) if self.secure_sums else {}
        if (text := Setup.of(job).model_copy(update=fields).text()) != self.shared_setup.text:
            self.shared_setup.text = text
        has_newer_plan = plan and (plan.basis or plan.aliased or plan.has_proportions)
        self.shared_setup.least_edition = max(edition_for(job), Edition.SECOND if has_newer_plan else Edition.FIRST)
        if self.value_labels:
            self.shared_setup.least_edition = Edition.THIRD

    def settle_constants(self) -> Flow[None]:
        def sites_with(constants: Constants) -> Sites:
            self.constants = constants
            self.share_setup()
            return self.sites()

        if calls := self.job.data.roles.moment_calls:
            sites_with((yield from learn_constants(calls, sites_with)))

    def row_ids(self) -> tuple[list[str], str]:
        """The digests that sites align their rows by, and their salt."""
        return [], ""

    def match_rows(self) -> Flow[None]:
        """Before the sites describe their data."""
        return at_once(None)

    def read_site(self, agent: int, reply: SiteDescription) -> Site:
        return Site.read(self.names[agent], reply)

    def sites(self, layout: Layout | None = None) -> Sites:
        """With no layout, for the operations of set-up, whose vectors are not in the fit's coordinates."""
        if self.secure_sums:
            one = Layout(1, layout.size if layout else 0)
            return PooledSites(one, [ALL_SITES], self.shared_setup, secure_sums=self.secure_sums)
        return Sites(layout or Layout(len(self.names), 0), self.names, self.shared_setup)

    def sites_with_plan(self, plan: Plan) -> Sites:
        self.share_setup(plan)
        return self.sites(Layout(len(self.names), plan.size))

    def conclude(self, verdict: Verdict[Measured]) -> Ending:
        assert verdict.ending is not None
        self.objective = verdict.objective
        self.certificate = Certificate(verdict.kind, verdict.gap, self.rule.tolerance)
        return verdict.ending

    def note_collinear(self, terms: list[str]) -> None:
        if terms:
            self.progress.note(f"collinear or constant: {listing(terms, 30)}; these coefficients are not determined")

    def note_aliased(self, involved: Sequence[str], dropped: Sequence[str]) -> None:
        if dropped:
            self.progress.note(
                f"collinear or constant: {listing(involved, 30)}; "
                f"the later ones are not determined, and were dropped: {listing(dropped, 30)}"
            )

    def row_counts(self, sites: list[Site]) -> tuple[int, int]:
        """Rows used and rows dropped."""
        return sum(site.description.rows for site in sites), sum(site.description.dropped for site in sites)

    def privacy_report(self) -> PrivacyReport:
        return PrivacyReport(self.job.privacy.secure_sums)

    def resume_point(self) -> Vector | None:
        return None

    @abstractmethod
    def run(self, sites: list[Site]) -> Flow[Ending]: ...

    @abstractmethod
    def model(self, status: Status) -> FittedModel | None:
        """The certified model or, if the run was cut short, the last iterate where there is one."""
