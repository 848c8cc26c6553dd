"""The agent's side of gRPC: dial out, answer, and come back after any break."""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.gate import Gate
from starfed_agent.service.state import StoringResponder
from starfed_agent.sources.base import Source
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.run.operations import OPERATION_NAMES
from starfed_core.run.responder import Responder
from starfed_proto import PROTOCOL, SERVICE, codec
from starfed_proto.channel import open_channel, run_async
from starfed_proto.endpoint import Address, Bundle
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
        return run_async(self.serve_async())

    async def serve_async(self) -> codec.Finish:
        if self.bundle:
            from starfed_proto.identity import holder  # cryptography is slow to import

            if (named := holder(self.bundle)) != self.name:
                raise InputError(
                    f"the certificate in {self.bundle.folder} is for the name {named!r}, not {self.name!r}"
                )
        hello = codec.Hello(PROTOCOL, self.name, secrets.token_hex(8), tuple(sorted(OPERATION_NAMES)))
        self._hello, gate = codec.encode_hello(hello), Gate(self.source, self.disclosures)
        with contextlib.ExitStack() as stack:
            stack.callback(self.disclosures.close)
            self._responder = Responder(self.name, self.source, gate)
            if self.state:
                stack.enter_context(own_folder(self.state))
                self._responder = StoringResponder(self.name, self.source, gate, self.state)
                stack.callback(self._responder.save, now=True)
            return await self._keep_joining()

    async def _keep_joining(self) -> codec.Finish:
        pause, alone_since, reminded, diagnoses = _FIRST_PAUSE, time.monotonic(), -math.inf, 0
        while True:
            self._has_joined = False
            if finish := await self._join():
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
            await asyncio.sleep(pause * random.uniform(0.7, 1.0))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _diagnose(self) -> str | None:
        from starfed_proto.identity import check_bundle, diagnose

        return diagnose(self.server, self.bundle and check_bundle(self.bundle))

    async def _join(self) -> codec.Finish | None:
        """One connection, until the run is over or the stream breaks."""
        async with open_channel(self.server, self.bundle) as channel:
            call: Any = channel.stream_stream(f"/{SERVICE}/Join")()
            try:
                await call.write(self._hello)
                while isinstance(data := await call.read(), bytes):
                    if finish := await self._handle(data, call):
                        return finish
            except (grpc.RpcError, asyncio.InvalidStateError):
                self._explain(await call.code(), await call.details())
        return None

    async def _handle(self, data: bytes, call: Any) -> codec.Finish | None:
        try:
            message = codec.decode_from_server(data)
        except BadMessage as error:
            raise InputError(f"a message from {self.server} cannot be used: {error}") from None
        if not self._has_joined:
            self._has_joined = True
            log.info("joined the server at %s as %r", self.server, self.name)
        if isinstance(message, codec.Finish):
            return message
        if isinstance(message, codec.Ping):
            await call.write(codec.PONG)
        elif not self.ignore_probability or random.random() >= self.ignore_probability:
            reply = self._responder.answer(message)
            try:
                data = codec.encode_reply(reply)
            except InputError as error:
                data = codec.encode_reply(self._responder.refuse(message, error))
            await call.write(data)
            if isinstance(self._responder, StoringResponder):
                self._responder.save()
        return None

    def _explain(self, code: grpc.StatusCode, details: str) -> None:
        """Raise if trying again cannot help."""
        if code in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNIMPLEMENTED):
            raise InputError(f"the server at {self.server} refuses this agent: {details}")
        # Behind a proxy only gRPC can reach the server, so its word is all there is.
        if "CERTIFICATE_VERIFY_FAILED" in details and not self._diagnose():
            raise InputError(f"the certificate of {self.server} has expired or is from a foreign authority")
