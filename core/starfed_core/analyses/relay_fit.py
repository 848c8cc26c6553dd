"""A fit by the relay, whose set-up does not wait either: sites begin under a plan of those that have been heard.

Replies under such a plan only steer. The certificate rests on replies under the plan of all sites.
"""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import cast

from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError, Overflow
from starfed_core.design.first_replies import design_moments
from starfed_core.design.harmonise import Site, common_kind
from starfed_core.design.planning import PooledSummary, draft_plan, scaled, summarise_rows
from starfed_core.design.product_moments import moments_if_independent
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.relaying import SumOwnPowers
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending
from starfed_core.setup.constants_at_once import constants_at_once
from starfed_core.setup.planning_passes import summarise
from starfed_core.solvers.certificate.verdict import STALE, STALE_ERRORS, Measured, Verdict
from starfed_core.solvers.first_guess import first_guess
from starfed_core.solvers.problems.finite_sum import Problem
from starfed_core.solvers.relay.circuit import Circuit, Errand
from starfed_core.solvers.relay.method import Relay
from starfed_core.solvers.relay.stand_ins import pulls_at

_GROWTH = 1.25
"""The plan is made anew for a new level, and whenever the sites that have been heard have grown by so much."""


class RelayFit(SumFit):
    def operations(self, has_held_out_rows: bool) -> Kinds:
        return (*super().operations(has_held_out_rows), *[SumOwnPowers] * bool(self.job.data.roles.moment_calls))

    def run(self) -> Flow[Ending]:
        if self.job.model.firth:
            self.progress.note("Firth's correction takes its own steps, which wait for every site")
        # Sums from before some levels are left out would show those rows, and a run that resumes has a better start.
        if self.job.model.firth or self.job.model.separation == "drop" or self.setup.fingerprints:
            return (yield from super().run())
        self.sums.first_request = self.first_request()
        self.sums.share()
        if calls := self.job.data.roles.moment_calls:
            self.sums.amend(constants=(yield from constants_at_once(calls, self.sums.sites())))
            self.sums.share()
        yield from self.setup.place_knots()
        return (yield from self.fit((yield from self._described_while_relaying())))

    def conclude(self, verdict: Verdict[Measured]) -> Ending:
        ending = super().conclude(verdict)
        if verdict.kind == STALE and self._report and self._report.get("standard_errors"):
            self.reported["certificate"] = replace(self.reported["certificate"], standard_errors_within=STALE_ERRORS)
            self.progress.note(
                f"the standard errors rest on each site's latest reply, and are proven to be within {STALE_ERRORS:.1%} "
                "of the pooled ones"
            )
        return ending

    def _described_while_relaying(self) -> Flow[list[Site]]:
        circuit, heard = cast(Relay, self.match.solver).circuit(self.sums.sites()), dict[int, Site]()
        without_plan, fingerprints = self.shared_setup.text, [""] * len(self.names)
        circuit.pulls_at = partial(pulls_at, heard, self.job.data)
        known, planned = set[Hashable](), 0

        def take(agent: int, reply: SiteDescription) -> None:
            heard[agent] = self.read_site(self.names[agent], reply)
            fingerprints[agent] = reply.description.fingerprint
            del unheard[agent]

        def describe(agent: int) -> Errand:
            request, receive = self.sums.sites().errand(agent, self.sums.first_request, take)
            return replace(request, setup=without_plan), receive

        unheard, seen = {agent: partial(describe, agent) for agent in range(len(self.names))}, 0
        while unheard:
            if len(heard) > seen:
                newest = {at: heard[at] for at in list(heard)[seen:]}
                names, seen = set[Hashable]().union(*map(_names_in, newest.values())), len(heard)
                self.shared_setup.fingerprints = fingerprints
                if names - known or seen >= _GROWTH * planned or not circuit.is_posed:
                    known, planned = known | names, seen
                    self._pose(circuit, heard)
                else:
                    circuit.admit({at: site.description.weight for at, site in newest.items()})
            try:
                yield circuit.sweep(unheard)
            except Overflow:
                if not circuit.is_posed:
                    raise
                circuit.pause()  # until another site has been heard
        return [heard[agent] for agent in range(len(self.names))]

    def _pose(self, circuit: Circuit, heard: dict[int, Site]) -> None:
        """Whatever is wrong with these sites may be put right by the others. If not, the plan of all will say so."""
        circuit.pause()
        with contextlib.suppress(InputError, Overflow):
            if common_kind(sites := list(heard.values())) not in ("table", "sparse"):
                return
            if self.setup.loss.is_quadratic and all(site.first_reply for site in sites):
                return  # their sums hold all that a relay could learn
            pooled = self._by_descriptions(sites)
            pooled, model = replace(pooled, layout=Layout(len(self.names), pooled.plan.size)), self.job.model
            self.sums.share_problem(pooled, model, self.setup.loss)
            asking = self.sums.sites(pooled.layout)
            problem = Problem(pooled, model, self.setup.loss, asking, self.rng, self.progress, self.rule, False)
            weights = {at: site.description.weight for at, site in heard.items()}
            guess = first_guess(sites, pooled.plan, self.job.data, self.setup.loss, problem.penalty)
            circuit.pose(problem, problem.natural_start if guess is None else guess, weights, is_final=False)

    def _summarise(self, needs_matrices: bool, may_compact: bool) -> Flow[PooledSummary]:
        """Unless they scale a penalty, rough moments of interactions do as well as those that cost a pass."""
        return summarise(self.setup, needs_matrices, may_compact, may_guess_moments=not self.job.model.standardize)

    def _by_descriptions(self, sites: list[Site]) -> PooledSummary:
        plan, exact = draft_plan(self.job, self.setup.loss, sites)
        exact = exact or design_moments(sites, plan.design, self.job.data)
        moments = exact or moments_if_independent(sites, plan.design)
        plan = scaled(plan, moments, self.job.model.standardize)
        pooled = summarise_rows(self.job, self.setup.loss, sites, plan, moments, False, True)
        return replace(pooled, bounds_each_row=exact is not None)


def _names_in(site: Site) -> set[Hashable]:
    """All of a description that can add a column to a plan."""
    own = site.description
    columns = [*own.columns, *filter(None, [own.label])]
    levels = {(each.name, level) for each in columns for level in each.levels or [None]}
    return {
        own.kind,
        own.has_proportions,
        own.allows_matrices,
        *levels,
        *(("index", at) for at in site.support.tolist()),
    }
