"""The codec, and agents' and servers' handling of whatever a peer might send."""

import contextlib
import re
import tomllib
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from starfed_agent.offline.local_job import LocalJob
from starfed_core.analyses.registry import analysis_of
from starfed_core.base import limits
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.catalogue import OPERATION_NAMES
from starfed_core.protocol.documents import parse_setup
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec
from starfed_proto.v1 import federation_pb2 as wire
from starfed_simulation.world import World
from support import ROOT, make_data, sources

VECTORS = arrays(float, st.integers(0, 12), elements=st.sampled_from([0.0, 0.0, 1.5, -1e300, 5e-324]))
SAMPLE = codec.encode_reply(Reply(np.eye(9)[2], {"value": 1.0}, {"hessian": np.ones(3)}, id=7, document="{}"))


@pytest.mark.slow
@given(VECTORS, st.dictionaries(st.text(max_size=4), VECTORS, max_size=3))
def test_vectors_survive_the_wire_and_take_the_smaller_form(vector, named):
    data = codec.encode_request(Request(vector, {"tau": 0.5}, named, "track", 3, 2))
    back = codec.decode_from_server(data)
    assert np.array_equal(back.vector, vector) and (back.id, back.base, back.numbers) == (3, 2, {"tau": 0.5})
    assert {name: list(each) for name, each in back.vectors.items()} == {n: list(v) for n, v in named.items()}
    sent = wire.ServerMessage.FromString(data).request.vector
    assert len(sent.values) + len(sent.indices) == min(8 * len(vector), 12 * np.count_nonzero(vector))


@settings(max_examples=400)
@given(st.integers(0, len(SAMPLE)), st.binary(max_size=6), st.integers(0, len(SAMPLE)))
def test_mangled_bytes_decode_or_are_refused(at, inserted, removed):
    for decode in (codec.decode_from_agent, codec.decode_from_server):
        with contextlib.suppress(BadMessage):
            message = decode(SAMPLE[:at] + inserted + SAMPLE[at + removed % 7 :])
            assert isinstance(message, Reply | Request | codec.Hello | codec.Finish | codec.Ping)


@given(st.integers(0, 20), st.binary(max_size=24), st.lists(st.integers(0, 25), max_size=3))
def test_a_vector_decodes_to_its_stated_size_or_is_refused(size, values, indices):
    vector = wire.Vector(size=size, values=values, indices=np.array(indices, "<u4").tobytes())
    with contextlib.suppress(BadMessage):
        assert (
            len(codec.decode_from_agent(wire.AgentMessage(reply={"vector": vector}).SerializeToString()).vector) == size
        )


def test_sizes_past_the_limits_are_refused_before_anything_is_allocated():
    halves = {name: wire.Vector(size=limits.MESSAGE_NUMBERS // 2 + 1) for name in "ab"}
    tracemalloc.start()
    for reply in (wire.Reply(vector=wire.Vector(size=2**32 - 1)), wire.Reply(vectors=halves)):
        with pytest.raises(BadMessage, match="limit"):
            codec.decode_from_agent(wire.AgentMessage(reply=reply).SerializeToString())
    with pytest.raises(BadMessage, match="limit"):
        parse_setup('{"selection": {}, "model": {}, "plan": {"design": {"indices": [0, 5000000]}, "outputs": 9999}}')
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_a_message_past_the_limit_is_not_sent(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 100)
    with pytest.raises(InputError, match="the limit is"):
        codec.encode_reply(Reply(np.ones(20)))


def test_too_many_agents_are_refused():
    with pytest.raises(InputError, match="the limit is 100,000"):
        LocalJob.load({"network": {"agents": list(map(str, range(limits.AGENTS + 1)))}})


@pytest.fixture(scope="module")
def agent_with_setup():
    world = World(analysis_of(LocalJob.load({"data": {"label": "label"}}).job, ["s000"]), sources(*make_data(), 1))
    world.play()
    return world.agents[0]


NAMES = st.sampled_from(
    re.findall(r"\w+", "tau batch seed width drift steps eta share hessian start direction lengths")
)
FIVES = arrays(float, st.sampled_from([0, 5]), elements=st.sampled_from([0.0, 1.0, -1.0, 1e300, np.nan]))


@settings(max_examples=300)
@given(
    st.sampled_from([*sorted(OPERATION_NAMES), "__import__('os')"]),
    st.none() | FIVES,
    st.dictionaries(NAMES, st.sampled_from([0.0, -1.0, 2.0, np.inf, np.nan]), max_size=5),
    st.dictionaries(NAMES, FIVES, max_size=3),
)
def test_an_agent_answers_or_refuses_any_request(agent_with_setup, operation, vector, numbers, vectors):
    reply = agent_with_setup.answer(Request(vector, numbers, vectors, operation, id=9))
    assert reply.id == 9 and reply.is_finite()


def test_protocol_1_bytes_still_decode():
    stored = bytes.fromhex("0a29080310021a05747261636b220c08011208000000000000f83f2a0e0a0374617511000000000000e03f")
    request = codec.decode_from_server(stored)
    assert (request.id, request.base, request.operation) == (3, 2, "track")
    assert (list(request.vector), request.numbers) == ([1.5], {"tau": 0.5})


def test_the_declared_protobuf_is_the_generators():
    generated = re.search(r"Python Version: (\S+)", (ROOT / "proto/starfed_proto/v1/federation_pb2.py").read_text())[1]
    assert f"protobuf>={generated}" in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


@pytest.mark.parametrize("kind", [np.float32, np.int16, np.int8])
@pytest.mark.parametrize("filled", [3, 1000])
def test_a_narrow_vector_travels_at_its_own_width(kind, filled):
    sent = np.zeros(1000, kind)
    sent[:filled] = -7
    data, width = codec.encode_reply(Reply(sent)), sent.itemsize
    assert len(data) < 30 + min(1000 * width, filled * (4 + width))
    assert (got := codec.decode_from_agent(data).vector).dtype == float
    assert (got == sent).all()
