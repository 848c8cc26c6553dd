"""Between the core's messages and bytes. Decoding checks every size before it allocates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.base.version import CURRENT, UNSTATED_VERSION, VERSION
from starfed_core.job.analysis_tables import is_analysis_name
from starfed_core.protocol.catalogue import OPERATION_NAMES
from starfed_core.protocol.envelope import Payload, Reply, Request
from starfed_core.protocol.versions import ProtocolVersion
from starfed_proto import PROTOCOL, short_messages
from starfed_proto.parts import Part
from starfed_proto.study import Consents, OfferedJobs
from starfed_proto.v1 import federation_pb2 as wire

_MOST_NAMES, _MOST_OPERATIONS = 64, 1024
_DOUBLE = np.dtype("<f8")
_NARROW: dict[int, np.dtype[Any]] = {4: np.dtype("<f4"), 2: np.dtype("<i2"), 1: np.dtype("i1")}
"""By width. A vector of one of these types travels as it is, and arrives as doubles."""


@dataclass(frozen=True)
class Hello:
    protocol: int
    name: str
    instance: str
    operations: tuple[str, ...] = ()
    takes_parts: bool = False
    standing: bool = False
    version: str = ""
    edition: int = 0
    names_runs: bool = False

    @classmethod
    def of_this_release(cls, name: str, instance: str = "", is_standing: bool = True) -> Hello:
        operations = tuple(sorted(OPERATION_NAMES))
        return cls(PROTOCOL, name, instance, operations, True, is_standing, VERSION, CURRENT, is_standing)

    @property
    def speaks(self) -> ProtocolVersion:
        return ProtocolVersion.of_agent(self.operations, self.edition)


@dataclass(frozen=True)
class Finish:
    status: str
    reason: str
    fit: str = ""


@dataclass(frozen=True)
class Ping:
    pass


@dataclass(frozen=True)
class InRun[Carried: (Request, Reply)]:
    run: str
    message: Carried


def run_name(job: str, own: str) -> str:
    return f"{job}/{own}"


def job_of_run(run: str) -> str:
    return run.partition("/")[0]


def in_run(message: bytes, run: str) -> bytes:
    """Of an encoded request or reply. Both directions give the run the same field number."""
    return message + wire.ServerMessage(run=run).SerializeToString()


PING = wire.ServerMessage(ping=wire.Ping()).SerializeToString()
PONG = wire.AgentMessage(pong=wire.Ping()).SerializeToString()


def encode_hello(hello: Hello) -> bytes:
    return wire.AgentMessage(hello=wire.Hello(**vars(hello))).SerializeToString()


def encode_finish(finish: Finish) -> bytes:
    return wire.ServerMessage(finish=wire.Finish(**vars(finish))).SerializeToString()


def encode_offered_jobs(offered: OfferedJobs) -> bytes:
    return _within_limit(wire.ServerMessage(agenda=offered.text()).SerializeToString())


def encode_consents(consents: Consents) -> bytes:
    return wire.AgentMessage(stances=consents.text()).SerializeToString()


def encode_request(request: Request) -> bytes:
    if request.vector is not None and not (request.vectors or request.setup or request.counter or request.bundle):
        short = short_messages.REQUEST.write(
            request.id, request.base, request.operation, request.vector, request.numbers
        )
        if short:
            return short
    message = wire.ServerMessage()
    _put_request(out := message.request, request)
    if request.bundle:
        out.fingerprint = request.fingerprint
        out.underway.extend(request.underway)
        for name, part in request.bundle.items():
            _put_request(out.bundle[name], part)
            part.size = out.bundle[name].ByteSize()
    return _within_limit(message.SerializeToString(deterministic=True))  # a journal knows it by its digest


def encode_reply(reply: Reply) -> bytes:
    is_unusual = reply.document or reply.refusal or reply.overflow or reply.needs_setup or reply.needs_keys
    if reply.vector is not None and not (is_unusual or reply.vectors or reply.masked or reply.bundle):
        short = short_messages.REPLY.write(reply.id, reply.whole, "", reply.vector, reply.numbers)
        if short:
            return short
    message = wire.AgentMessage()
    _put_reply(message.reply, reply)
    for name, part in reply.bundle.items() if reply.bundle else ():
        _put_reply(message.reply.bundle[name], part)
    return _within_limit(message.SerializeToString())


def _put_request(out: wire.Request, request: Request) -> None:
    out.id, out.base, out.operation = request.id, request.base, request.operation
    if request.setup:
        out.setup, out.fingerprint, out.oldest_edition = request.setup, request.fingerprint, request.oldest_edition
    if request.counter:
        out.counter, out.peers = request.counter, request.peers
    _put_payload(out, request)


def _put_reply(out: wire.Reply, reply: Reply) -> None:
    out.id, out.whole = reply.id, reply.whole
    if reply.document or reply.refusal or reply.overflow or reply.needs_setup:
        out.document, out.refusal = reply.document, reply.refusal
        out.overflow, out.needs_setup = reply.overflow, reply.needs_setup
    if reply.masked or reply.needs_keys:
        out.masked.update(reply.masked)
        out.needs_keys = reply.needs_keys
    _put_payload(out, reply)


def _take_request(got: wire.Request) -> Request:
    request = Request(*_take_payload(got), got.operation, got.id, got.base, got.setup, got.fingerprint, got.counter)
    request.peers, request.oldest_edition = got.peers, got.oldest_edition
    return request


def _take_reply(got: wire.Reply) -> Reply:
    reply = Reply(*_take_payload(got), got.id, got.whole, got.document, got.refusal, got.overflow, got.needs_setup)
    if got.masked or got.needs_keys:
        reply.masked, reply.needs_keys = dict(got.masked), got.needs_keys
    return reply


def _parts_of[WirePart: (wire.Request, wire.Reply)](bundle: Mapping[str, WirePart]) -> list[tuple[str, WirePart]]:
    if len(bundle) > limits.ANALYSES or not all(map(is_analysis_name, bundle)):
        raise BadMessage("its bundle has too many analyses, or one with no usable name")
    numbers = 0
    for part in bundle.values():
        numbers += part.vector.size + sum(each.size for each in part.vectors.values())
    if numbers > limits.MESSAGE_NUMBERS:
        raise BadMessage(f"it declares more than the limit of {limits.MESSAGE_NUMBERS:,} numbers")
    return sorted(bundle.items(), key=lambda pair: pair[0])


def decode_from_server(data: bytes) -> Request | InRun[Request] | Finish | Ping | Part | OfferedJobs:
    if short := short_messages.REQUEST.read(data):
        id, base, operation, vector, numbers = short
        return Request(vector, numbers, {}, operation, id, base)
    message = wire.ServerMessage()
    kind = _parse(message, data)
    if kind == "request":
        request = _take_request(got := message.request)
        if not request.operation and got.bundle:
            request.bundle = {name: _take_request(part) for name, part in _parts_of(got.bundle)}
            request.underway = list(got.underway)
        if not (message.run or request.vectors):
            short_messages.REQUEST.expect(got.id, got.base, got.operation, got.vector.size, request.numbers)
        return InRun(message.run, request) if message.run else request
    if kind == "part":
        return Part(message.part.data, message.part.last)
    if kind == "agenda":
        return OfferedJobs.parse(message.agenda)
    return Finish(message.finish.status, message.finish.reason, message.finish.fit) if kind == "finish" else Ping()


def decode_from_agent(data: bytes) -> Reply | InRun[Reply] | Hello | Ping | Part | Consents:
    if short := short_messages.REPLY.read(data):
        id, whole, _, vector, numbers = short
        return Reply(vector, numbers, {}, id, bool(whole))
    message = wire.AgentMessage()
    kind = _parse(message, data)
    if kind == "reply":
        reply = _take_reply(got := message.reply)
        if got.bundle:
            reply.bundle = {
                name: replace(_take_reply(part), size=part.ByteSize()) for name, part in _parts_of(got.bundle)
            }
        if not (message.run or reply.vectors):
            short_messages.REPLY.expect(reply.id, reply.whole, "", message.reply.vector.size, reply.numbers)
        return InRun(message.run, reply) if message.run else reply
    if kind == "part":
        return Part(message.part.data, message.part.last)
    if kind == "stances":
        return Consents.parse(message.stances)
    if kind != "hello":
        return Ping()
    hello = message.hello
    operations = tuple(hello.operations[:_MOST_OPERATIONS])
    release = (hello.version[:40] or UNSTATED_VERSION, hello.edition, hello.names_runs)
    return Hello(hello.protocol, hello.name, hello.instance, operations, hello.takes_parts, hello.standing, *release)


def _within_limit(data: bytes) -> bytes:
    if len(data) > limits.MESSAGE_BYTES:
        raise InputError(f"a message of {len(data) >> 20} MiB; the limit is {limits.MESSAGE_BYTES >> 20} MiB")
    return data


def _parse(message: wire.ServerMessage | wire.AgentMessage, data: bytes) -> str:
    try:
        message.ParseFromString(data)
    except DecodeError:
        raise BadMessage("it cannot be decoded") from None
    kind = message.WhichOneof("kind")
    if kind is None:
        raise BadMessage("it is of an unknown kind")
    return str(kind)


def _put_payload(out: wire.Request | wire.Reply, payload: Payload) -> None:
    if payload.vector is not None:
        _put_vector(out.vector, payload.vector)
    for name, number in payload.numbers.items():
        out.numbers[name] = number
    for name, vector in payload.vectors.items():
        _put_vector(out.vectors[name], vector)


def _put_vector(out: wire.Vector, vector: Vector) -> None:
    kind: np.dtype[Any] = _DOUBLE
    out.size = len(vector)
    if vector.itemsize in _NARROW and vector.dtype == _NARROW[vector.itemsize]:
        out.width, kind = vector.itemsize, vector.dtype
    if (4 + kind.itemsize) * np.count_nonzero(vector) < kind.itemsize * len(vector):
        indices = np.flatnonzero(vector)
        out.indices, vector = indices.astype("<u4").tobytes(), vector[indices]
    out.values = vector.astype(kind, copy=False).tobytes()


def _take_payload(got: wire.Request | wire.Reply) -> tuple[Vector | None, dict[str, float], dict[str, Vector]]:
    main, numbers, vectors = got.vector, got.numbers, got.vectors
    if len(numbers) + len(vectors) > _MOST_NAMES:
        raise BadMessage(f"it holds more than {_MOST_NAMES} named parts")
    # A map has no order on the wire; sorting keeps whatever follows from it the same in every process.
    named = sorted(vectors.items()) if vectors else ()
    if main.size + (sum(vector.size for _, vector in named) if named else 0) > limits.MESSAGE_NUMBERS:
        raise BadMessage(f"it declares more than the limit of {limits.MESSAGE_NUMBERS:,} numbers")
    return (
        _take_vector(main) if got.HasField("vector") else None,
        {name: numbers[name] for name in numbers} if numbers else {},
        {name: _take_vector(vector) for name, vector in named} if named else {},
    )


def _take_vector(got: wire.Vector) -> Vector:
    values, indices, size = got.values, got.indices, got.size
    if (kind := _NARROW.get(got.width) if got.width else _DOUBLE) is None:
        raise BadMessage("a vector's values are of an unknown type")
    if not indices and len(values) == kind.itemsize * size:
        return np.frombuffer(values, kind).astype(float, copy=False)
    if len(indices) % 4 or 4 * len(values) != kind.itemsize * len(indices):
        raise BadMessage("a vector's values do not match its size")
    positions = np.frombuffer(indices, "<u4")
    if len(positions) and (positions[-1] >= size or (positions[1:] <= positions[:-1]).any()):
        raise BadMessage("a vector's indices are out of range or out of order")
    vector = np.zeros(size)
    vector[positions] = np.frombuffer(values, kind)
    return vector
