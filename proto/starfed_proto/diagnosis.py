"""Why a server cannot be reached. gRPC reports every cause as UNAVAILABLE, so this goes the same way with
libraries that say more."""

import base64
import http.client
import re
import socket
import ssl
from dataclasses import dataclass

from starfed_proto.endpoint import Address, Bundle
from starfed_proto.proxies import Proxy

_EXPIRED, _NOT_YET_VALID, _WRONG_HOST = 10, 9, (62, 64)  # OpenSSL's verification codes
_SECONDS = 3
_PROXY_REFUSALS = {
    "403": "its rules forbid this host or port; ask whoever runs it to allow them",
    "407": "it wants a user name and password; set https_proxy to http://USER:PASSWORD@HOST:PORT",
}


@dataclass(frozen=True)
class Obstacle:
    cause: str
    is_lasting: bool = False
    """Waiting will not remove it."""


UNEXPLAINED = Obstacle("it takes the connection, but does not answer as a Starfed server")


def diagnose(address: Address, bundle: Bundle | None, proxy: Proxy | None) -> Obstacle:
    try:
        connection = _tunnel(address, proxy) if proxy else _connect(address)
    except (OSError, http.client.HTTPException, ValueError) as error:
        return Obstacle(_through_proxy(error, proxy) if proxy else _direct(error, address))
    with connection:
        refusal = _try_tls(connection, address, bundle) if bundle else _try_plain(connection)
    return Obstacle(refusal, is_lasting=True) if refusal else UNEXPLAINED


def in_one_line(causes: dict[Proxy | None, str]) -> str:
    """Of every way that was tried, since the last one's cause may hide a proxy's answer."""
    has_proxy = any(causes)
    return "; ".join("without the proxy, " * (has_proxy and not proxy) + cause for proxy, cause in causes.items())


def _connect(address: Address) -> socket.socket:
    return socket.create_connection((address.host, address.port), timeout=_SECONDS)


def _tunnel(address: Address, proxy: Proxy) -> socket.socket:
    client = http.client.HTTPConnection(proxy.address.host, proxy.address.port, timeout=_SECONDS)
    login = {"Proxy-Authorization": f"Basic {base64.b64encode(proxy.credentials.encode()).decode()}"}
    client.set_tunnel(address.host, address.port, login if proxy.credentials else {})
    client.connect()
    assert isinstance(client.sock, socket.socket)
    return client.sock


def _failure(error: Exception, address: Address) -> str:
    if isinstance(error, socket.gaierror | UnicodeError):
        return f"the name {address.host!r} was not found"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused, so nothing listens on that port"
    if isinstance(error, TimeoutError):
        return "no answer came, as when a firewall drops the connection"
    return str(getattr(error, "strerror", None) or error).lower()


def _direct(error: Exception, address: Address) -> str:
    return _failure(error, address) + f"; {address.host} is this machine or container only" * address.is_loopback


def _through_proxy(error: Exception, proxy: Proxy) -> str:
    if not (status := re.match(r"Tunnel connection failed: (\d+)", str(error))):
        return f"the proxy {proxy} cannot be used: {_failure(error, proxy.address)}"
    cause = _PROXY_REFUSALS.get(status[1], "it cannot reach the server; check the host name, and that the server runs")
    return f"the proxy {proxy} answers {status[1]}: {cause}"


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
    with bundle.as_files() as folder:
        context.load_verify_locations(folder / "ca.pem")
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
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
