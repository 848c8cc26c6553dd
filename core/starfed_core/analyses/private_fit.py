"""Fitting with differential privacy. There is no certificate: the run takes its steps, and says what it spent."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from starfed_core.aggregation.noisy import NoisySums
from starfed_core.analyses.base import Analysis, Manifest, ServerData
from starfed_core.analyses.fit import Fit
from starfed_core.analyses.matching import Match
from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing
from starfed_core.design.curvature_choice import allows_matrices
from starfed_core.design.harmonise import Site
from starfed_core.design.private_plan import label_range, longest_row, private_plan
from starfed_core.job.tables import Job
from starfed_core.maths.concentrated import epsilon_of, rho_of
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.catalogue import NOISY
from starfed_core.protocol.coordinates import by_coordinate, penalised, term_names, to_data_scale
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.results.document import PrivacyReport
from starfed_core.results.model import FittedModel, NoiseReport, reading_of
from starfed_core.results.outputs import Outputs
from starfed_core.results.parameters import Parameters
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending, Status
from starfed_core.solvers.private_descent import MOST_INFLATION, PrivateAnswer, PrivateDescent, PrivateProblem

_WIDEST_MATRIX = 300
"""Beyond this the noise in a matrix outweighs what it says."""
_SWAMPED = 0.25
"""A term is named if this share of it lies in the directions that the noise swamps."""


class PrivateFit(Fit):
    sums: NoisySums
    _answer: PrivateAnswer | None = None

    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        super().__init__(job, found, names)
        self._plan, self._rho = private_plan(job.data, job.model), rho_of(job.privacy.epsilon, job.privacy.delta)
        self._epsilon = job.privacy.epsilon or 0.0
        self._unit = label_range(job.data, job.model, self._plan.intercept)[1]

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        super().join_study(inputs, others)
        if (count := 1 + sum(isinstance(each, PrivateFit) for each in others)) > limits.PRIVATE_ANALYSES:
            raise InputError(f"the study has {count} private fits; the limit is {limits.PRIVATE_ANALYSES}")
        if count > 1:
            self.sums.portion, self._rho = 1 / count, self._rho / count
            self._epsilon = epsilon_of(self._rho, self.job.privacy.delta)

    def operations(self, has_held_out_rows: bool) -> Kinds:
        return NOISY

    def manifest(self, has_test_data: bool) -> Manifest:
        """Its description holds nothing of the rows."""
        found, blank = super().manifest(has_test_data), {Disclosure.DESCRIPTION, Disclosure.NAMES, Disclosure.MOMENTS}
        return replace(found, never_asked=found.never_asked | blank)

    def read_site(self, name: str, reply: SiteDescription) -> Site:
        return Site.bare(name, reply.description)

    def fit(self, sites: list[Site]) -> Flow[Ending]:
        plan, family = self._plan, family_of(self.job.model)
        has_matrices = allows_matrices(self.job, sites) and plan.size <= _WIDEST_MATRIX
        self.progress.variant = "noisy gradients" + " and matrices" * has_matrices
        self.sums.share(plan)
        shape = (longest_row(plan), family.curvature_bound, family.is_quadratic, plan.intercept, has_matrices)
        self._answer = answer = yield from PrivateDescent(
            PrivateProblem(self.sums, self._rho, *shape, self._penalty())
        ).run()
        if unknown := list(itertools.compress(term_names(plan), answer.undetermined.diagonal() > _SWAMPED)):
            self.progress.warn(
                f"the noise swamps what the rows say of {listing(unknown, 30)}; "
                "those estimates are pulled toward 0, and their margins are guesses"
            )
        if not has_matrices:
            self.progress.note(
                f"without matrices the margins assume variance inflation factors of up to {MOST_INFLATION}"
            )
        privacy = self.job.privacy
        return Ending("private", f"each site spent epsilon {self._epsilon:g} at delta {privacy.delta:g}")

    def _penalty(self) -> Penalty:
        """With `standardize`, on columns that are scaled by their bounds."""
        plan, model = self._plan, self.job.model
        penalty = Penalty.of(model, penalised(plan))
        scale = 1.0 if model.standardize else by_coordinate(plan, np.array(plan.scale))
        return replace(penalty, l1=penalty.l1 / scale / self._unit, l2=penalty.l2 / scale**2)

    def row_counts(self) -> tuple[int, int]:
        return round(self._answer.rows) if self._answer else 0, 0

    def outputs(self, ending: Ending) -> Outputs:
        privacy, rho = self.job.privacy, self._rho * min(self.sums.spent, 1.0)
        epsilon = self._epsilon if self._answer else epsilon_of(rho, privacy.delta)
        spent = PrivacyReport(privacy.secure_sums, epsilon, privacy.delta, rho)
        self.reported |= {"method": "private", "privacy": spent}
        return super().outputs(ending)

    def model(self, status: Status) -> FittedModel | None:
        if (answer := self._answer) is None:
            return None
        plan, data, privacy = self._plan, self.job.data, self.job.privacy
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
            **Parameters(plan).stored(self._unit * answer.point),
            privacy=NoiseReport(epsilon=self._epsilon, delta=privacy.delta, margins=margins, bounds=data.bounds),
        )
