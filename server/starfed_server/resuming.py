"""Where a hub takes a job up again: at the end of its journal, or else at its checkpoint, or else at its beginning."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

from starfed_core.analyses.base import RunState
from starfed_core.base.errors import InputError
from starfed_core.base.version import VERSION
from starfed_core.study.study import JobRun
from starfed_proto.storage import Damaged
from starfed_server import checkpoint
from starfed_server.execution_at_hub import ExecutionAtHub
from starfed_server.hosting import resume
from starfed_server.journal import Journal
from starfed_server.outputs import stored_files

log = logging.getLogger("starfed")


def take_up(id: str, new_run: Callable[[], JobRun], folder: Path) -> ExecutionAtHub:
    if journal := Journal.stored(folder):
        if execution := _replayed(id, new_run(), folder, journal):
            log.info("job %s goes on at round %d of its journal", id, execution.run.counts.total.rounds)
            return execution
        log.warning("job %s cannot go on from its journal, so some visits are repeated", id)
    state = _stored(run := new_run(), folder)
    resumed_from = _as_stored(state, folder)
    resume(id, run, state)
    execution = ExecutionAtHub(id, run, folder)
    if not run.job.privacy.secure_sums:  # nothing of those is ever stored
        execution.keep_journal(resumed_from)
    return execution


def _replayed(id: str, run: JobRun, folder: Path, journal: Journal) -> ExecutionAtHub | None:
    if ((beginning := journal.beginning).version, beginning.identity) != (VERSION, run.identity):
        return None
    try:
        state = (
            checkpoint.decode(beginning.checkpoint.encode(), folder / "journal")[0] if beginning.checkpoint else None
        )
    except Damaged, InputError:
        return None
    resume(id, run, state)
    return execution if (execution := ExecutionAtHub(id, run, folder)).replay(journal) else None


def _stored(run: JobRun, folder: Path) -> RunState | None:
    with contextlib.suppress(InputError):  # a damaged checkpoint costs only rounds
        if (stored := checkpoint.load(folder)) and checkpoint.belongs_to(stored[0], run):
            return stored[0]
    return None


def _as_stored(state: RunState | None, folder: Path) -> bytes:
    if state is None:
        return b""
    ended = [name for name, each in state.analyses.items() if each.outputs]
    return checkpoint.encode(
        state, None, {name: checkpoint.digest_of_files(stored_files(folder / name)) for name in ended}
    )
