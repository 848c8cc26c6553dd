"""Sums apart from single sites' replies, and agents that lack an operation."""

import numpy as np
import pytest

import reference
import starfed
from exchanges import recording
from starfed_core.analyses.registry import analysis_of, read_job
from starfed_core.base.errors import InputError
from starfed_core.protocol.catalogue import OPERATION_NAMES
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.protocol.operations.floors import EvaluateWithFloor
from starfed_core.protocol.versions import ProtocolVersion
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.registry import METHODS
from starfed_simulation.world import World
from support import fit, make_data, sources, weights_of

X, Y = make_data()
FIRST = ProtocolVersion.of_agent()


@pytest.mark.parametrize("curvature", ["auto", "none"])
@pytest.mark.parametrize("name", ["gem", "pdg", "lbfgs", "newton"])
def test_these_methods_train_and_certify_on_sums_alone(monkeypatch, name, curvature):
    seen_singly, each_read = set(), Sites.each_read

    def noting(self, operation, *more, **named):
        seen_singly.add(type(operation))
        return each_read(self, operation, *more, **named)

    monkeypatch.setattr(Sites, "each_read", noting)
    outputs = fit(X, Y, method={"name": name, "curvature": "auto" if name == "newton" else curvature})
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, Y), abs=1e-5)
    # Floors are tighter site by site, and their sum serves where that is all there is.
    assert seen_singly - {EvaluateWithFloor} in ({Describe}, {DescribeWithSums})


def test_a_method_that_declares_sums_cannot_reach_a_single_sites_reply(monkeypatch):
    monkeypatch.setattr(METHODS["rpdg"], "needs_single_sites", False)
    with pytest.raises(AssertionError, match="only sums"):
        fit(X, Y, method={"name": "rpdg"})


def test_a_site_that_lacks_an_operation_with_no_fallback_is_told_to_upgrade():
    world = World(analysis_of(read_job({"data": {"label": "label"}}, ""), ["s000", "s001"]), sources(X, Y, 2))
    world.agents[1].version = ProtocolVersion.of_agent(OPERATION_NAMES - {"curve"})
    with pytest.raises(starfed.InputError, match=r"site 's001' runs a version .* lacks the operation 'curve'.*upgrade"):
        world.play()


def downgrade(world):
    if world.run.counts.total.rounds == 3 and world.agents[0].version != FIRST:
        world.agents[0].version = FIRST
        world.scheduler.connect(0, FIRST, world.now)


def test_an_agent_that_comes_back_older_is_asked_only_what_it_knows():
    with recording() as exchanges:
        outputs = fit(X, Y, {}, {"curvature": "none"}, 2, observe=downgrade)
    asked = [{each.request.operation for each in exchanges if each.agent == agent} for agent in (0, 1)]
    assert asked[0] <= FIRST.operations and "difference" in asked[1]
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, Y), abs=5e-6)


def test_one_that_would_pass_over_the_plans_basis_stops_the_run():
    def downgrade_late(world):
        if world.run.shared_setup.least_edition > 1 and world.agents[0].version != FIRST:
            world.agents[0].version = FIRST
            world.scheduler.connect(0, FIRST, world.now)

    with pytest.raises(InputError, match=r"'s000' runs a version of Starfed that lacks"):
        fit(np.column_stack([X, X[:, 0] + 1e-5 * X[:, 1] ** 2]), Y, sites=2, observe=downgrade_late)
