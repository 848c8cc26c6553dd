"""Running single tests, already collected, in forked processes. Times are the processor's, so load matters little."""

import hashlib
import multiprocessing
import resource
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import pytest

Result = Literal["passed", "failed", "timed out"]

_MOST_BYTES = 8 * 2**30


class _OutOfTime(BaseException):
    """Not an `Exception`, which Hypothesis or the code under test might catch and go on."""


class Suite:
    def __init__(self, session: pytest.Session) -> None:
        self._session = session
        session.config.option.tbstyle = "no"  # a traceback takes longer to format than most tests to run
        # With its file's digest in its name, an edited test is a new one to the journal.
        self._items = {
            f"{item.nodeid} {hashlib.sha256(item.path.read_bytes()).hexdigest()[:8]}": item for item in session.items
        }
        self.tests = self._items.keys()

    def run(self, test: str, limit: float) -> tuple[Result, float]:
        """The result, and the seconds that it took."""
        is_out_of_time = False

        def interrupt(*_: object) -> None:
            nonlocal is_out_of_time
            is_out_of_time = True
            raise _OutOfTime

        failures, start = self._session.testsfailed, time.process_time()
        signal.signal(signal.SIGPROF, interrupt)
        signal.setitimer(signal.ITIMER_PROF, limit, limit)
        try:
            self._session.config.hook.pytest_runtest_protocol(item=self._items[test], nextitem=None)
        except _OutOfTime:  # the interruption fell outside the test's own code
            self._session.testsfailed += 1
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        seconds = time.process_time() - start
        if self._session.testsfailed == failures:
            return "passed", seconds
        return "timed out" if is_out_of_time else "failed", seconds


def forked[Yielded](work: Callable[[], Iterable[Yielded]]) -> Iterator[Yielded]:
    """What `work` yields in a copy of this process."""
    from starfed import forking  # only now is it imported from the copy of the tree

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def send_all() -> None:
        # A new interpreter would run the unchanged code. The parent has only imported Polars, so forking is safe.
        forking.is_unsafe = False
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
        for each in work():
            sender.send(each)

    child = context.Process(target=send_all)
    child.start()
    sender.close()
    try:
        while True:
            yield receiver.recv()
    except EOFError:
        child.join()
        if child.exitcode:
            raise ChildProcessError(f"a forked process ended with status {child.exitcode}") from None
    finally:
        child.kill()
        child.join()
        receiver.close()
