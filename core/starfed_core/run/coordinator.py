"""A whole run, from asking the sites what they hold to the model: the flow that the scheduler serves."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, SiteError, listing
from starfed_core.base.version import CURRENT, VERSION
from starfed_core.design.harmonise import Site
from starfed_core.design.meaning.older_sites import check_older_sites
from starfed_core.design.meaning.sharing import labels_to_share
from starfed_core.design.rows_in_use import notes_on_rows
from starfed_core.design.site_warnings import warnings_about
from starfed_core.job.data_table import Selection, check_names
from starfed_core.job.tables import Job
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.results.document import AgentReport, Costs, PathPoint, RunResult
from starfed_core.results.model import FittedModel
from starfed_core.run.block_fit import BlockFit, DualFit
from starfed_core.run.column_fit import ColumnFit
from starfed_core.run.fit import Fit
from starfed_core.run.private_fit import PrivateFit
from starfed_core.run.responder import DATA_CHANGED
from starfed_core.run.row_fit import RowFit
from starfed_core.run.secure_setup import introduced_sites, pooled_site
from starfed_core.run.separated_levels import without_separated_levels
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import CERTIFIED, Ending, StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.secure_sums import SecureSums
from starfed_core.solvers.driver.solver import BlockSolver, SumSolver
from starfed_core.solvers.private_descent import PRIVATE_METHOD
from starfed_core.solvers.problems.server_data import Constraint, Labels
from starfed_core.solvers.registry import settle_method


@dataclass
class RunState:
    """All that a resumed run needs. No method's state is in it: the method starts again from `point`."""

    identity: str
    counts: Counts
    fingerprints: list[str] = field(default_factory=list)
    point: Vector | None = None
    tuning: dict[str, float] = field(default_factory=dict)
    path: list[PathPoint] = field(default_factory=list)
    best_point: Vector | None = None


class Coordinator:
    def __init__(
        self, job: Job, names: list[str], server_data: Labels | Constraint | None = None, resume: RunState | None = None
    ) -> None:
        """`server_data` is the server's own part of a problem that is split by columns or blocks."""
        check_names(names, "agents")
        self._as_written = job.written()
        (self.job, solver), self.names = settle_method(job), sorted(names)
        self.rule = StopRule(self.job.method.tolerance, job.method.max_rounds)
        if strangers := set(job.data.sites) - set(names):
            raise InputError(f"data.sites names {min(strangers)!r}, which is not one of the agents")
        self.identity = job.identity(self.names + ([server_data.digest()] if server_data else []))
        self.counts = resume.counts if resume else Counts.new(len(names))
        self.progress = Progress(tuning=resume.tuning if resume else {})
        self._fingerprints = resume.fingerprints if resume else []
        self._sites: list[Site] = []
        self.is_over = False
        """Set where the stored run has converged: all that is left is to see that the data is still the same."""
        rng = np.random.default_rng([job.method.seed, self.counts.total.rounds])
        shared = (self.job, self.rule, self.names, server_data, rng, self.progress)
        if job.privacy.epsilon:
            self.fit: Fit = PrivateFit(*shared)
        elif isinstance(solver, BlockSolver):
            self.fit = (ColumnFit if isinstance(server_data, Labels) else BlockFit)(*shared, solver=solver)
        else:
            assert isinstance(solver, SumSolver)
            self.fit = (RowFit if server_data is None else DualFit)(*shared, solver=solver)
        self.shared_setup = self.fit.shared_setup
        if job.privacy.secure_sums:
            self.fit.secure_sums = SecureSums(self.names, self.shared_setup)
            self.fit.may_change_method = "name" not in job.method.model_fields_set and job.method.curvature == "auto"
        if resume:
            self.fit.start, self.fit.path, self.fit.best_point = resume.point, resume.path, resume.best_point

    def flow(self) -> Flow[Ending]:
        fit, data = self.fit, self.job.data
        yield from fit.match_rows()
        sites = yield from self._descriptions(is_first=True)
        if self.is_over:
            return CERTIFIED
        if self.job.privacy.epsilon:
            return (yield from fit.run(sites))
        if misspelt := set(data.exclude).difference(*(site.description.excluded for site in sites)):
            raise InputError(f"data.exclude: no site has a column {listing(sorted(misspelt))}")
        # A site that `where` left with no row may show its other columns only once it has the labels.
        while more := {
            name: each for name, each in labels_to_share(sites, data).items() if name not in fit.value_labels
        }:
            fit.value_labels = fit.value_labels | more
            sites = yield from self._descriptions()
        if shared := fit.value_labels:
            self.progress.note(f"some sites have no value labels in {listing(shared)}, and take those of the others")
        self.shared_setup.fingerprints = [site.description.fingerprint for site in sites]
        self._compare(sites)
        self._sites = yield from self._pooled(sites)
        for note in notes_on_rows(self._sites, data, fit.secure_sums is not None):
            self.progress.note(note)
        if self.job.model.separation == "drop":
            self._sites = yield from without_separated_levels(fit, self._sites, self._described_again)
        if self.job.model.penalty != "l1":
            self.progress.note(
                "the penalty is not convex: a certificate shows a stationary point, and others may exist"
            )
        return (yield from fit.run(self._sites))

    def _descriptions(self, is_first: bool = False) -> Flow[list[Site]]:
        """Under secure sums, only the sites' names for things."""
        fit = self.fit
        fit.share_setup()
        if fit.secure_sums is None:
            yield from fit.settle_constants() if is_first else at_once(None)
            return (yield from fit.sites().each_read(Describe(), self._read_site, "setup"))
        fit.secure_sums.start_over()
        sites = yield from introduced_sites(fit, fit.secure_sums)
        sites = [self._check_unchanged(agent, site) for agent, site in enumerate(sites)]
        yield from fit.settle_constants() if is_first else at_once(None)
        return sites

    def _pooled(self, sites: list[Site]) -> Flow[list[Site]]:
        return [(yield from pooled_site(self.fit, secure, sites))] if (secure := self.fit.secure_sums) else sites

    def _described_again(self) -> Flow[list[Site]]:
        return (yield from self._pooled((yield from self._descriptions())))

    def _compare(self, sites: list[Site]) -> None:
        if guessed := [site.name for site in sites if site.description.guessed_encoding]:
            self.progress.note(f"not UTF-8, and read as Windows-1252 (see data.encoding): {listing(guessed)}")
        editions = {name: self.shared_setup.versions.by_agent[agent].edition for agent, name in enumerate(self.names)}
        for warning in [
            *warnings_about(sites, self.job.data),
            *check_older_sites(sites, editions, self.job.data, self.job.privacy.secure_sums),
        ]:
            self.progress.warn(warning)

    def _read_site(self, agent: int, reply: SiteDescription) -> Site:
        return self._check_unchanged(agent, self.fit.read_site(agent, reply))

    def _check_unchanged(self, agent: int, site: Site) -> Site:
        if self._fingerprints and site.description.fingerprint != self._fingerprints[agent]:
            raise SiteError(site.name, DATA_CHANGED)
        return site

    def snapshot(self) -> RunState:
        fit = self.fit
        # Until training begins a site may still mend its file.
        fingerprints = list(self.shared_setup.fingerprints) if self.progress.point else self._fingerprints
        tuning = self.progress.tuning
        return RunState(self.identity, self.counts, fingerprints, fit.resume_point(), tuning, fit.path, fit.best_point)

    def model(self, ending: Ending) -> FittedModel | None:
        if ending.status == "failed" or (model := self.fit.model(ending.status)) is None:
            return None
        data = {key: value for key, value in self._as_written.get("data", {}).items() if key in Selection.model_fields}
        job = {"data": data, "model": self._as_written.get("model", {})}
        # Beside an older site the others' rows were the same by its rules, unless they had what it cannot read.
        edition = CURRENT if model.reads_dates or model.value_labels else self.shared_setup.versions.oldest_edition
        return model.model_copy(update={"job": job, "edition": int(edition)})

    def result(self, ending: Ending) -> RunResult:
        counts, fit, job = self.counts, self.fit, self.fit.job
        agents = {
            name: AgentReport(**asdict(tally), outages=tuple(outages))
            for name, tally, outages in zip(self.names, counts.agents, counts.outages, strict=True)
        }
        for site in () if fit.secure_sums else self._sites:
            own, report = site.description, agents[site.name]
            agents[site.name] = replace(report, rows=own.rows, rows_dropped=own.dropped, rows_held_out=own.held_out)
        rows, dropped = fit.row_counts(self._sites)
        return RunResult(
            **asdict(counts.total),
            status=ending.status,
            reason=ending.reason,
            method=PRIVATE_METHOD if job.privacy.epsilon else job.method.name,
            variant=self.progress.variant,
            steps=job.method.steps,
            objective=self.progress.objective if fit.objective is None else fit.objective,
            certificate=fit.certificate if ending.status == "converged" else None,
            rows=rows,
            rows_dropped=dropped,
            phases={phase: Costs.of(tally) for phase, tally in counts.phases.items()},
            agents=agents,
            notes=tuple(self.progress.notes),
            path=tuple(fit.path) if job.path.l1 or job.path.l2 else None,
            chosen=fit.chosen,
            evaluation=fit.evaluation,
            privacy=fit.privacy_report() if job.privacy.secure_sums or job.privacy.epsilon else None,
            version=VERSION,
            job=self._as_written,
        )
