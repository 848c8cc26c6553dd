"""Keeps the peers apart: from Starfed's libraries, from each other's, and from every network but loopback."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

_NEWEST_PYTHON = {"flower": "python3.15", "flare": "python3.14"}  # FLARE refuses to start on 3.15


def environment(peer: str, parent: Path) -> Path:
    """The peer's virtual environment, which is installed unless it already holds these requirements."""
    folder, requirements = parent / peer, Path(__file__).with_name(peer) / "requirements.txt"
    stamp = folder / "installed.txt"
    if not stamp.exists() or stamp.read_text() != requirements.read_text():
        print(f"Installing {peer} in {folder}", file=sys.stderr)
        python = shutil.which(_NEWEST_PYTHON[peer]) or sys.executable
        subprocess.run([python, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "python", "-m", "pip", "install", "-q", "-r", requirements], check=True)
        shutil.copy(requirements, stamp)
    return folder


def enter_namespaces() -> None:
    """Run this command again with no network but a loopback of its own, and with no process outliving it."""
    if os.getpid() == 1 and [name for _, name in socket.if_nameindex()] == ["lo"]:
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return
    if not (shutil.which("unshare") and shutil.which("ip")):
        sys.exit("This benchmark needs Linux, with `unshare` from util-linux and `ip` from iproute2.")
    spaces = ["--user", "--map-root-user", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
    os.execvp("unshare", ["unshare", *spaces, sys.executable, *sys.orig_argv[1:]])
