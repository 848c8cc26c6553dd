"""A standing site's sign of life. It comes from a thread, so it goes on while the site computes."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import grpc

from starfed_proto import SERVICE, liveness
from starfed_proto.v1 import federation_pb2 as wire


class Heartbeat:
    def __init__(self, channel: grpc.Channel, name: str, token: str, sent: Callable[[], int]) -> None:
        self._channel, self._name, self._token, self._sent = channel, name, token, sent
        self._answered_at: float | None = None
        self._is_failing, self._is_held = False, True
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._channel.close()
        self._thread.join()

    def why_lost(self, heard_at: float) -> str | None:
        """`heard_at`: when the stream last brought anything. A way that never let a beat through proves nothing."""
        if not self._is_held:
            return "the server has given the link up"
        if not self._is_failing or self._answered_at is None:
            return None
        is_silent = time.monotonic() > max(self._answered_at, heard_at) + liveness.SILENCE_SECONDS
        return f"nothing has come from it for {liveness.SILENCE_SECONDS:g} s" if is_silent else None

    def _beat(self) -> None:
        with contextlib.suppress(ValueError):  # the channel was closed
            call: Any = self._channel.unary_unary(f"/{SERVICE}/Heartbeat", None, wire.BeatReply.FromString)
            while not self._closed.is_set():
                try:
                    # No deadline: a hub that computes answers late, and the channel's pings find one that is gone.
                    reply = call(wire.Beat(name=self._name, link=self._token, sent=self._sent()).SerializeToString())
                    self._answered_at, self._is_failing, self._is_held = time.monotonic(), False, reply.is_held
                except grpc.RpcError:
                    self._is_failing = True
                self._closed.wait(liveness.BEAT_SECONDS)
