"""An analyst's calls to a hub. They outlast a hub that restarts."""

import logging
import math
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Purpose
from starfed_proto import liveness
from starfed_proto.channel import open_blocking_channel
from starfed_proto.diagnosis import diagnose, in_one_line
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.proxies import Proxy, routes_to
from starfed_proto.study import STUDY_SERVICE, JobState
from starfed_proto.v1 import federation_pb2 as wire

log = logging.getLogger("starfed")
_PATIENCE_SECONDS, _REMINDER_SECONDS, _CALL_SECONDS = 30.0, 30.0, 3600.0


class AnalystLine:
    def __init__(self, server: Address, bundle: Bundle | None) -> None:
        self._server, self._bundle, self._routes = server, bundle, deque(routes_to(server))
        self._channel: grpc.Channel | None = None
        self._has_reached = False

    def close(self) -> None:
        if self._channel:
            self._channel.close()
        self._channel = None

    def submit(self, kind: Purpose, job: str, server_file: bytes) -> JobState:
        sent = wire.Submission(kind=kind, job=job, token=secrets.token_hex(16), server_file=server_file)
        return self._states("Submit", sent)[0]

    def wait(self, id: str, on_state: Callable[[JobState], None]) -> JobState:
        known = ""
        while not (state := self._states("Watch", wire.JobQuery(id=id, known=known), is_patient=True)[0]).has_ended:
            on_state(state)
            known = state.state
        return state

    def state(self, id: str) -> JobState:
        return self._states("Watch", wire.JobQuery(id=id))[0]

    def jobs(self) -> list[JobState]:
        return self._states("List", wire.JobQuery())

    def cancel(self, id: str) -> JobState:
        return self._states("Cancel", wire.JobQuery(id=id))[0]

    def files(self, id: str) -> dict[str, bytes]:
        return dict(self._call("Fetch", wire.JobQuery(id=id), wire.Files, is_patient=True).contents)

    def _states(self, method: str, request: Message, is_patient: bool = False) -> list[JobState]:
        try:
            return list(map(JobState.parse, self._call(method, request, wire.JobList, is_patient).documents))
        except BadMessage as error:
            raise InputError(f"the hub at {self._server} sends {error}") from None

    def _call(self, method: str, request: Message, reply: type[Message], is_patient: bool) -> Any:
        """`is_patient`: a hub that has answered before is waited for without limit."""
        began, said, pause = time.monotonic(), -math.inf, 0.05
        lasting, causes = Counter[Proxy | None](), dict[Proxy | None, str]()
        while True:
            self._channel = self._channel or open_blocking_channel(self._server, self._bundle, self._routes[0])
            ask: Any = self._channel.unary_unary(f"/{STUDY_SERVICE}/{method}")
            try:
                answer = reply.FromString(ask(request.SerializeToString(), timeout=self._allowance(method, is_patient)))
                self._has_reached = True
                return answer
            except DecodeError:
                raise InputError(f"the answer from {self._server} cannot be decoded") from None
            except grpc.RpcError as error:
                self._raise_if_final(error)
            self.close()
            obstacle = diagnose(self._server, self._bundle, route := self._routes[0])
            causes[route], now = obstacle.cause, time.monotonic()
            lasting[route] = lasting[route] + 1 if obstacle.is_lasting else 0
            if (lasting[route] >= 3 or now > began + _PATIENCE_SECONDS) and not (is_patient and self._has_reached):
                raise InputError(f"cannot reach the hub at {self._server}: {in_one_line(causes)}")
            if now > max(said + _REMINDER_SECONDS, began + 0.5):
                said = now
                log.info("waiting for the hub at %s: %s", self._server, in_one_line(causes))
            self._routes.rotate()
            time.sleep(pause := min(2 * pause, 1.0))

    def _allowance(self, method: str, is_patient: bool) -> float:
        """`Watch` is answered within a second and can be asked again, so a long silence means a cut link."""
        return liveness.SILENCE_SECONDS if method == "Watch" and is_patient and self._has_reached else _CALL_SECONDS

    def _raise_if_final(self, error: Any) -> None:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            raise InputError(f"{self._server} is no hub, and takes no jobs; start one with `starfed hub`") from None
        if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.INVALID_ARGUMENT):
            raise InputError(str(error.details())) from None
        if error.code() is grpc.StatusCode.RESOURCE_EXHAUSTED:
            raise InputError(f"the job, its labels or its results are over the limit of a message: {error.details()}")
