"""The invariant: the aggregate is the sum of the accepted contributions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from starfed_core.protocol.envelope import Reply
from starfed_core.protocol.ledger import AgentLedger, Layout, Ledger
from support import fit, make_data

X, Y = make_data()
FATES = st.sampled_from(["applied", "unanswered", "lost", "restart", "reconnect", "stale request"])


@given(st.lists(st.tuples(st.integers(0, 2), FATES), max_size=60))
def test_the_aggregate_is_the_sum_of_the_accepted_contributions(script):
    ledger, sides, rng = Ledger(Layout(3, 2)), [AgentLedger() for _ in range(3)], np.random.default_rng(0)
    accepted, accepted_states, was_reset = np.zeros((3, 2)), [None] * 3, [False] * 3
    for id, (agent, fate) in enumerate(script, 1):
        if fate == "restart":
            sides[agent] = AgentLedger()
        was_reset[agent] |= fate in ("restart", "reconnect", "stale request")
        if fate == "unanswered":
            continue
        base = {"reconnect": 0, "stale request": int(rng.integers(id))}.get(fate, ledger.base[agent])
        state = sides[agent].recall(base)
        if base and not was_reset[agent]:
            assert state is accepted_states[agent]  # work that the server never applied is dropped
        contribution, state = rng.standard_normal(2) * 1e3, {"point": np.array([id])}
        sides[agent].propose(id, state, reply := Reply(contribution, id=id))
        if fate in ("applied", "restart", "reconnect"):
            ledger.apply(agent, reply)
            accepted[agent], accepted_states[agent], was_reset[agent] = contribution, state, False
        assert ledger.aggregate == pytest.approx(accepted.sum(axis=0), abs=1e-9)


@settings(max_examples=25)
@given(
    chances=st.tuples(*[st.floats(0, 0.4)] * 4),
    method=st.sampled_from([{"steps": "paper"}, {}, {"curvature": "none"}, {"name": "ssnm"}]),
    in_flight=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
def test_the_invariant_holds_at_every_event_of_a_run(chances, method, in_flight, seed):
    """What the server has added up from differences is what the agents computed for the replies that it took."""
    computed, checks, propose, apply = {}, [], AgentLedger.propose, Ledger.apply

    def noting(self, id, state, reply):
        computed[id] = reply.vector
        propose(self, id, state, reply)

    def checking(self, agent, reply):
        accepted = self.__dict__.setdefault("accepted", list(self.mirror))
        accepted[agent] = computed.pop(reply.id)  # a reply applied twice would fail here
        change = apply(self, agent, reply)
        checks.append(np.abs(self.aggregate - np.sum(accepted, axis=0)).max())
        return change

    keys = [f"{kind}_reply_probability" for kind in ("lost", "late", "repeated")] + ["crash_probability"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AgentLedger, "propose", noting)
        patch.setattr(Ledger, "apply", checking)
        method = method | {"seed": seed, "max_rounds": 100}
        faults = dict(zip(keys, chances, strict=True))
        fit(X, Y, {"l2": 0.1, "intercept": False}, method, faults=faults, network={"in_flight": in_flight})
    assert checks and max(checks) < 1e-14
