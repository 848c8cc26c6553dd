"""Which HTTP proxy, if any, leads to a server."""

import contextlib
import ipaddress
import os
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from starfed_proto.endpoint import Address

_PROXIES, _EXCEPTIONS = ("grpc_proxy", "https_proxy", "http_proxy"), ("no_grpc_proxy", "no_proxy")


@dataclass(frozen=True)
class Proxy:
    address: Address
    credentials: str = field(repr=False)

    @property
    def url(self) -> str:
        return f"http://{quote(self.credentials, safe=':')}{'@' * bool(self.credentials)}{self.address}"

    def __str__(self) -> str:
        return str(self.address)


def routes_to(server: Address) -> list[Proxy | None]:
    """To be tried in turn; None is the direct way. gRPC by itself reads only lower-case names and full URLs,
    and a way that it would have taken stays among them."""
    if server.is_loopback:
        return [None]
    return list(dict.fromkeys([_proxy_for(server, is_lenient=True), _proxy_for(server, is_lenient=False)]))


def _setting(names: tuple[str, ...], is_lenient: bool) -> str:
    spellings = [each for name in names for each in ([name, name.upper()] if is_lenient else [name])]
    return next((os.environ[name] for name in spellings if name in os.environ), "")


def _proxy_for(server: Address, is_lenient: bool) -> Proxy | None:
    url = _setting(_PROXIES, is_lenient)
    if not url or any(_covers(entry.strip(), server) for entry in _setting(_EXCEPTIONS, is_lenient).split(",")):
        return None
    url = f"http://{url}" if is_lenient and "://" not in url else url
    with contextlib.suppress(ValueError):
        scheme, _, rest = url.partition("://")
        login, _, place = rest.rpartition("@")  # by hand, or a password with a slash would pass for the address
        parts = urlsplit(f"//{place}")
        if scheme.lower() == "http" and parts.hostname:
            return Proxy(Address(parts.hostname, parts.port or 443), unquote(login))  # gRPC's default port
    return None


def _covers(entry: str, server: Address) -> bool:
    entry = entry if entry.count(":") > 1 else entry.removesuffix(f":{server.port}")
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(server.host) in ipaddress.ip_network(entry, strict=False)
    domain, host = entry.lower().lstrip("*").lstrip("."), server.host.lower()
    return entry == "*" or (bool(domain) and f".{host}".endswith(f".{domain}"))
