"""Where a server is, and the TLS files that one end holds."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path

from starfed_core.base.errors import InputError


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str) -> "Address":
        host, _, port = text.rpartition(":")
        if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535 or "/" in host:
            raise InputError(f"{flag} takes HOST:PORT, such as 127.0.0.1:7461, not {text!r}")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


@dataclass(frozen=True)
class Bundle:
    """A folder with ca.pem (whom to trust), cert.pem and key.pem."""

    folder: Path
    trusted: bytes
    certificate: bytes
    key: bytes

    @classmethod
    def read(cls, folder: Path) -> "Bundle":
        try:
            return cls(folder, *((folder / name).read_bytes() for name in ("ca.pem", "cert.pem", "key.pem")))
        except OSError as error:
            raise InputError(f"--tls: {error.filename}: {error.strerror}; `starfed certs` makes such folders") from None
