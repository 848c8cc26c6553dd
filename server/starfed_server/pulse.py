"""Whether a standing site is still at the other end of its stream."""

import asyncio
import secrets

from starfed_proto import liveness

_SLOWEST_BYTES_PER_SECOND, _LONGEST_PIECE = 1000, 2**18


class Pulse:
    def __init__(self) -> None:
        self.token = secrets.token_hex(16)
        self._has_beaten = asyncio.Event()
        self._sent = self._received = 0
        self._silent = self._stalled = 0.0

    def beat(self, sent: int) -> None:
        """`sent`: the bytes that the site has put on its stream so far."""
        self._sent, self._silent = sent, 0.0
        self._has_beaten.set()

    def receive(self, size: int) -> None:
        self._received += size
        self._silent = self._stalled = 0.0

    async def until_lost(self) -> str:
        """The cause. A site that has never sent a heartbeat, as an older one, is never taken for lost."""
        await self._has_beaten.wait()
        while True:
            # Looks are counted and no clock is read, since nothing is heard while the hub itself computes.
            await asyncio.sleep(step := liveness.BEAT_SECONDS / liveness.LOOKS_PER_BEAT)
            on_its_way = min(self._sent - self._received, _LONGEST_PIECE)
            self._silent, self._stalled = self._silent + step, self._stalled + step if on_its_way > 0 else 0.0
            if self._silent > liveness.SILENCE_SECONDS:
                return f"nothing has come from it for {liveness.SILENCE_SECONDS:g} s"
            if self._stalled > liveness.SILENCE_SECONDS + max(on_its_way, 0) / _SLOWEST_BYTES_PER_SECOND:
                return "its heartbeat arrives, but its messages do not"
