"""Going on without a site. The job begins anew on the rest, so nothing of a lost site can stay in the answer."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace

from starfed_core.aggregation.noisy import NoisySums
from starfed_core.analyses.base import Analysis, RunState
from starfed_core.base.errors import InputError, Overflow, listing
from starfed_core.job.tables import Job
from starfed_core.results.document import AgentReport
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.costs import Counts
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.losses import SitesLost
from starfed_core.runtime.outcome import SUCCESSES, Ending
from starfed_core.runtime.progress import WARNING
from starfed_core.runtime.renumbering import Renumbering
from starfed_core.runtime.shared_setup import SharedSetup
from starfed_core.study.together import Study

log = logging.getLogger("starfed")
_REASONS_SHOWN = 20


class Remaining:
    """`names` and `counts` are those of all sites, and the costs keep adding up."""

    def __init__(self, job: Job, names: Sequence[str], begin: Callable[[Job, Sequence[str]], Analysis | Study]) -> None:
        self._least, self._begin_on = job.network.min_agents or len(names), begin
        if self._least > len(names):
            raise InputError(f"network.min_agents is {self._least}, but the job has only {len(names)} agents")
        self._inner = inner = begin(job, names)
        self.job, self.names, self.rule, self.progress = inner.job, inner.names, inner.rule, inner.progress
        self.counts, self.identity, self.is_over = inner.counts, inner.identity, False
        self._renumbering = Renumbering(len(names), inner.shared_setup)
        self.shared_setup: SharedSetup = self._renumbering
        self._as_given, self._run_name, self._is_hopeless = job, "", False
        self._watch_study()

    def name_run(self, name: str) -> None:
        self._run_name = name
        self._inner.name_run(name)

    def obstacle(self, lost: Collection[str]) -> str:
        left_out, inner = self.counts.left_out, self._inner
        analyses = inner.analyses.values() if isinstance(inner, Study) else [inner]
        if any(isinstance(each.sums, NoisySums) and each.sums.spent for each in analyses):
            return "a private fit cannot begin anew on the other sites, which have spent some of its budget"
        if (count := len(set(self.names).difference(left_out, lost))) >= self._least:
            return ""
        before = f"{listing(left_out, len(left_out))} had been left out before; " * bool(left_out)
        return f"{before}{count} of {len(self.names)} sites remain, and network.min_agents is {self._least}"

    def run(self) -> Flow[Ending]:
        while True:
            try:
                ending = yield from self._renumbered()
                break
            except SitesLost as lost:
                for name, reason in lost.reasons.items():
                    log.info("going on without site %r: %s", name, reason)
                self.counts.left_out = dict(sorted({**self.counts.left_out, **lost.reasons}.items()))
                self._begin_anew()
        if not self.counts.left_out or ending.status not in SUCCESSES:
            return ending
        reason = f"{ending.reason}, without {listing(self.counts.left_out)}"
        return Ending("partial", reason, of_the_rest=ending.status)

    def _renumbered(self) -> Flow[Ending]:
        """Unlike `yield from`, it keeps a loss from the run within, which is simply dropped."""
        flow, overflow = self._inner.run(), None
        while True:
            try:
                sweep, overflow = flow.throw(overflow) if overflow else next(flow), None
            except StopIteration as finished:
                ending: Ending = finished.value
                return ending
            try:
                yield self._renumbering.outward(sweep, self._inner.names)
            except Overflow as error:
                overflow = error

    @property
    def _kept(self) -> list[int]:
        return [agent for agent, name in enumerate(self.names) if name not in self.counts.left_out]

    def _begin_anew(self) -> None:
        job, kept = self._as_given, self._kept
        if job.data.sites:  # the other sites' permits cover a lost site's table there, so the job still lists it
            job = job.model_copy(update={"network": job.network.model_copy(update={"agents": self.names})})
        self._inner = inner = self._begin_on(job, [self.names[agent] for agent in kept])
        inner.name_run(self._run_name)
        inner.counts, self.progress = self.counts.among(kept), inner.progress
        self._renumbering.serve(inner.shared_setup, kept)
        self._watch_study()

    def _watch_study(self) -> None:
        if isinstance(self._inner, Study):
            self._inner.can_spare = lambda lost: not self.obstacle(lost)
            for analysis in self._inner.analyses.values():
                analysis.left_out = self.counts.left_out

    def outputs(self, ending: Ending) -> Outputs:
        outputs = self._inner.outputs(replace(ending, status=ending.of_the_rest or ending.status))
        if not (left_out := self.counts.left_out):
            return outputs
        outputs, by_agent = _as_partial(outputs, left_out), zip(self.counts.agents, self.counts.outages, strict=True)
        agents = {
            name: outputs.result.agents.get(name) or AgentReport(**asdict(tally), outages=tuple(spans))
            for name, (tally, spans) in zip(self.names, by_agent, strict=True)
        }
        notes = (*outputs.result.notes, *_warnings(left_out))
        result = replace(outputs.result, agents=agents, notes=notes, job=self._as_given.written())
        return replace(outputs, result=result, trace=self.counts.trace)

    def snapshot(self) -> RunState:
        state, left_out = replace(self._inner.snapshot(), identity=self.identity), self.counts.left_out
        if not left_out:
            return state
        known = dict(zip(self._kept, state.fingerprints, strict=False))
        return replace(
            state,
            counts=self.counts,
            fingerprints=[known.get(agent, "") for agent in range(len(self.names)) if known],
            analyses={
                name: replace(own, outputs=own.outputs and _as_partial(own.outputs, left_out))
                for name, own in state.analyses.items()
            },
        )

    def resume(self, state: RunState) -> None:
        self.counts = counts = state.counts
        if counts.left_out and (counts.has_given_up or len(self._kept) < self._least):
            counts.left_out, self._inner.counts = {}, counts  # every site gets another chance
        elif counts.left_out:
            self._begin_anew()
            self._inner.resume(self._own_part(state, self._inner.counts))
        else:
            self._inner.is_over = self.is_over
            self._inner.resume(state)
        counts.has_given_up, self.is_over = False, self._inner.is_over

    def _own_part(self, state: RunState, counts: Counts) -> RunState:
        fingerprints = [state.fingerprints[agent] for agent in self._kept]
        analyses = {name: replace(own, outputs=self._as_whole(own.outputs)) for name, own in state.analyses.items()}
        return replace(state, counts=counts, fingerprints=fingerprints, analyses=analyses)

    def _as_whole(self, stored: Outputs | None) -> Outputs | None:
        """An analysis's files may be from before the last loss, and it then runs again."""
        if stored is None or list(stored.result.agents) != self._inner.names:
            return None
        status = stored.model.status if stored.model else "complete"
        return replace(stored, result=replace(stored.result, status=status))


def _as_partial(outputs: Outputs, left_out: Mapping[str, str]) -> Outputs:
    result, model, description = outputs.result, outputs.model, outputs.description
    analyses = {name: _as_partial(own, left_out) for name, own in outputs.analyses.items()}
    return replace(
        outputs,
        result=replace(
            result,
            status="partial" if result.status in SUCCESSES else result.status,
            left_out=dict(left_out),
            analyses=result.analyses and {name: own.result.status for name, own in analyses.items()},
        ),
        model=model and model.model_copy(update={"without_sites": list(left_out)}),
        description=description and description.model_copy(update={"left_out": dict(left_out)}),
        analyses=analyses,
    )


def _warnings(left_out: Mapping[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason, []).append(name)
    lines = [f"left out {listing(names, 30)}: {reason}" for reason, names in by_reason.items()]
    if rest := [name for names in list(by_reason.values())[_REASONS_SHOWN:] for name in names]:
        lines[_REASONS_SHOWN:] = [f"also left out {listing(rest, 30)}; result.json has the reasons"]
    return [WARNING + line for line in lines]
