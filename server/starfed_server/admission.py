"""Binding a caller's name and role to its TLS certificate."""

import datetime
from collections.abc import Collection
from typing import Any

from cryptography import x509

from starfed_core.base.errors import InputError
from starfed_proto.endpoint import Bundle, plain_pem
from starfed_proto.identity import (
    SERVER_NAME,
    common_name,
    is_analyst,
    is_in_date,
    is_issued_by,
    load_certificates,
    names_of,
    why_not_for_site,
)
from starfed_server.outsiders import Revocations

_NOT_LISTED = "the certificate is of a site that is not among this server's"


class Admission:
    """TLS has verified the chain already. A site's own authority, in authorities/NAME.pem, vouches for NAME alone.
    Each method refuses by raising `InputError`."""

    def __init__(
        self,
        bundle: Bundle,
        sites: Collection[str],
        former_sites: Collection[str] = (),
        revocations: Revocations | None = None,
    ) -> None:
        self._sites, self._former_sites, self._revocations = set(sites), set(former_sites), revocations
        self._common = load_certificates(bundle.trusted, bundle.folder / "ca.pem")
        chains = {path: plain_pem(path.read_bytes()) for path in sorted((bundle.folder / "authorities").glob("*.pem"))}
        self._own = {path.stem: load_certificates(chain, path) for path, chain in chains.items()}
        self.trusted = b"\n".join([bundle.trusted, *chains.values()])

    def site(self, name: str, context: Any) -> None:
        self._check_site(name, _presented(context), is_chain_checked=True)

    def signer(self, name: str, certificate: x509.Certificate) -> None:
        """Of a file, which no TLS has verified."""
        self._check_site(name, certificate, is_chain_checked=False)
        if not is_in_date(certificate):
            raise InputError("the certificate has expired, or is not valid yet")

    def _check_site(self, name: str, certificate: x509.Certificate, is_chain_checked: bool) -> None:
        if cause := why_not_for_site(certificate, name):
            raise InputError(f"the certificate {cause}")
        if (self._own or not is_chain_checked) and not is_issued_by(certificate, self._own.get(name, self._common)):
            raise InputError(f"the certificate is from a foreign authority, one that may not vouch for {name!r}")

    def analyst(self, context: Any) -> str:
        certificate = _presented(context)
        if not (is_analyst(certificate) and self._is_common(certificate)):
            raise InputError("this needs an analyst's certificate, from `starfed certs DIR --analyst NAME`")
        self._check_not_revoked(certificate)
        return common_name(certificate.subject)

    def member(self, context: Any) -> None:
        """The server itself, one of its sites, or an analyst."""
        certificate = _presented(context)
        own_names = self._sites.intersection(names_of(certificate))
        if any(is_issued_by(certificate, self._own.get(name, [])) for name in own_names):
            return
        if not self._is_common(certificate):
            raise InputError("the certificate is from a site's own authority, which vouches for that site alone")
        if is_analyst(certificate):
            self._check_not_revoked(certificate)
        elif not own_names and common_name(certificate.subject) != SERVER_NAME:
            raise InputError(_NOT_LISTED)

    def scraper(self, presented: bytes) -> None:
        """Of a certificate in DER, from the common authority. It may have any name that is not shut out."""
        names = names_of(certificate := x509.load_der_x509_certificate(presented))
        if is_analyst(certificate):
            self._check_not_revoked(certificate)
        elif self._former_sites.intersection(names) and self._sites.isdisjoint(names):
            raise InputError(_NOT_LISTED)

    def _check_not_revoked(self, certificate: x509.Certificate) -> None:
        if self._revocations:
            self._revocations.check(common_name(certificate.subject))

    def _is_common(self, certificate: x509.Certificate) -> bool:
        return not self._own or is_issued_by(certificate, self._common)


def _presented(context: Any) -> x509.Certificate:
    (pem,) = context.auth_context()["x509_pem_cert"]
    certificate = x509.load_pem_x509_certificate(pem)
    if certificate.not_valid_after_utc < datetime.datetime.now(datetime.UTC):
        raise InputError("the certificate has expired")
    return certificate
