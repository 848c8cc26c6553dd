"""What a simulated run put on the wire. No other module needs to know where to listen."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np

from starfed_proto import codec
from starfed_simulation.world import World

EVERYONE = None


@dataclass
class Exchange:
    agent: int | None
    request: Any
    reply: Any
    is_training: bool
    point_before: np.ndarray | None
    point: np.ndarray | None = None
    """The run's answer once it has done all that this reply leads to."""


@contextlib.contextmanager
def recording():
    """A list of the requests that were answered. Late and repeated replies, which are not applied, are not handled."""
    exchanges, unanswered, worlds = [], {}, []
    encode, deliver = codec.encode_request, World._deliver

    def note_point():
        if exchanges and worlds[0].run.progress.point:
            exchanges[-1].point = np.array(worlds[0].run.progress.point())

    def encoding(request):
        unanswered[request.id] = encode(request)
        return unanswered[request.id]

    def delivering(world, agent, data):
        note_point()
        worlds[:] = [world]
        training, reply = world.run.counts.phase("training"), codec.decode_from_agent(data)
        request, rounds = codec.decode_from_server(unanswered.pop(reply.id)), training.rounds
        point_before = exchanges[-1].point if exchanges else None
        deliver(world, agent, data)
        exchanges.append(Exchange(agent, request, reply, training.rounds > rounds, point_before))

    with mock.patch.object(codec, "encode_request", encoding), mock.patch.object(World, "_deliver", delivering):
        yield exchanges
    note_point()


def steps_of(exchanges, agents):
    """The exchanges that move a recurrence. A question that went to every agent is one step, with EVERYONE."""
    moving = ("gradient", "track", "glance", "block_step")
    left = [each for each in exchanges if each.is_training and each.request.operation in moving]
    steps, at = [], 0
    while at + agents <= len(left):  # the end of the run may have cut a pass short
        group = left[at : at + agents]
        is_pass = len({each.agent for each in group}) == agents and all(_same_question(group[0], g) for g in group)
        steps.append(replace(group[-1], agent=EVERYONE) if is_pass else group[0])
        at += agents if is_pass else 1
    return steps


def _same_question(one, other):
    return one.request.operation == other.request.operation and np.array_equal(one.request.vector, other.request.vector)


def draws_of(steps):
    """The agents that were asked alone, in order."""
    return [step.agent for step in steps if step.agent is not EVERYONE]
