"""Signing a site's key for secure sums with its TLS key, and checking its peers' signatures."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from starfed_core.base.errors import InputError
from starfed_core.protocol.operations.keys import SignedKey
from starfed_proto.endpoint import Bundle
from starfed_proto.identity import (
    fingerprint_of,
    is_in_date,
    is_issued_by,
    load_certificates,
    own_certificate,
    signature_scheme,
    why_not_for_site,
)


@dataclass(frozen=True)
class Credentials:
    bundle: Bundle
    pinned: Mapping[str, str] = field(default_factory=dict)
    """Peers' fingerprints by name. Without them the site trusts its authority, which the server may hold."""

    def sign(self, key: bytes, statement: bytes) -> SignedKey:
        private: Any = serialization.load_pem_private_key(self.bundle.key, None)
        signature = private.sign(statement + key, *signature_scheme(private))
        pem = own_certificate(self.bundle).public_bytes(serialization.Encoding.PEM).decode()
        return SignedKey(
            key=base64.b64encode(key).decode(), certificate=pem, signature=base64.b64encode(signature).decode()
        )

    def check(self, name: str, signed: SignedKey, statement: bytes) -> None:
        if cause := self._fault(name, signed, statement):
            raise InputError(f"the key of its peer {name!r} fails its check: {cause}")

    def _fault(self, name: str, signed: SignedKey, statement: bytes) -> str | None:
        try:
            certificate = x509.load_pem_x509_certificate(signed.certificate.encode())
            public: Any = certificate.public_key()
            public.verify(
                base64.b64decode(signed.signature), statement + base64.b64decode(signed.key), *signature_scheme(public)
            )
        except ValueError, TypeError, AttributeError, InvalidSignature, UnsupportedAlgorithm:
            return "it is not signed for this job and these sites"
        if cause := why_not_for_site(certificate, name):
            return f"its certificate {cause}"
        if not is_in_date(certificate):
            return "its certificate has expired"
        if self.pinned:
            is_pinned = self.pinned.get(name) == fingerprint_of(certificate)
            return None if is_pinned else "its certificate is not the one that this site has pinned"
        authorities = load_certificates(self.bundle.trusted, self.bundle.folder / "ca.pem")
        if not any(map(is_in_date, authorities)):
            return "the certificate of this site's authority has expired"
        if not is_issued_by(certificate, authorities):
            return "its certificate is from another authority than this site's; pin its fingerprint"
        return None
