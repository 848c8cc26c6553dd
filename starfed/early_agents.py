"""Agents of `starfed run` that are forked from the command once it has loaded its libraries, which takes longer than
many fits. Only a process with one thread can safely be forked, so this comes before Polars and gRPC start theirs."""

import contextlib
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NoReturn

from starfed.loading import loading
from starfed_core.base.errors import InputError

if TYPE_CHECKING:
    from starfed_agent.offline.local_job import LocalJob

MOST_PROCESSES = 256


class Forked:
    """A process that waits for its orders. It has what `run` uses of a `Popen`."""

    def __init__(self, earlier: Sequence[Forked]) -> None:
        from_parent, to_child = os.pipe()
        self.returncode: int | None = None
        self._pid = os.fork()
        if not self._pid:
            for end in (to_child, *(each.stdin.fileno() for each in earlier)):
                os.close(end)  # or the parent's death would go unseen
            _be_agent(from_parent)
        os.close(from_parent)
        self.stdin: BinaryIO = os.fdopen(to_child, "wb")

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int | None:
        return self._reap(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self._pid, signal.SIGKILL)

    def _reap(self, options: int) -> int | None:
        try:
            if self.returncode is None and (found := os.waitpid(self._pid, options))[0]:
                self.returncode = os.waitstatus_to_exitcode(found[1])
        except ChildProcessError:  # whoever started the command had it ignore SIGCHLD
            self.returncode = 0
        return self.returncode


def _be_agent(orders: int) -> NoReturn:
    status = 1
    try:
        os.setsid()  # Ctrl-C is the parent's to handle
        import polars  # noqa: F401 (while the server starts)

        from starfed import child

        child.main(orders)
        status = 0
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else 1
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def load_and_fork(job: Path) -> tuple[LocalJob, list[Forked]]:
    """With no agents where it cannot be done; they are then started as new interpreters."""
    with loading():
        import starfed.child  # noqa: F401
        from starfed_agent.offline.local_job import LocalJob
    local, forked = LocalJob.load(job), list[Forked]()
    with contextlib.suppress(OSError, InputError):  # these come again, where they are explained
        if sys.platform == "linux" and _has_one_thread() and (count := _agents_of(local)) <= MOST_PROCESSES:
            for _ in range(count):
                forked.append(Forked(forked))
    return local, forked


def _has_one_thread() -> bool:
    return len(list(Path("/proc/self/task").iterdir())) == 1


def _agents_of(local: LocalJob) -> int:
    """As far as can be told without reading any data."""
    data = local.job.data
    return len(local.job.network.agents) or (data.split or 0 if data.file else len(data.files_by_agent()))
