"""The run of a study. An analysis prepares at once, and runs when those that it rests on have ended well."""

import hashlib
import json
import math
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from starfed_core.analyses.base import Analysis, RunState
from starfed_core.analyses.fitted import take_coefficients
from starfed_core.base.errors import InputError
from starfed_core.base.version import VERSION, Edition
from starfed_core.job.analysis_tables import inputs_first
from starfed_core.job.tables import Job
from starfed_core.maths.concentrated import epsilon_of
from starfed_core.results.document import PrivacyReport, RunResult
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.losses import SitesLost
from starfed_core.runtime.outcome import CERTIFIED, SUCCESSES, Ending, StopRule
from starfed_core.runtime.progress import WARNING, Progress
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.runtime.side_by_side import WAIT, Underway, shared_sweep
from starfed_core.study.one_version import OneVersion
from starfed_core.study.planning import analyses_of


class Study:
    def __init__(self, job: Job, names: Sequence[str]) -> None:
        self.job, self.names, self.analyses = job, sorted(names), analyses_of(job, names)
        self.rule = StopRule(job.method.tolerance, sys.maxsize)  # each analysis has its own limit
        self.counts, self.progress = Counts.new(len(names)), Progress()
        self._one_version = OneVersion()
        self.shared_setup: SharedSetup = self._one_version
        parts = [[name, each.identity, each.keys.model_dump_json()] for name, each in self.analyses.items()]
        self.identity, self.is_over = hashlib.sha256(json.dumps(sorted(parts)).encode()).hexdigest(), False
        self._ended: dict[str, Outputs] = {}
        self.can_spare: Callable[[Collection[str]], bool] = lambda sites: False
        """If so, those that refuse one analysis are lost to all, so that all rest on the same sites."""
        for analysis in self.analyses.values():
            analysis.shared_setup.versions = self.shared_setup.versions

    def name_run(self, name: str) -> None:
        for analysis in self.analyses.values():
            analysis.name_run(name)

    def run(self) -> Flow[Ending]:
        # Those that a resumed study keeps only check that the sites still hold the same data.
        underway = {
            name: Underway(each, self._in_its_turn(each))
            for name, each in self.analyses.items()
            if each.is_over or name not in self._ended
        }
        sweep = None
        while underway := self._advanced(underway):
            gaps = (each.run.progress.gap for each in underway.values())
            self.progress.gap, began = max(filter(None, gaps), default=None), self.counts.total.seconds
            yield (sweep := shared_sweep(underway, self._check_site, sweep))
            for each in (each for each in underway.values() if not each.is_waiting):
                if each.ending and each.refusals and self.can_spare(each.refusals):
                    raise SitesLost.by_refusal(each.refusals.values())
                each.run.counts.total.seconds += self.counts.total.seconds - began
                each.run.counts.phase(each.sweep.phase).seconds += self.counts.total.seconds - began
            if any(each.shared_setup.fingerprints for each in self.analyses.values()):
                self.shared_setup.fingerprints = [""] * len(self.names)  # so the scheduler knows who is at work
        return self._ending()

    def _in_its_turn(self, analysis: Analysis) -> Flow[Ending]:
        if fits := analysis.job.data.fitted:  # until they have ended, a site cannot tell its rows or its columns
            if lacking := _unsuccessful((yield from self._once_ended(fits))):
                return Ending("incomplete", f"it rests on {lacking}")
            take_coefficients(analysis, self._ended)
        yield from analysis.prepare()
        analysis.inputs = yield from self._once_ended(analysis.keys.inputs)
        if lacking := _unsuccessful(analysis.inputs):
            return Ending("incomplete", f"it rests on {lacking}")
        return (yield from analysis.run())

    def _once_ended(self, names: Collection[str]) -> Flow[dict[str, Outputs]]:
        while not self._ended.keys() >= set(names):
            yield WAIT
        return {each: self._ended[each] for each in names}

    def _advanced(self, underway: dict[str, Underway]) -> dict[str, Underway]:
        """Those that are left, once all that can end or begin without a site have done so."""
        while True:
            for name, each in underway.items():
                each.advance()
                if each.ending and name not in self._ended:
                    self._ended[name] = self.analyses[name].outputs(each.ending)
            if len(left := {name: each for name, each in underway.items() if not each.ending}) == len(underway):
                return left
            underway = left

    def _check_site(self, agent: int) -> None:
        if self.shared_setup.versions.by_agent[agent].edition < Edition.THIRD:
            name = self.names[agent]
            raise InputError(
                f"site {name!r} runs a version of Starfed that lacks studies; upgrade it there to {VERSION}"
            )

    def _ending(self) -> Ending:
        """Sites are told its reason, so that holds no analysis's own."""
        statuses, privacy = {each.result.status for each in self._ended.values()}, self.job.privacy
        if lacking := _unsuccessful({name: self._ended[name] for name in self.analyses}):
            return Ending("incomplete", f"it lacks {lacking}")
        if "private" in statuses:
            return Ending("private", f"each site spent epsilon {privacy.epsilon:g} at delta {privacy.delta:g} in all")
        return CERTIFIED if "converged" in statuses else Ending("complete", "every analysis has ended well")

    def outputs(self, ending: Ending) -> Outputs:
        cut_short = replace(ending, status="incomplete")
        analyses = {name: self._ended.get(name) or each.outputs(cut_short) for name, each in self.analyses.items()}
        results = {name: each.result for name, each in analyses.items()}
        notes = [f"{WARNING}{name}: {warning}" for name, each in results.items() for warning in each.warnings]
        notes += self.progress.notes
        result = replace(
            RunResult.of(ending, "study", self.names, self.counts, Progress(notes=notes), self.job.written()),
            analyses={name: each.status for name, each in results.items()},
            privacy=self._privacy_report(results.values()),
        )
        return Outputs(result, trace=self.counts.trace, analyses=analyses)

    def _privacy_report(self, results: Collection[RunResult]) -> PrivacyReport | None:
        privacy = self.job.privacy
        if not privacy.epsilon:
            return PrivacyReport(True) if privacy.secure_sums else None
        rho = math.fsum(each.privacy.rho or 0.0 for each in results if each.privacy)
        is_all = all(each.status == "private" for each in results)
        epsilon = privacy.epsilon if is_all else min(epsilon_of(rho, privacy.delta), privacy.epsilon)
        return PrivacyReport(privacy.secure_sums, epsilon, privacy.delta, rho)

    def snapshot(self) -> RunState:
        states = {name: each.snapshot() for name, each in self.analyses.items()}
        for name, outputs in self._ended.items():
            if outputs.result.status in SUCCESSES:
                states[name] = replace(states[name], point=None, outputs=outputs)
            elif outputs.result.status != "incomplete":  # its cause may have been mended, so it begins again
                states[name] = RunState(states[name].identity, states[name].counts)
        has_begun = any(state.fingerprints or state.outputs for state in states.values())
        versions = [self._one_version.data_versions.get(at, "") for at in range(len(self.names))]
        return RunState(self.identity, self.counts, versions if has_begun else [], analyses=states)

    def resume(self, state: RunState) -> None:
        self.counts = state.counts
        self._one_version.data_versions = {at: each for at, each in enumerate(state.fingerprints) if each}
        for name in inputs_first({name: each.rests_on for name, each in self.analyses.items()}):
            analysis, own = self.analyses[name], state.analyses.get(name)
            # One whose input runs again does so too, since that may not end just where it did.
            if own is None or own.identity != analysis.identity or not self._ended.keys() >= set(analysis.rests_on):
                continue
            analysis.resume(own)
            if own.outputs:
                self._ended[name], analysis.is_over = own.outputs, bool(own.fingerprints)
        self.is_over &= len(self._ended) == len(self.analyses)


def _unsuccessful(ended: Mapping[str, Outputs]) -> str:
    found = [
        f"{name!r}, which ended as {each.result.status}"
        for name, each in ended.items()
        if each.result.status not in SUCCESSES
    ]
    return "; ".join(found[:8]) + f"; and {len(found) - 8} more" * (len(found) > 8)
