"""Calls from a forked process. The threads of Polars and gRPC do not survive a fork, and the child would wait for them
for ever, so such a call is handed to a new interpreter. Jobs and results are JSON already."""

import json
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from typing import Any

from starfed_core.base.errors import InputError

_WITH_THREADS = ("polars", "grpc")


def _has_threads() -> bool:
    return any(name in sys.modules for name in _WITH_THREADS)


def _after_fork() -> None:
    global is_unsafe
    is_unsafe = _has_threads()


is_unsafe = (
    bool(multiprocessing.parent_process()) and multiprocessing.get_start_method(True) == "fork" and _has_threads()
)
"""The first value is for a worker that imports Starfed only after it was forked."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def in_new_process(function: str, job: str | PathLike[str] | Mapping[str, Any], out: str | PathLike[str] | None) -> Any:
    """`function` is one of the API's, and the answer is what it returns, as tables."""
    try:
        orders = json.dumps(
            [function, job if isinstance(job, Mapping) else os.fspath(job), out and os.fspath(out)], default=dict
        )
    except TypeError, ValueError:
        raise InputError("the job: it holds something that is no text, number, list or table") from None
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", "-m", __name__]
    done = subprocess.run(command, input=orders, stdout=subprocess.PIPE, text=True, env=os.environ | paths, check=False)
    if done.returncode:
        raise RuntimeError(f"the process that ran the job ended with status {done.returncode}")
    if "error" in (answer := json.loads(done.stdout)):
        raise InputError(*answer["error"])
    return answer["result"]


def _main() -> None:
    from starfed import api, predicting

    function, job, out = json.load(sys.stdin)
    answer: dict[str, Any]
    try:
        if function == "predict":
            answer = {"result": predicting.predict_as_ordered(job, out)}
        else:
            found = api.describe(job) if function == "describe" else asdict(getattr(api, function)(job, out))
            answer = {"result": found}
    except InputError as error:
        answer = {"error": [str(error), error.private]}
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    _main()
