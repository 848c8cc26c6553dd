"""Who a certificate says its holder is, and why a TLS connection fails."""

import datetime
import socket
import ssl

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from starfed_core.base.errors import InputError
from starfed_proto.endpoint import Address, Bundle

_EXPIRED, _NOT_YET_VALID, _WRONG_HOST = 10, 9, (62, 64)  # OpenSSL's verification codes


def load_certificates(pem: bytes, source: object) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise InputError(f"{source} holds no PEM certificate") from None


def common_name(subject: x509.Name) -> str:
    names = subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if len(names) == 1 else ""


def holder(bundle: Bundle) -> str:
    return common_name(load_certificates(bundle.certificate, bundle.folder / "cert.pem")[0].subject)


def is_issued_by(certificate: x509.Certificate, authorities: list[x509.Certificate]) -> bool:
    for authority in authorities:
        try:
            certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature):
            continue
        return True
    return False


def check_bundle(bundle: Bundle) -> Bundle:
    path = bundle.folder / "cert.pem"
    certificate, now = load_certificates(bundle.certificate, path)[0], datetime.datetime.now(datetime.UTC)
    if now > certificate.not_valid_after_utc:
        raise InputError(f"the certificate {path} expired on {certificate.not_valid_after_utc:%Y-%m-%d}; get a new one")
    if now < certificate.not_valid_before_utc:
        raise InputError(f"the certificate {path} is not valid yet; check this machine's clock")
    if all(now > each.not_valid_after_utc for each in load_certificates(bundle.trusted, bundle.folder / "ca.pem")):
        raise InputError(f"the authority's certificate {bundle.folder / 'ca.pem'} has expired")
    try:
        key = serialization.load_pem_private_key(bundle.key, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{bundle.folder / 'key.pem'} is not an unencrypted PEM key") from None
    if key.public_key() != certificate.public_key():
        raise InputError(f"the key in {bundle.folder} does not belong to its certificate")
    return bundle


def diagnose(address: Address, bundle: Bundle | None) -> str | None:
    """Why the server turns this client away, or None if it is merely down. gRPC reports both as UNAVAILABLE,
    so this repeats the handshake with a library that says more."""
    try:
        connection = socket.create_connection((address.host, address.port), timeout=3)
    except OSError:
        return None
    with connection:
        return _try_tls(connection, address, bundle) if bundle else _try_plain(connection)


def _try_plain(connection: socket.socket) -> str | None:
    """Only to learn whether the server speaks TLS; nothing is sent over it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    try:
        context.wrap_socket(connection).close()
    except OSError:
        return None
    return "the server takes TLS only; give --tls DIR with this site's certificate"


def _try_tls(connection: socket.socket, address: Address, bundle: Bundle) -> str | None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(bundle.folder / "ca.pem")
    context.load_cert_chain(bundle.folder / "cert.pem", bundle.folder / "key.pem")
    context.set_alpn_protocols(["h2"])
    try:
        secured = context.wrap_socket(connection, server_hostname=address.host)
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in (_EXPIRED, _NOT_YET_VALID):
            return f"the server's certificate has expired or is not valid yet ({error.verify_message})"
        if error.verify_code in _WRONG_HOST:
            return f"the server's certificate is not for the host name {address.host!r}"
        return f"the server's certificate is from a foreign authority, not the one in {bundle.folder / 'ca.pem'}"
    except ssl.SSLError as error:
        return "the server does not speak TLS" if error.reason == "WRONG_VERSION_NUMBER" else None
    except OSError:
        return None
    with secured:
        try:
            accepted = bool(secured.recv(1))  # a gRPC server opens with its settings
        except TimeoutError:
            return None
        except OSError:
            accepted = False
    return None if accepted else "the server rejects this certificate: it has expired, or is from a foreign authority"
