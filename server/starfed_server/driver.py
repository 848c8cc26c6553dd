"""One run of the server, from its checkpoint to its outputs."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.problems.blocks import Constraint, Labels
from starfed_core.run.coordinator import Coordinator
from starfed_core.runtime.outcome import CERTIFIED, Ending
from starfed_proto import SERVICE
from starfed_proto.channel import run_async, server_options
from starfed_proto.endpoint import Address, Bundle
from starfed_proto.storage import own_folder
from starfed_server import checkpoint
from starfed_server.hub import Hub
from starfed_server.outputs import Outputs
from starfed_server.signals import catch_signals

log = logging.getLogger("starfed")

CHECKPOINT_SECONDS = 2.0
_TICK_SECONDS, _STATUS_SECONDS, _FAREWELL_SECONDS = 0.02, 0.25, 6.0


@dataclass
class Server:
    job: Job
    names: list[str]
    server_data: Labels | Constraint | None
    folder: Path
    address: Address
    bundle: Bundle | None = None
    metrics: Address | None = None
    local_files: str | None = None
    """Set where one user holds all files, to a digest of them. A checkpoint that does not fit is then passed over."""
    on_listening: Callable[[Address], None] = lambda address: None
    on_status: Callable[[dict[str, Any]], None] = lambda status: None

    def serve(self) -> Outputs | None:
        """None if the folder holds this very run, already converged."""
        return run_async(self.serve_async())

    async def serve_async(self) -> Outputs | None:
        with own_folder(self.folder), catch_signals() as self._signals:
            return await self._serve()

    def _resume(self) -> Coordinator:
        fresh = Coordinator(self.job, self.names, self.server_data)
        identity = fresh.identity = fresh.identity + (self.local_files or "")
        stored = checkpoint.load(self.folder)
        if stored is None or not stored[0].fingerprints:
            return fresh
        snapshot, ending = stored
        is_same = snapshot.identity == identity and len(snapshot.counts.agents) == len(snapshot.fingerprints) == len(
            self.names
        )
        if self.local_files and (not is_same or (ending and not ending.resumable)):
            return fresh
        if not is_same:
            raise InputError(f"{self.folder} holds the checkpoint of a different job; use another --out, or remove it")
        has_outputs = all((self.folder / name).exists() for name in ("model.json", "result.json"))
        run = Coordinator(self.job, self.names, self.server_data, snapshot)
        run.identity, run.is_over = identity, ending == CERTIFIED and has_outputs
        if not run.is_over:
            log.info("resuming from the checkpoint at round %d", snapshot.counts.total.rounds)
        return run

    async def _serve(self) -> Outputs | None:
        run = self._resume()
        server = grpc.aio.server(options=server_options())
        hub, address = self._listen(server, run)
        checks = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checks, server)
        await checks.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        await server.start()
        try:
            with self._metrics(hub):
                self.on_listening(address)
                outputs = await (self._confirm(hub) if run.is_over else self._run(hub))
            await checks.enter_graceful_shutdown()
            await self._see_off(hub)
            return outputs
        except InputError as error:
            # Once training has begun the run can be resumed, so the agents stay.
            if run.is_over or not run.snapshot().fingerprints:
                hub.dismiss("refused", str(error))
                await self._see_off(hub)
            raise
        finally:
            hub.hang_up()
            await server.stop(0.2)
            await asyncio.sleep(_TICK_SECONDS)  # gRPC prints a traceback for a handler that is still ending

    def _listen(self, server: grpc.aio.Server, run: Coordinator) -> tuple[Hub, Address]:
        admission = None
        try:
            if self.bundle:
                from starfed_server.admission import NameCheck  # cryptography is slow to import

                admission, pair = NameCheck(self.bundle), (self.bundle.key, self.bundle.certificate)
                credentials = grpc.ssl_server_credentials([pair], admission.trusted, require_client_auth=True)
                port = server.add_secure_port(str(self.address), credentials)
            else:
                port = server.add_insecure_port(str(self.address))
        except RuntimeError:
            cause = "the port is already in use, or the address is not this machine's"
            raise InputError(f"cannot listen on {self.address}: {cause}") from None
        hub = Hub(run, admission)
        server.add_generic_rpc_handlers([hub.handler()])
        return hub, Address(self.address.host, port)

    def _metrics(self, hub: Hub) -> contextlib.AbstractContextManager[None]:
        self._status = hub.status()
        if self.metrics is None:
            return contextlib.nullcontext()
        from starfed_server.monitoring import serve_metrics

        return serve_metrics(self.metrics, self.bundle, lambda: self._status)

    async def _confirm(self, hub: Hub) -> None:
        """The agents of a finished run may be gone, but those that come must hold the data that it was fitted to."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(hub.ended.wait(), _FAREWELL_SECONDS)
        if hub.error:
            raise hub.error
        hub.dismiss(CERTIFIED.status, CERTIFIED.reason)

    async def _run(self, hub: Hub) -> Outputs:
        saved = shown = time.monotonic()
        while not hub.ended.is_set():
            await asyncio.sleep(_TICK_SECONDS)
            if self._signals:
                reason = f"stopped by {self._signals[0]}; the same command resumes"
                hub.scheduler.stop(Ending("incomplete", reason, resumable=True))
            hub.step()
            if (now := time.monotonic()) > shown + _STATUS_SECONDS:
                shown, self._status = now, hub.status()
                self.on_status(self._status)
            if now > saved + CHECKPOINT_SECONDS and not hub.ended.is_set():
                saved = now
                self._save(hub.run)
        ending = hub.scheduler.ending
        if hub.error or ending is None:
            raise hub.error or AssertionError
        self._save(hub.run)  # so that a failure to write the outputs loses nothing
        outputs = Outputs.of(hub.run, ending)
        outputs.write(self.folder)
        self._save(hub.run, ending)
        if not ending.resumable:
            hub.dismiss(ending.status, ending.reason)
        return outputs

    def _save(self, run: Coordinator, ending: Ending | None = None) -> None:
        if (snapshot := run.snapshot()).fingerprints:
            checkpoint.save(self.folder, snapshot, ending)

    async def _see_off(self, hub: Hub) -> None:
        """Give agents that are between two attempts to connect the time to hear that the run is over."""
        deadline = time.monotonic() + (0 if self.local_files else _FAREWELL_SECONDS)
        while hub.is_dismissed and hub.untold and time.monotonic() < deadline and not self._signals:
            await asyncio.sleep(_TICK_SECONDS)
