"""A hub and its sites as real processes, over mutual TLS on loopback."""

import contextlib
import shutil
import socket
import subprocess
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

import starfed


class Consortium:
    def __init__(self, folder: Path, frames: Mapping[str, pd.DataFrame], by_files: Collection[str] = ()) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        self.folder, self.processes = folder, dict[str, subprocess.Popen[bytes]]()
        self._commands = {"hub": ["hub", "hub", "--listen", self.address, "--tls", "certs/server"]}
        holders = ["--host", "127.0.0.1", "--analyst", "ana"]
        for name, frame in frames.items():
            frame.to_csv(folder / f"{name}.csv", index=False)
            keys = {"name": name, "tls": f"certs/{name}", "data": f"{name}.csv", "approve": "rules"}
            self._commands["hub"] += ["--site", name]
            holders += ["--agent", name]
            if name in by_files:
                keys["exchange"] = f"{name}-at-site"
                (folder / keys["exchange"]).mkdir()
                self._commands["hub"] += ["--exchange", f"{name}={name}-at-hub"]
            else:
                keys["server"], self._commands[name] = self.address, ["site", f"{name}.toml"]
            (folder / f"{name}.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))
        self.command("certs", "certs", *holders).wait()

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()

    def command(self, *words: str) -> subprocess.Popen[bytes]:
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen([sys.executable, "-m", "starfed", *words], cwd=self.folder, stdout=log, stderr=log)

    def kill(self, name: str) -> None:
        if old := self.processes.pop(name, None):
            assert old.poll() is None, f"{name} ended by itself"
            old.kill()
            old.wait()

    def restart(self, name: str) -> None:
        self.kill(name)
        self.processes[name] = self.command(*self._commands[name])

    @contextlib.contextmanager
    def running(self) -> Iterator[starfed.Hub]:
        try:
            for name in self._commands:
                self.restart(name)
            with self.analyst() as hub:
                yield hub
        finally:
            for process in self.processes.values():
                process.kill()
                process.wait()

    def analyst(self) -> starfed.Hub:
        return starfed.Hub(self.address, tls=self.folder / "certs" / "ana")


class Carrier:
    """A person who takes a site's files there and back."""

    def __init__(self, consortium: Consortium, name: str) -> None:
        self._consortium, self._name, self._carried = consortium, name, set[str]()
        self.at_hub, self.at_site = (consortium.folder / f"{name}-at-{end}" for end in ("hub", "site"))

    def fetch(self, again: bool = False) -> Path | None:
        """The hub's file, if there is a new one."""
        for path in self.at_hub.glob("to-*"):
            if again or path.name not in self._carried:
                self._carried.add(path.name)
                with contextlib.suppress(FileNotFoundError):
                    return Path(shutil.copy(path, self.at_site))
        return None

    def answer(self) -> subprocess.Popen[bytes]:
        return self._consortium.command("answer", f"{self._name}.toml")

    def bring_back(self) -> list[Path]:
        return [Path(shutil.copy(path, self.at_hub)) for path in self.at_site.glob("from-*")]
