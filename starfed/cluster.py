"""`starfed run`: a server in this process and an agent process for each site, none of which outlives it."""

import contextlib
import hashlib
import json
import logging
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from starfed.early_agents import MOST_PROCESSES, Forked
from starfed_agent.offline.local_job import LocalJob
from starfed_core.base.errors import InputError
from starfed_core.results.outputs import Outputs
from starfed_proto.endpoint import Address
from starfed_server.driver import Server

log = logging.getLogger("starfed")

_RESTARTS = 3
Process = subprocess.Popen[bytes] | Forked


class _Children:
    def __init__(self, local: LocalJob, ignored_share: float, forked: Sequence[Forked]) -> None:
        self._local, self._ignored_share = local, ignored_share
        self._waiting = list(forked)
        self._processes: dict[str, Process] = {}
        self._restarts: Counter[str] = Counter()

    def start(self, name: str, address: Address) -> None:
        """The child gets its orders through a pipe, and ends itself when that closes, however the parent died."""
        self._address = address
        job = self._local.job.written()
        orders = {"name": name, "server": str(address), "job": job, "folder": str(self._local.folder)}
        told = json.dumps(orders | {"ignored_share": self._ignored_share})
        process = self._processes[name] = self._waiting.pop(0) if self._waiting else _new_interpreter()
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # it died while it waited, and `revive` will see that
            process.stdin.write(told.encode() + b"\n")
            process.stdin.flush()

    def revive(self) -> None:
        for name, process in list(self._processes.items()):
            if process.poll() is None:
                continue
            self._restarts[name] += 1
            if self._restarts[name] > _RESTARTS:
                raise InputError(f"the process of agent {name!r} keeps dying (exit status {process.returncode})")
            log.warning("the process of agent %r died with status %d; starting it again", name, process.returncode)
            _reap(process)
            self.start(name, self._address)

    def stop(self) -> None:
        for process in (every := [*self._processes.values(), *self._waiting]):
            process.kill()
        for process in every:
            _reap(process)


def _new_interpreter() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "starfed.child"],
        stdin=subprocess.PIPE,
        env={"OMP_NUM_THREADS": "1", "GRPC_VERBOSITY": "NONE"} | dict(os.environ),
        start_new_session=True,  # Ctrl-C is the parent's to handle
    )


def _reap(process: Process) -> None:
    process.wait()
    if process.stdin:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()


def run_cluster(
    local: LocalJob,
    folder: Path,
    on_status: Callable[[dict[str, Any]], None] = lambda status: None,
    ignored_share: float = 0.0,
    forked: Sequence[Forked] = (),
) -> Outputs:
    """The agents leave `ignored_share` of the requests unanswered, at random."""
    data = local.job.data
    if data.file:
        names, paths = list(local.shards()[1]), [local.path(data.file)]
    else:
        names, paths = list(files := local.files()), [path for pair in files.values() for path in pair if path]
    if len(names) > MOST_PROCESSES:
        raise InputError(f"{len(names):,} agents; `run` starts at most {MOST_PROCESSES} processes, so use `simulate`")
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    children = _Children(local, ignored_share, forked)

    def launch(address: Address) -> None:
        for name in names:
            children.start(name, address)

    def watch(status: dict[str, Any]) -> None:
        children.revive()
        on_status(status)

    server = Server(folder, names, Address("127.0.0.1", 0), job=local.job, server_data=local.server_data())
    server.on_listening, server.on_status = launch, watch
    server.local_files = hashlib.sha256(repr((stamps, data.split_order)).encode()).hexdigest()
    try:
        outputs = server.serve()
    finally:
        children.stop()
    assert outputs is not None
    return outputs
