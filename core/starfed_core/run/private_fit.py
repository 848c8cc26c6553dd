"""Fitting with differential privacy. There is no certificate: the run takes its steps, and says what it spent."""

from dataclasses import dataclass, replace

import numpy as np

from starfed_core.base.errors import listing
from starfed_core.design.curvature_choice import allows_matrices
from starfed_core.design.harmonise import Site
from starfed_core.design.private_plan import label_range, longest_row, private_plan
from starfed_core.maths.concentrated import epsilon_of, rho_of
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.coordinates import by_coordinate, penalised, to_data_scale
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.results.document import PrivacyReport
from starfed_core.results.inference import term_names
from starfed_core.results.model import FittedModel, NoiseReport, coefficient_tables, reading_of
from starfed_core.run.fit import Fit
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, Status
from starfed_core.solvers.private_descent import MOST_INFLATION, PrivateAnswer, PrivateDescent, PrivateProblem

_WIDEST_MATRIX = 300
"""Beyond this the noise in a matrix outweighs what it says."""


@dataclass
class PrivateFit(Fit):
    _descent: PrivateDescent | None = None
    _answer: PrivateAnswer | None = None

    def __post_init__(self) -> None:
        privacy = self.job.privacy
        self._plan, self._rho = private_plan(self.job.data, self.job.model), rho_of(privacy.epsilon, privacy.delta)
        self._unit = label_range(self.job.data, self.job.model, self._plan.intercept)[1]

    def read_site(self, agent: int, reply: SiteDescription) -> Site:
        return Site(self.names[agent], reply.description, np.zeros(0, dtype=int), Moments.empty(0))

    def run(self, sites: list[Site]) -> Flow[Ending]:
        plan, family = self._plan, family_of(self.job.model)
        has_matrices = allows_matrices(self.job, sites) and plan.size <= _WIDEST_MATRIX
        self.progress.variant = "noisy gradients" + " and matrices" * has_matrices
        self.share_setup(plan)
        asked = self.sites(Layout(len(self.names), 1 + plan.design.width))
        shape = (longest_row(plan), family.curvature_bound, family.is_quadratic, plan.intercept, has_matrices)
        self._descent = PrivateDescent(PrivateProblem(asked, len(self.names), self._rho, *shape, self._penalty()))
        self._answer = answer = yield from self._descent.run()
        if unknown := [
            name for name, share in zip(term_names(plan), answer.undetermined.diagonal(), strict=True) if share > 0.25
        ]:
            self.progress.warn(
                f"the noise swamps what the rows say of {listing(unknown, 30)}; "
                "those estimates are pulled toward 0, and their margins are guesses"
            )
        if not has_matrices:
            self.progress.note(
                f"without matrices the margins assume variance inflation factors of up to {MOST_INFLATION}"
            )
        privacy = self.job.privacy
        return Ending("private", f"each site spent epsilon {privacy.epsilon:g} at delta {privacy.delta:g}")

    def _penalty(self) -> Penalty:
        """With `standardize`, on columns that are scaled by their bounds."""
        plan, model = self._plan, self.job.model
        penalty = Penalty.of(model, penalised(plan))
        scale = 1.0 if model.standardize else by_coordinate(plan, np.array(plan.scale))
        return replace(penalty, l1=penalty.l1 / scale / self._unit, l2=penalty.l2 / scale**2)

    def row_counts(self, sites: list[Site]) -> tuple[int, int]:
        return round(self._answer.rows) if self._answer else 0, 0

    def privacy_report(self) -> PrivacyReport:
        privacy, rho = self.job.privacy, self._rho * min(self._descent.spent if self._descent else 0.0, 1.0)
        epsilon = privacy.epsilon if self._answer else epsilon_of(rho, privacy.delta)
        return PrivacyReport(privacy.secure_sums, epsilon, privacy.delta, rho)

    def model(self, status: Status) -> FittedModel | None:
        if (answer := self._answer) is None:
            return None
        plan, data, privacy = self._plan, self.job.data, self.job.privacy
        intercept, coefficients = coefficient_tables(plan, self._unit * answer.point, by_class=False)
        variances = to_data_scale(plan, to_data_scale(plan, answer.covariance).T).diagonal()
        margins = dict(zip(term_names(plan), (1.96 * self._unit * np.sqrt(variances)).tolist(), strict=True))
        return FittedModel(
            status=status,
            loss=self.job.model.loss,
            label=data.label_name,
            classes=plan.classes,
            positive=data.positive,
            design=plan.design,
            **reading_of(data),
            intercept=intercept,
            coefficients=coefficients,
            privacy=NoiseReport(
                epsilon=privacy.epsilon or 0.0, delta=privacy.delta, margins=margins, bounds=data.bounds
            ),
        )
