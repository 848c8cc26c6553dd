"""What every kind of site provides. A source computes what it is asked for; the gate decides what leaves."""

from abc import abstractmethod

from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.margins import Asked, Margins
from starfed_agent.sources.own_estimate import estimate_from
from starfed_core.design.meaning.masked_doubts import own_doubt_counts
from starfed_core.design.own_comparison import own_findings
from starfed_core.job.data_table import Reading
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operation import Holdings, SiteBeforePlan
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.findings import CompareWithPooled, CountDoubts, DoubtCounts, Findings
from starfed_core.protocol.operations.own_estimate import EstimateAlone, OwnEstimate


class Source(Holdings):
    has_test_data = False
    secret = b""
    """The site's own, from which it draws its folds. Its gate sets it."""

    def __init__(self, name: str, policy: Policy) -> None:
        self.name, self.policy = name, policy
        self._asked = Asked()

    @abstractmethod
    def describe(self, setup: Setup) -> SiteDescription: ...

    @abstractmethod
    def exposure(self, setup: Setup) -> Exposure | None:
        """For the gate; None where the site holds no rows."""

    def findings(self, site: SiteBeforePlan, request: CompareWithPooled | CountDoubts) -> Findings | DoubtCounts:
        return own_doubt_counts(site, request) if isinstance(request, CountDoubts) else own_findings(site, request)

    def own_estimate(self, setup: Setup, request: EstimateAlone) -> OwnEstimate:
        return estimate_from(self, setup, request)

    def varied_rows(self, setup: Setup) -> Margins | None:
        exposure = self.exposure(setup) if setup.selection.partition == "rows" else None
        return None if exposure is None else Margins(self, exposure, setup, self._asked)

    def for_analysis(self) -> Source:
        """The same data, read once for all of a study's analyses, with room for one analysis's own rows."""
        return self

    def data_version(self, setup: Setup) -> str:
        """A checksum of all that any analysis of this set-up's study could read."""
        return ""

    def reading(self, setup: Setup) -> Reading:
        return setup.selection.reading_at(self.name)
