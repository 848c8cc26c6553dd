"""Short messages against protobuf itself."""

import dataclasses
from unittest import mock

import numpy as np
import pytest

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec, short_messages

WAYS = {
    Request: (codec.encode_request, codec.decode_from_server, short_messages.REQUEST),
    Reply: (codec.encode_reply, codec.decode_from_agent, short_messages.REPLY),
}


def by_protobuf():
    return mock.patch.multiple(short_messages.ShortForm, read=lambda *_: None, write=lambda *_: None)


def reading(decode, data):
    try:
        message = decode(data)
    except BadMessage as error:
        return str(error)
    if not isinstance(message, Request | Reply):
        return repr(message)
    vector = message.vector if message.vector is None else message.vector.tobytes()
    numbers = {name: np.float64(number).tobytes() for name, number in message.numbers.items()}
    return vector, numbers, repr(dataclasses.replace(message, vector=None, numbers={}))


def drawn(kind, rng):
    size = rng.choice([0, 1, 3, 15, 16, 127, 128, 2047, 2048, 2**14, 2**14 + 1])
    vector = rng.choice([1.0, -0.3, 5e-324, np.nan], size) * (rng.random(size) > rng.choice([0, 1 / 3, 0.9]))
    names = rng.permutation(["tau", "ta", "tau_1", "a", "width", "Ω", "x" * 200])[: rng.choice([0, 1, 1, 3])]
    numbers = {str(name): [0.0, -0.0, 3, 1e-300][rng.integers(4)] for name in names}
    id, base = ([0, 1, 127, 128, 2**14, 2**63 - 1, 2**64 - 1][at] for at in rng.integers(7, size=2))
    if kind is Reply:
        return Reply(vector, numbers, id=id, whole=bool(base % 2))
    return Request(vector, numbers, operation=str(rng.choice(["track", "block_step", "Ω", ""])), id=id, base=base)


@pytest.mark.parametrize("kind", WAYS)
def test_they_are_written_and_read_as_protobuf_does(kind):
    (encode, decode, form), rng = WAYS[kind], np.random.default_rng(0)
    messages = [drawn(kind, rng) for _ in range(400)]
    written = [encode(message) for message in messages]
    read, short = [], 0
    for data in written:
        decode(data)  # the first of its form takes the general way
        read.append(reading(decode, data))
        short += form.read(data) is not None
    assert short > 40
    with by_protobuf():
        for message, data, found in zip(messages, written, read, strict=True):
            assert found == reading(decode, data) == reading(decode, general := encode(message))
            is_unordered = kind is Reply and len(message.numbers) > 1
            assert len(data) == len(general) if is_unordered else data == general


@pytest.mark.parametrize("kind", WAYS)
def test_damaged_ones_are_read_or_refused_as_protobuf_does(kind):
    encode, decode, form = WAYS[kind]
    own = {"operation": "track", "base": 7} if kind is Request else {"whole": True}
    data = encode(kind(np.array([1.5]), {"a": 2.0, "b": 0.0}, id=300, **own))
    assert decode(data) and form.read(data)
    damaged = [data + data, codec.in_run(data, "run")]
    for at, byte in enumerate(data):
        others = {0, 0x08, 0x10, 0x1A, 0x22, 0x2A, 0x61, 0xFF, byte ^ 0x80, (byte + 1) % 256, (byte - 1) % 256}
        damaged += [data[:at], data[:1] + bytes([max(at - 2, 0)]) + data[2:at]]
        damaged += [data[:at] + bytes([other]) + data[at + 1 :] for other in others]
    read = [decode(data) and reading(decode, each) for each in damaged]
    with by_protobuf():
        assert read == [reading(decode, each) for each in damaged]


@pytest.mark.parametrize("kind", WAYS)
def test_no_field_of_an_envelope_is_lost_to_them(kind):
    encode, plain = WAYS[kind][0], kind(np.ones(2), id=1)
    special = {"vector": np.ones(2, np.float32), "vectors": {"v": np.ones(1)}, "bundle": {"a": plain}}
    special |= {"numbers": {"n": 1.0}, "masked": {"m": b"1"}, "underway": ["a"], "recovery": np.ones(1)}
    for field in dataclasses.fields(kind):
        value = special[field.name] if field.name in special else type(field.default)(1)
        data = encode(message := dataclasses.replace(plain, **{field.name: value}))
        with by_protobuf():
            assert data == encode(message), field.name
