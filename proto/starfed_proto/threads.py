"""Long work beside the event loop, which must go on answering."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_PARTING_SECONDS = 2.0


async def in_thread[Result](
    work: Callable[..., Result], *arguments: Any, on_cancel: Callable[[], None] | None = None
) -> Result:
    """Unlike `asyncio.to_thread`, it has no pool to fill, and work that hangs does not keep the process from ending.
    A caller that is cancelled gives the work a moment to end, since it may be writing to the caller's folder."""
    outcome: Future[Result] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return await asyncio.wrap_future(outcome)
    except asyncio.CancelledError:
        if on_cancel:
            on_cancel()
        with contextlib.suppress(Exception):
            await asyncio.wait_for(asyncio.wrap_future(outcome), _PARTING_SECONDS)
        raise
