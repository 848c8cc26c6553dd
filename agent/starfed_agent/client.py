"""The agent's side of gRPC: dial out, answer, and come back after any break."""

import contextlib
import logging
import math
import queue
import random
import secrets
import time
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from starfed_agent.disclosure import DisclosureLog
from starfed_agent.state import StoringResponder
from starfed_core.errors import BadMessage, InputError
from starfed_core.messages import Reply, Request
from starfed_core.responder import Responder, Source
from starfed_proto import PROTOCOL, SERVICE, codec
from starfed_proto.channel import Address, Bundle, open_channel
from starfed_proto.storage import own_folder

log = logging.getLogger("starfed")

_FIRST_PAUSE, _LONGEST_PAUSE, _REMINDER_SECONDS = 0.05, 2.0, 30.0
_DIAGNOSES_TO_BELIEVE = 3
"""A server that is just going down can look like one that rejects a certificate."""


@dataclass
class Client:
    name: str
    source: Source
    server: Address
    bundle: Bundle | None = None
    state: Path | None = None
    patience: float = math.inf
    ignore_probability: float = 0.0
    """Leave this share of the requests unanswered, to play a flaky site."""
    disclosures: DisclosureLog = field(default_factory=DisclosureLog)

    def serve(self) -> codec.Finish:
        if self.bundle:
            from starfed_proto.identity import holder  # cryptography is slow to import

            if (named := holder(self.bundle)) != self.name:
                raise InputError(
                    f"the certificate in {self.bundle.folder} is for the name {named!r}, not {self.name!r}"
                )
        self._hello = codec.encode_hello(codec.Hello(PROTOCOL, self.name, secrets.token_hex(8)))
        with contextlib.ExitStack() as stack:
            stack.callback(self.disclosures.close)
            self._responder = Responder(self.name, self.source)
            if self.state:
                stack.enter_context(own_folder(self.state))
                self._responder = StoringResponder(self.name, self.source, self.state)
                stack.callback(self._responder.save, now=True)
            return self._keep_joining()

    def _keep_joining(self) -> codec.Finish:
        pause, alone_since, reminded, diagnoses = _FIRST_PAUSE, time.monotonic(), -math.inf, 0
        while True:
            self._has_joined = False
            if finish := self._join():
                return finish
            if self._responder.failure:
                raise self._responder.failure
            now = time.monotonic()
            if self._has_joined:
                pause, alone_since, reminded, diagnoses = _FIRST_PAUSE, now, -math.inf, 0
            elif pause > 4 * _FIRST_PAUSE:
                diagnosis = self._diagnose()
                diagnoses = diagnoses + 1 if diagnosis else 0
                if diagnoses >= _DIAGNOSES_TO_BELIEVE:
                    raise InputError(f"cannot join {self.server}: {diagnosis}")
            if now > alone_since + self.patience:
                return codec.Finish("incomplete", f"no server at {self.server} for {self.patience:g} s (--patience)")
            if now > reminded + _REMINDER_SECONDS:
                reminded = now
                log.info("waiting for the server at %s", self.server)
            time.sleep(pause * random.uniform(0.7, 1.0))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _diagnose(self) -> str | None:
        from starfed_proto.identity import check_bundle, diagnose

        return diagnose(self.server, self.bundle and check_bundle(self.bundle))

    def _join(self) -> codec.Finish | None:
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        outbox.put(self._hello)
        with open_channel(self.server, self.bundle) as channel:
            try:
                for data in channel.stream_stream(f"/{SERVICE}/Join")(iter(outbox.get, None)):
                    if not self._has_joined:
                        self._has_joined = True
                        log.info("joined the server at %s as %r", self.server, self.name)
                    message = codec.decode_from_server(data)
                    if isinstance(message, codec.Finish):
                        return message
                    if isinstance(message, codec.Ping):
                        outbox.put(codec.PONG)
                    elif not self.ignore_probability or random.random() >= self.ignore_probability:
                        self._answer(message, outbox)
            except BadMessage as error:
                raise InputError(f"a message from {self.server} cannot be used: {error}") from None
            except grpc.RpcError as error:
                is_untrusted = "CERTIFICATE_VERIFY_FAILED" in (error.details() or "") and not self._diagnose()
                if is_untrusted:  # behind a proxy, where only gRPC can reach the server
                    raise InputError(f"the certificate of {self.server} has expired or is foreign") from None
                if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNIMPLEMENTED):
                    raise InputError(f"the server at {self.server} refuses this agent: {error.details()}") from None
            finally:
                outbox.put(None)
        return None

    def _answer(self, request: Request, outbox: queue.SimpleQueue[bytes | None]) -> None:
        reply = self._responder.answer(request)
        try:
            outbox.put(codec.encode_reply(reply))
        except InputError as error:
            outbox.put(codec.encode_reply(reply := Reply(id=request.id, refusal=str(error))))
        self.disclosures.record(request, reply)
        if isinstance(self._responder, StoringResponder):
            self._responder.save()
