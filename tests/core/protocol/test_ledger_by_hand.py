"""The two sides of the ledger, on numbers small enough to add by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.envelope import Reply
from starfed_core.protocol.ledger import AgentLedger, Layout, Ledger


def sent(id, *values, whole=True):
    return SimpleNamespace(vector=np.array(values, float), id=id, whole=whole)


def proposed(side, id, *values):
    side.propose(id, {"id": id}, reply := Reply(np.array(values, float), id=id))
    return list(reply.vector), reply.whole


def test_agents_that_hold_different_columns_add_up_in_the_right_places():
    layout = Layout(2, 4, [np.array([0, 2]), np.array([2, 3])])
    ledger = Ledger(layout)
    ledger.apply(0, sent(1, 1, 2))
    ledger.apply(1, sent(2, 10, 20))
    change = ledger.apply(1, sent(3, 15, 21))
    assert list(layout.expand(1, change)) == [0, 0, 5, 1]
    assert list(ledger.aggregate) == [1, 0, 17, 21] and list(layout.restrict(0, ledger.aggregate)) == [1, 17]


def test_a_difference_from_nothing_is_refused_and_changes_nothing():
    ledger = Ledger(Layout(1, 1), [np.array([3.0])])
    with pytest.raises(BadMessage):
        ledger.apply(0, sent(1, 5, whole=False))
    assert (list(ledger.aggregate), ledger.base, ledger.recovery(0)) == ([3], [0], None)


def test_what_a_huge_contribution_rounded_away_comes_back():
    ledger = Ledger(Layout(2, 1))
    ledger.apply(0, sent(1, 1))
    for id in range(2, 200):
        ledger.apply(1, sent(id, 1e20 if id == 100 else 0))
    assert list(ledger.aggregate) == [1]


def test_an_agent_sends_a_difference_from_the_reply_that_the_server_names():
    side = AgentLedger()
    assert proposed(side, 11, 5, 5) == ([5, 5], True)
    side.recall(11)
    assert proposed(side, 12, 7, 4) == ([2, -1], False)
    side.recall(11)
    assert proposed(side, 13, 9, 9) == ([4, 4], False)
    side.recall(13)
    assert proposed(side, 14, 1, 2, 3) == ([1, 2, 3], True)


def test_work_that_the_server_passed_over_stays_dropped_after_a_reconnection():
    side = AgentLedger({"id": "start"})
    assert side.recall(0) == {"id": "start"}
    proposed(side, 11, 5)
    side.recall(11)
    proposed(side, 12, 7)
    assert side.recall(11) == side.latest == side.recall(0) == {"id": 11}
    assert proposed(side, 13, 8) == ([8], True)
