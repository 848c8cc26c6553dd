"""Typed operations: their place on the wire, their sums, and what they say that they disclose."""

import numpy as np
import pytest

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.catalogue import OPERATION_NAMES, OPERATIONS, operation_for
from starfed_core.protocol.envelope import Reply
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Group, slots_of
from starfed_core.protocol.operations.derivatives import Batch
from starfed_core.protocol.operations.evaluating import Evaluate, Evaluation
from starfed_core.protocol.operations.reports import ExtremeRows, ScoreHeldOut
from starfed_core.protocol.operations.tracking import Track
from starfed_core.protocol.slots import Array, Header
from starfed_core.protocol.versions import ProtocolVersion
from starfed_proto import codec


def leaf_slots(kind):
    for field in slots_of(kind):
        yield from leaf_slots(field.slot.kind) if isinstance(field.slot, Group) else [field.slot]


@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda operation: operation.__name__)
def test_every_part_of_a_reply_says_what_it_discloses_and_no_two_parts_share_a_place(operation):
    assert all(slot.discloses or isinstance(slot, Header) for slot in leaf_slots(operation.reply))
    for kind in (operation, operation.reply):
        places = [(isinstance(slot, Array), slot.wire_name) for slot in leaf_slots(kind)]
        assert len(set(places)) == len(places)


def test_the_first_releases_operations_all_remain_and_each_request_means_one():
    assert ProtocolVersion.of_agent().operations <= OPERATION_NAMES
    assert len({(each.wire_name, each.selected_by) for each in OPERATIONS}) == len(OPERATIONS)
    assert operation_for(ScoreHeldOut(np.ones(2)).request()) is ScoreHeldOut


def test_a_request_lies_in_the_released_wire_fields_and_comes_back_whole():
    track = Track(np.arange(3.0), 0.5, np.ones(3), tau=2.0, batch=Batch(8, 1), base=7)
    request = track.request(restrict=lambda x: x[1:])
    assert (request.operation, request.base, list(request.vector)) == ("track", 7, [1, 2])
    assert request.numbers == {"width": 0.5, "tau": 2.0, "batch": 8, "seed": 1} and list(request.vectors) == ["start"]
    back = Track.take(codec.decode_from_server(codec.encode_request(request)), size=2)
    assert (back.smoothing, back.tau, back.shift, back.batch, back.base) == (0.5, 2.0, None, Batch(8, 1), 7)


@pytest.mark.parametrize(
    ("reply", "says"),
    [
        (Reply(np.ones(2), {}, {"hessian": np.ones(3)}), "its value is missing"),
        (Reply(np.ones(3), {"value": 1}, {"hessian": np.ones(3)}), "length 3, not 2"),
        (Reply(np.ones(2), {"value": 1}, {"hessian": np.ones(4)}), "'hessian' has length 4, not 3"),
        (Reply(np.ones(2), {"value": 1}), "lacks the curvature matrix"),
        (Reply(np.ones(2), {"value": 1, "misfits": 1}, {"hessian": np.ones(3)}), "its saturated is missing"),
    ],
)
def test_a_reply_that_does_not_answer_its_request_is_refused(reply, says):
    with pytest.raises(BadMessage, match=says):
        Evaluate(np.zeros(2), None, with_hessian=True).read(reply, size=2)


def test_a_reply_from_a_later_release_may_hold_more():
    reply = Reply(np.ones(2), {"value": 1, "newer": 2}, {"newest": np.ones(5)})
    assert Evaluate(np.zeros(2), None).read(reply, size=2).value == 1


def test_replies_add_up_over_the_coordinates_that_each_site_holds():
    layout = Layout(2, 3, [np.array([0, 1]), np.array([1, 2])])
    parts = [
        Evaluation(np.array([1.0, 2]), 0.5, samples=3, extreme_rows=ExtremeRows(1, 0, 0)),
        Evaluation(np.array([10.0, 20]), 0.25, extreme_rows=ExtremeRows(1, 1)),
    ]
    summed = Evaluation.add(parts, layout)
    assert (list(summed.gradient), summed.value, summed.samples) == ([1, 12, 20], 0.75, None)
    assert summed.extreme_rows == ExtremeRows(2, 1, None)
