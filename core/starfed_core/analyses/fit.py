"""What all fits share, however the data is split: the descriptions, the checkpoint and the result."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from starfed_core.analyses.base import Analysis, Manifest, RunState, ServerData
from starfed_core.analyses.matching import Match
from starfed_core.base.version import CURRENT
from starfed_core.design.harmonise import Site
from starfed_core.design.rows_in_use import effective_rows
from starfed_core.design.site_warnings import columns_named
from starfed_core.job.data_table import Selection
from starfed_core.job.tables import Job
from starfed_core.protocol.disclosure import MATRICES, Disclosure
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.results.document import Certificate, PrivacyReport
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import CERTIFIED, Ending, Status
from starfed_core.setup.describing import FitSetup
from starfed_core.solvers.certificate.verdict import Measured, Verdict
from starfed_core.solvers.driver.solver import SumSolver

_OF_INFERENCE = {Disclosure.SQUARED_GRADIENTS, Disclosure.LIKELIHOOD_SUMS, Disclosure.TIMED_MATRICES}


class Fit(Analysis):
    def __init__(self, job: Job, found: Match, names: Sequence[str], server_data: ServerData = None) -> None:
        super().__init__(job, found, names, server_data)
        self.setup = FitSetup(self.job, found.model.loss, self.sums, self.progress, self.read_site)
        self._rounds_before = 0
        self.reported: dict[str, Any] = {}
        """Fields of the result, as they become known."""

    @abstractmethod
    def operations(self, has_held_out_rows: bool) -> Kinds:
        """Those that follow the descriptions."""

    @abstractmethod
    def fit(self, sites: list[Site]) -> Flow[Ending]:
        """From the sites' first descriptions."""

    @abstractmethod
    def model(self, status: Status) -> FittedModel | None:
        """The certified model or, if the run was cut short, the last iterate where there is one."""

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.job.method.seed, self._rounds_before])

    @property
    def uses_matrices(self) -> bool:
        solver = self.match.solver
        return self.job.method.curvature != "none" or (isinstance(solver, SumSolver) and solver.needs_matrices)

    @property
    def infers(self) -> bool:
        return self.uses_matrices and any(each.inference and each.is_unpenalised for each in self.job.models())

    def manifest(self, has_test_data: bool) -> Manifest:
        solver, partition = self.match.solver, self.job.data.partition
        never = set() if self.uses_matrices else set(MATRICES)
        never |= set() if self.infers and partition == "rows" else _OF_INFERENCE
        never |= set() if partition == "columns" else {Disclosure.INCOMPLETE_ROWS}
        never |= set() if partition == "rows" else {Disclosure.MOMENTS, Disclosure.EXTREME_ROWS}
        operations = (*self.sums.describing, *self.operations(has_test_data or bool(self.job.data.holdout)))
        has_batches = isinstance(solver, SumSolver) and solver.draws_samples
        return Manifest(self.sums.setup, operations, frozenset(never), has_batches)

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        super().join_study(inputs, others)
        self.setup.used_elsewhere = [name for each in others for name in columns_named(each.job.data)]

    def read_site(self, name: str, reply: SiteDescription) -> Site:
        return Site.read(name, reply)

    def run(self) -> Flow[Ending]:
        sites = yield from self.setup.describe()
        if self.is_over:
            return CERTIFIED
        if self.job.model.penalty != "l1":
            self.progress.note(
                "the penalty is not convex: a certificate shows a stationary point, and others may exist"
            )
        return (yield from self.fit(sites))

    def conclude(self, verdict: Verdict[Measured]) -> Ending:
        assert verdict.ending is not None
        certificate = Certificate(verdict.kind, verdict.gap, self.rule.tolerance)
        self.reported |= {"objective": verdict.objective, "certificate": certificate}
        return verdict.ending

    def row_counts(self) -> tuple[int, int]:
        """Rows used and rows dropped."""
        own = [site.description for site in self.setup.sites]
        return sum(each.rows for each in own), sum(each.dropped for each in own)

    def snapshot(self) -> RunState:
        # Until training begins a site may still mend its file.
        fingerprints = self.shared_setup.fingerprints if self.progress.point else self.setup.fingerprints
        return RunState(self.identity, self.counts, list(fingerprints), tuning=self.progress.tuning)

    def resume(self, state: RunState) -> None:
        super().resume(state)
        self.setup.fingerprints, self.progress.tuning = state.fingerprints, state.tuning
        self._rounds_before = state.counts.total.rounds

    def outputs(self, ending: Ending) -> Outputs:
        job, result, (rows, dropped) = self.job, self._result(ending, self.job.method.name), self.row_counts()
        agents = dict(result.agents)
        for site in self.setup.sites if self.sums.shows_single_sites else ():
            own, report = site.description, agents[site.name]
            agents[site.name] = replace(report, rows=own.rows, rows_dropped=own.dropped, rows_held_out=own.held_out)
        fields: dict[str, Any] = {"objective": self.progress.objective, "rows": rows, "rows_dropped": dropped}
        fields |= {"privacy": PrivacyReport(True) if job.privacy.secure_sums else None, "steps": job.method.steps}
        fields["effective_rows"] = effective_rows(self.setup.sites)
        fields |= self.reported | ({} if ending.status == "converged" else {"certificate": None})
        return Outputs(replace(result, agents=agents, **fields), self._stored_model(ending), self.counts.trace)

    def _stored_model(self, ending: Ending) -> FittedModel | None:
        if ending.status == "failed" or (model := self.model(ending.status)) is None:
            return None
        data = {key: value for key, value in self._as_written.get("data", {}).items() if key in Selection.model_fields}
        job = {"data": data, "model": self._as_written.get("model", {})}
        # Beside an older site the others' rows were the same by its rules, unless they had what it cannot read.
        edition = CURRENT if model.reads_dates or model.value_labels else self.shared_setup.versions.oldest_edition
        return model.model_copy(update={"job": job, "edition": int(edition)})
