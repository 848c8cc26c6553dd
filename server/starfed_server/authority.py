"""A certificate authority for one consortium, kept in a folder."""

import contextlib
import datetime
import ipaddress
import os
import re
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from starfed_core.base.errors import InputError
from starfed_proto.endpoint import plain_pem
from starfed_proto.identity import ANALYST_UNIT, SERVER_NAME, common_name, is_analyst, load_certificates
from starfed_proto.storage import make_folder, make_key_folder, write_atomically

PEM = serialization.Encoding.PEM
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.", re.IGNORECASE)
"""Names that Windows cannot give a folder."""
_AUTHORITY_DAYS = 3650


def check_agent_name(name: str) -> str:
    if os.name == "nt" and _DEVICE.fullmatch(name):
        raise InputError(f"{name!r} cannot name a folder on Windows; choose another name")
    if not re.fullmatch(r"\w[\w.@+-]*", name) or len(name.encode()) > 64 or name.lower() in ("server", "authority"):
        raise InputError(
            f"{name!r} cannot name a certificate: use up to 64 letters, digits and . _ - @ +, "
            'and neither "server" nor "authority"'
        )
    return name


def _subject(name: str, for_analyst: bool = False) -> x509.Name:
    unit = [x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, ANALYST_UNIT)] * for_analyst
    return x509.Name([*unit, x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _own_key(folder: Path) -> ec.EllipticCurvePrivateKey:
    """The folder's key, made if it has none. A key is never overwritten."""
    path = folder / "key.pem"
    if not path.exists():
        make_key_folder(folder)
        private = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        write_atomically(path, ec.generate_private_key(ec.SECP256R1()).private_bytes(PEM, *private), mode=0o600)
    try:
        key = serialization.load_pem_private_key(_read(path), None)
    except ValueError, TypeError:
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{path} is not a key that `starfed certs` made")
    return key


def _read(path: Path) -> bytes:
    try:
        return plain_pem(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _draft(name: x509.Name, key: CertificatePublicKeyTypes, days: float) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    end = now + datetime.timedelta(days=days)
    start = min(now, end) - datetime.timedelta(hours=1)  # clocks differ
    builder = x509.CertificateBuilder(None, name, key, x509.random_serial_number(), start, end)
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)


def write_request(folder: Path, name: str) -> Path:
    """At a site: a key that stays there, and a signing request to send."""
    key = _own_key(folder / check_agent_name(name))
    request = x509.CertificateSigningRequestBuilder(_subject(name)).sign(key, hashes.SHA256())
    write_atomically(folder / name / "request.pem", request.public_bytes(PEM))
    return folder / name / "request.pem"


class Authority:
    def __init__(self, folder: Path, days: float = 825) -> None:
        self._folder, self._days, path = folder, days, folder / "authority" / "cert.pem"
        if not (path.parent / "key.pem").exists() and (path.exists() or (folder / "server" / "cert.pem").exists()):
            raise InputError(f"the authority's key, {path.parent / 'key.pem'}, is missing; put it back to issue more")
        self._key = _own_key(path.parent)
        if not path.exists():
            name = _subject(f"Starfed authority {x509.random_serial_number() % 16**8:08x}")
            signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
            builder = _draft(name, self._key.public_key(), _AUTHORITY_DAYS).issuer_name(name)
            builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            certificate = builder.add_extension(signs_certificates, critical=True).sign(self._key, hashes.SHA256())
            write_atomically(path, certificate.public_bytes(PEM))
        self._certificate = load_certificates(_read(path), path)[0]

    def issue_server(self, hosts: list[str]) -> Path:
        """It also serves as a client's, so that `starfed status` works on the server's own machine."""
        folder, names = self._folder / "server", [_host_name(host) for host in hosts]
        self._issue(folder, _subject(SERVER_NAME), _own_key(folder).public_key(), names)
        return folder

    def issue_agent(self, name: str, for_analyst: bool = False) -> Path:
        folder = self._folder_of(name, for_analyst)
        self._issue(folder, _subject(name, for_analyst), _own_key(folder).public_key())
        return folder if for_analyst else self._shown_to_server(folder)

    def _shown_to_server(self, folder: Path) -> Path:
        """With a site's certificate at hand, a hub that exchanges files with it needs no trip to ask for that."""
        with contextlib.suppress(InputError):  # the server's bundle may be kept elsewhere
            write_atomically(self._folder / "server" / f"site-{folder.name}.pem", _read(folder / "cert.pem"))
        return folder

    def _folder_of(self, name: str, for_analyst: bool) -> Path:
        """A bundle keeps its holder and role: where letter case does not count, `North` would take `north`'s key."""
        folder = self._folder / check_agent_name(name)
        try:
            old = x509.load_pem_x509_certificate(plain_pem((folder / "cert.pem").read_bytes()))
        except OSError, ValueError:
            return folder
        if is_analyst(old) != for_analyst or common_name(old.subject) != name:
            role = "analyst" if is_analyst(old) else "site"
            raise InputError(f"{folder} belongs to the {role} {common_name(old.subject)!r}; use another name")
        return folder

    def sign(self, name: str, path: Path, for_analyst: bool = False) -> Path:
        try:
            request = x509.load_pem_x509_csr(_read(path))
        except ValueError:
            raise InputError(f"{path} holds no PEM signing request") from None
        if not request.is_signature_valid or common_name(request.subject) != name:
            raise InputError(f"{path} is not a valid request for {name!r}; it names {common_name(request.subject)!r}")
        self._issue(self._folder_of(name, for_analyst), _subject(name, for_analyst), request.public_key())
        return self._folder / name if for_analyst else self._shown_to_server(self._folder / name)

    def trust(self, name: str, path: Path) -> Path:
        """Let a site's own authority vouch for that site."""
        chain = b"".join(certificate.public_bytes(PEM) for certificate in load_certificates(_read(path), path))
        target = self._folder / "server" / "authorities" / f"{check_agent_name(name)}.pem"
        make_folder(target.parent)
        write_atomically(target, chain)
        return target

    def _issue(
        self, folder: Path, name: x509.Name, key: CertificatePublicKeyTypes, hosts: list[x509.GeneralName] | None = None
    ) -> None:
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH] + [ExtendedKeyUsageOID.SERVER_AUTH] * bool(hosts)
        builder = _draft(name, key, self._days).issuer_name(self._certificate.subject)
        builder = builder.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = builder.add_extension(issuer, critical=False)
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        make_folder(folder)
        write_atomically(folder / "cert.pem", builder.sign(self._key, hashes.SHA256()).public_bytes(PEM))
        write_atomically(folder / "ca.pem", self._certificate.public_bytes(PEM))


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9_*][A-Za-z0-9_.-]*", host):
            raise InputError(f"--host takes a host name or an IP address, without a port, not {host!r}") from None
        return x509.DNSName(host)
