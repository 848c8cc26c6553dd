"""One run on the real network and the real clock, from its checkpoint to its files."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from starfed_core.base.errors import InputError
from starfed_core.protocol.envelope import Reply, Request
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import Ending
from starfed_core.runtime.scheduler import Scheduler
from starfed_core.study.study import JobRun
from starfed_proto import codec
from starfed_server import checkpoint
from starfed_server.outputs import documents_of, files_of, write_analysis, write_files
from starfed_server.switchboard import Link, Switchboard

log = logging.getLogger("starfed")
CHECKPOINT_SECONDS, TICK_SECONDS = 2.0, 0.02
_JITTER_SECONDS = 0.5


class Execution:
    def __init__(self, run: JobRun, board: Switchboard, folder: Path, patience: float | None = None) -> None:
        self.run, self._board, self.folder = run, board, folder
        self.scheduler = Scheduler(run, self._send, jitter=_JITTER_SECONDS, patience=patience)
        self._written: dict[str, str] = {}
        self._error: Exception | None = None
        self._ended = asyncio.Event()
        self._index = {name: agent for agent, name in enumerate(run.names)}
        self._began = time.monotonic() - run.counts.total.seconds

    def joined(self, name: str, link: Link) -> None:
        self._step(self.scheduler.connect, self._index[name], link.hello.speaks)

    def left(self, name: str) -> None:
        self._step(self.scheduler.disconnect, self._index[name])

    def replied(self, name: str, reply: Reply, size: int) -> None:
        self._step(self.scheduler.receive, self._index[name], reply, size)

    def progressed(self, name: str) -> None:
        self._step(self.scheduler.note_progress, self._index[name])

    def garbled(self, name: str, cause: str) -> None:
        self._step(self.scheduler.reject, self._index[name], cause)

    def stop(self, ending: Ending) -> None:
        self.scheduler.stop(ending)
        self._ended.set()

    async def play(self, each_tick: Callable[[], None]) -> Ending:
        """Raises what the run raised."""
        saved = time.monotonic()
        while not self._ended.is_set():
            each_tick()
            self._step()
            if time.monotonic() > saved + CHECKPOINT_SECONDS and not self._ended.is_set():
                saved = time.monotonic()
                self.save()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(TICK_SECONDS):
                    await self._ended.wait()
        if self._error or self.scheduler.ending is None:
            raise self._error or AssertionError
        return self.scheduler.ending

    def save(self, ending: Ending | None = None) -> None:
        """A study's analyses are written as they end, and its checkpoint names their files."""
        if self.run.is_over or not (snapshot := self.run.snapshot()).fingerprints:
            return
        for name, state in snapshot.analyses.items():
            if state.outputs and name not in self._written:
                write_analysis(self.folder / name, files := documents_of(state.outputs))
                self._written[name] = checkpoint.digest_of_files(files)
        checkpoint.save(self.folder, snapshot, ending, self._written)

    def write_outputs(self, ending: Ending) -> Outputs:
        self.save()  # so that a failure to write the outputs loses nothing
        outputs = self.run.outputs(ending)
        write_files(self.folder, files_of(outputs))
        self.save(ending)
        return outputs

    def status(self) -> dict[str, Any]:
        run, ending, total = self.run, self.scheduler.ending, self.run.counts.total
        return {
            "phase": ending.status if ending else self.scheduler.phase,
            "method": run.job.method.name,
            "objective": run.progress.objective,
            "gap": run.progress.gap,
            **{name: getattr(total, name) for name in ("rounds", "signals", "bytes_up", "bytes_down", "seconds")},
            "connected": sorted(self._board.links),
            "awaited": [] if ending else self.scheduler.awaited(),
            "rounds_by_agent": {name: tally.rounds for name, tally in zip(run.names, run.counts.agents, strict=True)},
        }

    @np.errstate(all="ignore")
    def _step(self, event: Callable[..., None] | None = None, *arguments: Any) -> None:
        """Tell the scheduler of an event, or just of the time."""
        if self._ended.is_set():
            return
        try:
            now = time.monotonic() - self._began
            if event:
                event(*arguments, now)
            self.scheduler.advance(now)
        except Exception as error:  # gRPC would swallow it; `play` raises it again
            self._error = error
        if self._error or self.scheduler.ending:
            self._ended.set()

    def _send(self, agent: int, request: Request) -> int:
        data = codec.encode_request(request)
        self._board.links[self.run.names[agent]].ask(data)
        return len(data)


class ExecutionAtHub(Execution):
    """Nobody is there to start it again, so it outlasts absent sites and a full disk."""

    def __init__(self, run: JobRun, board: Switchboard, folder: Path, own_patience: float | None) -> None:
        super().__init__(run, board, folder, own_patience or math.inf)
        self._has_warned = False

    def save(self, ending: Ending | None = None) -> None:
        try:
            super().save(ending)
        except (InputError, OSError) as error:
            if not self._has_warned:
                log.warning("%s; the job goes on without a new checkpoint", error)
            self._has_warned = True
