"""Where a server is, and the TLS files that one end holds."""

import codecs
import contextlib
import ipaddress
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from starfed_core.base.errors import InputError


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str) -> Address:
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


_FILES = ("ca.pem", "cert.pem", "key.pem")


def plain_pem(content: bytes) -> bytes:
    """Without the byte-order marks, or the UTF-16, that Windows tools write and gRPC cannot read."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.replace(codecs.BOM_UTF8, b"")


@dataclass(frozen=True)
class Bundle:
    """A folder with ca.pem (whom to trust), cert.pem and key.pem."""

    folder: Path
    trusted: bytes
    certificate: bytes
    key: bytes

    @classmethod
    def read(cls, folder: Path) -> Bundle:
        try:
            return cls(folder, *(plain_pem((folder / name).read_bytes()) for name in _FILES))
        except OSError as error:
            raise InputError(f"--tls: {error.filename}: {error.strerror}; `starfed certs` makes such folders") from None

    @contextlib.contextmanager
    def as_files(self) -> Iterator[Path]:
        """A folder for Python's ssl module, which loads keys only from files."""
        contents = dict(zip(_FILES, (self.trusted, self.certificate, self.key), strict=True))
        try:
            is_plain = all((self.folder / name).read_bytes() == content for name, content in contents.items())
        except OSError:
            is_plain = False
        if is_plain:
            yield self.folder
            return
        with tempfile.TemporaryDirectory() as private:
            for name, content in contents.items():
                Path(private, name).write_bytes(content)
            yield Path(private)
