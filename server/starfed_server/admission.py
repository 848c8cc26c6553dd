"""Binding an agent's name to its certificate."""

import datetime

from cryptography import x509

from starfed_proto.endpoint import Bundle
from starfed_proto.identity import common_name, is_issued_by, load_certificates
from starfed_server.hub import Context


class NameCheck:
    """TLS has verified the chain already. A site's own authority, in authorities/NAME.pem, vouches for NAME alone."""

    def __init__(self, bundle: Bundle) -> None:
        self._common = load_certificates(bundle.trusted, bundle.folder / "ca.pem")
        paths = sorted((bundle.folder / "authorities").glob("*.pem"))
        self._own = {path.stem: load_certificates(path.read_bytes(), path) for path in paths}
        self.trusted = b"\n".join([bundle.trusted, *(path.read_bytes() for path in paths)])

    def __call__(self, name: str, context: Context) -> str | None:
        (pem,) = context.auth_context()["x509_pem_cert"]
        certificate = x509.load_pem_x509_certificate(pem)
        if (holder := common_name(certificate.subject)) != name:
            return f"the certificate is for the name {holder!r}, not {name!r}"
        if certificate.not_valid_after_utc < datetime.datetime.now(datetime.UTC):
            return f"the certificate of {name!r} has expired"
        if self._own and not is_issued_by(certificate, self._own.get(name, self._common)):
            return f"the certificate is from a foreign authority, one that may not vouch for {name!r}"
        return None
