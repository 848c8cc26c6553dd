"""Past releases, installed from this repository's history, and a quick way to run any version's commands."""

import io
import json
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import venv
from pathlib import Path

import pytest
from filelock import FileLock

from forks import forked
from processes import free_address
from support import ROOT, Finished, write_job

RELEASES = ["2cc8497", "77721bc"]
"""Every released commit. The tests in tests/compatibility run against each."""

_COMMAND_LOOP = Path(__file__).with_name("command_loop.py")


def install(commit, folder):
    """Into an environment of its own, which borrows only the dependencies from this one. Test workers share it."""
    python = folder / "env" / "bin" / "python"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "installed").exists():
            _build(commit, folder, python)
            (folder / "installed").touch()
    return Version(python, folder / "source", commit)


def _build(commit, folder, python):
    try:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
    except OSError, subprocess.CalledProcessError:
        pytest.skip(f"release {commit} cannot be installed: this is not a git clone with the full history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "source", filter="data")
    venv.create(folder / "env", symlinks=True)
    quietly = {"capture_output": True, "check": True}
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=folder / "source", **quietly)
    wheels = (folder / "source" / "dist").glob("*.whl")
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", *wheels], **quietly)
    packages = next((folder / "env").glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert Path(Version(python).python("import starfed; print(starfed.__file__)").strip()).is_relative_to(packages)


class Version:
    """One installed Starfed. Its processes take command after command, since the first is the slowest."""

    def __init__(self, python=sys.executable, source=ROOT, commit="today"):
        self._python, self.source, self.commit, self._idle, self._started = python, source, commit, [], []

    @property
    def command(self):
        """For a process that stays up."""
        return [self._python, "-I", "-m", "starfed"]

    def python(self, code):
        with tempfile.TemporaryFile("w+") as printed:
            assert forked([self._python, "-c", code], stdout=printed).wait() == 0
            printed.seek(0)
            return printed.read()

    def start(self, *arguments):
        """Returns a function that waits for the command's end."""
        if not self._idle:
            self._started.append(forked([self._python, _COMMAND_LOOP], subprocess.PIPE, subprocess.PIPE))
            self._idle.append(self._started[-1])
        process = self._idle.pop()
        process.stdin.write(json.dumps(list(map(str, arguments))).encode() + b"\n")
        process.stdin.flush()

        def wait():
            finished = Finished(*json.loads(process.stdout.readline()))
            self._idle.append(process)
            return finished

        wait.abandon = process.kill
        return wait

    def run(self, *arguments):
        return self.start(*arguments)()

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
            process.stdin.close()
            process.stdout.close()


def federate(folder, job, server, agents, *agent_flags, awaits_agents=True):
    """A server and agents, each of its own version, on the files NAME.csv or NAME.npz in the folder.

    Returns how the server ended, and how each agent did.
    """
    address, waits = free_address(), []
    path = write_job(folder, job | {"network": {"agents": list(agents), "patience": 60}})
    serving = server.start("server", path, "--listen", address, "--out", folder / "out")
    for name, version in agents.items():
        own = ["--name", name, "--data", next(folder.glob(f"{name}.*")), "--state", folder / f"state-{name}"]
        waits.append(version.start("agent", "--server", address, "--patience", 60, *own, *agent_flags))
    served = serving()
    if not awaits_agents:  # after an error in training they stay, for the run to be resumed
        for wait in waits:
            wait.abandon()
    return served, [wait() for wait in waits if awaits_agents]


def stored(folder, name):
    return json.loads((folder / name).read_text())
