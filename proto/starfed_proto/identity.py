"""Who a certificate says its holder is."""

import contextlib
import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from starfed_core.base.errors import InputError, listing
from starfed_proto.endpoint import Bundle, plain_pem

ANALYST_UNIT = "starfed analyst"
"""An analyst's certificate has this organisational unit."""
SERVER_NAME = "starfed server"  # no agent's name has a space, so no agent can hold this one


def load_certificates(pem: bytes, source: object) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(plain_pem(pem))
    except ValueError:
        raise InputError(f"{source} holds no PEM certificate") from None


def common_name(subject: x509.Name) -> str:
    names = subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if len(names) == 1 else ""


def names_of(certificate: x509.Certificate) -> list[str]:
    """The common name, then the DNS names among the alternative ones, where some authorities put the only name."""
    names = [common_name(certificate.subject)]
    if names != [SERVER_NAME]:
        with contextlib.suppress(x509.ExtensionNotFound):
            others = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            names += others.get_values_for_type(x509.DNSName)
    return list(filter(None, names))


def is_analyst(certificate: x509.Certificate) -> bool:
    units = certificate.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATIONAL_UNIT_NAME)
    return any(unit.value == ANALYST_UNIT for unit in units)


def why_not_for_site(certificate: x509.Certificate, name: str) -> str | None:
    """The rest of a sentence that begins "the certificate"."""
    if is_analyst(certificate):
        return "is an analyst's, and cannot join as a site"
    if not (names := names_of(certificate)):
        return f"names nobody; it needs {name!r} as its common name, or as a DNS name"
    return None if name in names else f"is for the name {listing(names)}, not {name!r}"


def why_not_the_hubs(
    certificate: x509.Certificate, authorities: list[x509.Certificate], host: str | None
) -> str | None:
    """Likewise, of one that signs a file. Without `starfed certs`, a hub is known by its host's name, as in TLS."""
    if not is_issued_by(certificate, authorities):
        return "is from another authority"
    if not is_in_date(certificate):
        return "has expired, or this machine's clock is wrong"
    names = {name.lower() for name in names_of(certificate)}
    if is_analyst(certificate) or not _allows(certificate, as_server=True):
        return "is not a server's"
    if SERVER_NAME not in names and (host or "").lower() not in names:
        return f"is for {listing(sorted(names))}; if that is the hub, name it under `server` in the site's file"
    return None


def _allows(certificate: x509.Certificate, as_server: bool) -> bool:
    try:
        uses = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except x509.ExtensionNotFound:
        return True
    return (ExtendedKeyUsageOID.SERVER_AUTH if as_server else ExtendedKeyUsageOID.CLIENT_AUTH) in uses


def signature_scheme(key: object) -> tuple[object, ...]:
    """The further arguments of its `sign` or `verify`."""
    if isinstance(key, ec.EllipticCurvePrivateKey | ec.EllipticCurvePublicKey):
        return (ec.ECDSA(hashes.SHA256()),)
    if isinstance(key, rsa.RSAPrivateKey | rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH), hashes.SHA256()
    return ()


def own_certificate(bundle: Bundle) -> x509.Certificate:
    return load_certificates(bundle.certificate, bundle.folder / "cert.pem")[0]


def check_use(bundle: Bundle, as_server: bool) -> None:
    if not _allows(own_certificate(bundle), as_server):
        role, use = ("a server", "serverAuth") if as_server else ("a client", "clientAuth")
        raise InputError(
            f"the certificate {bundle.folder / 'cert.pem'} may not be used by {role}: its extended key usage lacks "
            f"{use}; have it issued again with that use"
        )


def is_in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.datetime.now(datetime.UTC) <= certificate.not_valid_after_utc


def _may_issue(authority: x509.Certificate) -> bool:
    if authority.version is x509.Version.v1:  # it has no extensions to say so, and TLS takes it as a root
        return authority.subject == authority.issuer
    stated = [extension.value for extension in authority.extensions]
    is_authority = any(isinstance(each, x509.BasicConstraints) and each.ca for each in stated)
    return is_authority and all(each.key_cert_sign for each in stated if isinstance(each, x509.KeyUsage))


def is_issued_by(certificate: x509.Certificate, authorities: list[x509.Certificate]) -> bool:
    """By one that is valid and may issue. The library checks only the issuer's name and the signature."""
    for authority in filter(is_in_date, authorities):
        with contextlib.suppress(
            ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.DuplicateExtension
        ):
            certificate.verify_directly_issued_by(authority)
            if certificate == authority or _may_issue(authority):
                return True
    return False


def check_dates(bundle: Bundle) -> None:
    path, now = bundle.folder / "cert.pem", datetime.datetime.now(datetime.UTC)
    certificate = own_certificate(bundle)
    if now > certificate.not_valid_after_utc:
        raise InputError(f"the certificate {path} expired on {certificate.not_valid_after_utc:%Y-%m-%d}; get a new one")
    if now < certificate.not_valid_before_utc:
        raise InputError(f"the certificate {path} is not valid yet; check this machine's clock")
    if all(now > each.not_valid_after_utc for each in load_certificates(bundle.trusted, bundle.folder / "ca.pem")):
        raise InputError(f"the authority's certificate {bundle.folder / 'ca.pem'} has expired")


def check_bundle(bundle: Bundle, as_server: bool = False, at_any_date: bool = False) -> Bundle:
    certificate = own_certificate(bundle)
    load_certificates(bundle.trusted, bundle.folder / "ca.pem")
    if not at_any_date:
        check_dates(bundle)
    try:
        key = serialization.load_pem_private_key(bundle.key, None)
    except ValueError, TypeError, UnsupportedAlgorithm:
        raise InputError(f"{bundle.folder / 'key.pem'} is not an unencrypted PEM key") from None
    if key.public_key() != certificate.public_key():
        raise InputError(f"the key in {bundle.folder} does not belong to its certificate")
    check_use(bundle, as_server)
    return bundle


def fingerprint_of(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()
