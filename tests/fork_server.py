"""Loads one version of Starfed, and then forks a process for each order. `forks.py` is its client."""

import contextlib
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys

# The command line comes first, since it limits NumPy's threads. A release may lack some of the others.
_MODULES = [
    "starfed.cli",
    "starfed.api",
    "starfed.child",
    "starfed_agent.service.site",
    "starfed_proto.identity",
    "starfed_server.driver",
    "starfed_server.hub",
]


def load():
    gc.disable()
    sys.modules["polars"] = None  # its threads would not survive a fork
    for name in _MODULES:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    del sys.modules["polars"]
    gc.freeze()
    gc.enable()


def watch(pid, news):
    """The client is not the process's parent, so it is told the id, and later the exit status."""
    try:
        os.write(news, f"{pid}\n".encode())
        os.write(news, f"{os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])}\n".encode())
    finally:
        os._exit(0)


def reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve(line):
    """Returns in each forked process, with its order."""
    signal.signal(signal.SIGCHLD, reap)
    while True:
        message, descriptors, *_ = socket.recv_fds(line, 2**18, 4)
        if not message:
            sys.exit()
        if not os.fork():
            break
        for each in descriptors:
            os.close(each)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    *streams, news = descriptors
    line.close()
    if pid := os.fork():
        for each in streams:
            os.close(each)
        watch(pid, news)
    for number, each in enumerate(streams):
        os.dup2(each, number)
    for each in descriptors:
        os.close(each)
    return json.loads(message)


def run(arguments, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    match arguments[arguments[0] == "-I" :]:
        case ["-m", module, *rest]:
            sys.argv[1:] = rest
            sys.modules.pop(module, None)
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case ["-c", code, *rest]:
            sys.argv[1:] = rest
            exec(code, {"__name__": "__main__"})
        case [script, *rest]:
            sys.argv[1:] = rest
            runpy.run_path(script, run_name="__main__")


if __name__ == "__main__":
    load()
    run(**serve(socket.socket(fileno=int(sys.argv[1]))))
