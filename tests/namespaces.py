"""Test hosts: network namespaces on a bridge that is itself in one, so nothing touches the machine's own network."""

import contextlib
import os
import secrets
import shutil
import subprocess

import pytest


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options)


class Hosts:
    def __init__(self, folder):
        self._tag, self._folder, self.addresses = f"starfed{secrets.token_hex(3)}", folder, {}
        self.made = []

    def _make(self, name):
        run("ip", "netns", "add", space := f"{self._tag}-{name}")
        self.made.append(space)
        return space

    def build(self, names):
        switch = self._make("switch")
        run("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for number, name in enumerate(names, 1):
            space, self.addresses[name] = self._make(name), f"10.77.0.{number}"
            run("ip", "-n", switch, "link", "add", f"p{number}", "type", "veth", "peer", "name", "eth0", "netns", space)
            run("ip", "-n", switch, "link", "set", f"p{number}", "master", "bridge0", "up")
            run("ip", "-n", space, "address", "add", f"{self.addresses[name]}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                run("ip", "-n", space, "link", "set", device, "up")
        lines = "".join(f"{address} {name}\n" for name, address in self.addresses.items())
        (self._folder / "hosts").write_text("127.0.0.1 localhost\n" + lines)

    def inside(self, name):
        """A command prefix. `ip netns exec` gives each command a mount namespace of its own."""
        with_names = ["sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', self._folder / "hosts"]
        return ["ip", "netns", "exec", f"{self._tag}-{name}", *with_names]

    def drop(self, name, percent):
        """Lose this share of the packets that reach the host."""
        chain = f"type filter hook input priority 0; numgen random mod 100 <= {percent - 1} counter drop;"
        run(*self.inside(name), "nft", "-f", "-", input=f"flush ruleset\ntable inet t {{ chain c {{ {chain} }}; }}\n")

    def dropped(self, name):
        return int(run(*self.inside(name), "nft", "list", "ruleset").stdout.split("packets ")[1].split()[0])


@contextlib.contextmanager
def hosts(folder, names):
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    network = Hosts(folder)
    try:
        try:
            network.build(names)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces here: {error.stderr}")
        yield network
    finally:
        for space in network.made:
            run("ip", "netns", "delete", space)
