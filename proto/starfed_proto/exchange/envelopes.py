"""A letter is encrypted to its reader's TLS key, and the result is signed with its writer's.

Encryption is HPKE (RFC 9180) for a key on a curve, and CMS (RFC 5652) for an RSA key, both as `cryptography` has them.
Nothing is decrypted before its signature and its writer's certificate have been checked.
"""

import base64
import hashlib
import json
from typing import Any, Literal

from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.ciphers import algorithms
from cryptography.hazmat.primitives.serialization import pkcs7

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document
from starfed_proto.endpoint import Bundle, plain_pem
from starfed_proto.exchange.letters import Letter
from starfed_proto.identity import own_certificate, signature_scheme

FORMAT = 1
MARK = "starfed exchange"
_SUITES = {
    "secp256r1": (hpke.KEM.P256, hpke.KDF.HKDF_SHA256),
    "secp384r1": (hpke.KEM.P384, hpke.KDF.HKDF_SHA384),
    "secp521r1": (hpke.KEM.P521, hpke.KDF.HKDF_SHA512),
}
_LEAST_RSA_BITS = 2048
_DAMAGED = "it is damaged or cut short"
Writer = Literal["hub", "site"]


class Unusable(Exception):
    """Why a file is passed over."""


class _Heading(Document):
    kind: str
    format: int


class Envelope(_Heading):
    writer: Writer
    site: str
    number: int
    """It rises with each letter of one writer."""
    certificate: str
    """The writer's."""
    reader: str = ""
    """A digest of the key that opens it. Empty, with no content, while a hub has not met the site."""
    content: str = ""
    signature: str = ""

    @classmethod
    def sealed(cls, writer: Writer, letter: Letter, own: Bundle, reader: x509.Certificate | None) -> Envelope:
        pem = own_certificate(own).public_bytes(serialization.Encoding.PEM).decode()
        made = cls(kind=MARK, format=FORMAT, writer=writer, site=letter.site, number=letter.number, certificate=pem)
        if reader:
            made = made.model_copy(update={"reader": _key_digest(reader)})
            content = _encrypted(letter.readable(), reader, made._heading())
            made = made.model_copy(update={"content": base64.b64encode(content).decode()})
        key = _private_key(own)
        signature = key.sign(made._heading() + made.content.encode(), *signature_scheme(key))
        return made.model_copy(update={"signature": base64.b64encode(signature).decode()})

    @classmethod
    def read(cls, content: bytes) -> Envelope:
        """It is then as its certificate's holder wrote it. Whether to trust that holder is the caller's question."""
        try:
            text = plain_pem(content).decode()
            if (format := _Heading.parse(text).format) > FORMAT:
                raise Unusable(f"it has format {format}, from a later Starfed; this one reads up to {FORMAT}")
            found = cls.parse(text)
            key: Any = found.signer.public_key()
            signature = base64.b64decode(found.signature, validate=True)
            key.verify(signature, found._heading() + found.content.encode(), *signature_scheme(key))
        except InvalidSignature:
            raise Unusable("it was damaged or changed after it was signed") from None
        except BadMessage, ValueError, TypeError, AttributeError, UnsupportedAlgorithm, x509.InvalidVersion:
            raise Unusable(_DAMAGED) from None
        return found

    @property
    def signer(self) -> x509.Certificate:
        return x509.load_pem_x509_certificate(self.certificate.encode())

    def is_for(self, own: Bundle) -> bool:
        return self.reader == _key_digest(own_certificate(own))

    def open[Opened: Letter](self, own: Bundle, kind: type[Opened]) -> Opened:
        try:
            letter = kind.parse(_decrypted(base64.b64decode(self.content), own, self._heading()).decode())
        except BadMessage, ValueError, InvalidTag, UnsupportedAlgorithm:
            letter = None
        if letter is None or (letter.site, letter.number) != (self.site, self.number):
            raise Unusable("its content cannot be read")
        return letter

    def as_file(self) -> bytes:
        """Text, which outlasts mail programs and changes of line ends."""
        return (self.model_dump_json(indent=1) + "\n").encode()

    def _heading(self) -> bytes:
        fields = [self.kind, self.format, self.writer, self.site, self.number, self.certificate, self.reader]
        return json.dumps(fields).encode() + b"\n"


def check_key(certificate: x509.Certificate, whose: str) -> None:
    key = certificate.public_key()
    on_curve = isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _SUITES
    if not (on_curve or (isinstance(key, rsa.RSAPublicKey) and key.key_size >= _LEAST_RSA_BITS)):
        raise InputError(
            f"{whose} has a key that cannot encrypt files; use one on P-256, P-384 or P-521, as `starfed certs` "
            f"makes, or an RSA key of at least {_LEAST_RSA_BITS} bits"
        )


def _private_key(own: Bundle) -> Any:
    return serialization.load_pem_private_key(own.key, None)


def _key_digest(certificate: x509.Certificate) -> str:
    form = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    key = certificate.public_key()
    # CMS finds its reader by the certificate's serial number, so a renewed one with the same key cannot open it.
    serial = str(certificate.serial_number).encode() * isinstance(key, rsa.RSAPublicKey)
    return hashlib.sha256(key.public_bytes(*form) + serial).hexdigest()


def _suite(curve: ec.EllipticCurve) -> hpke.Suite:
    return hpke.Suite(*_SUITES[curve.name], hpke.AEAD.AES_256_GCM)


def _encrypted(text: bytes, reader: x509.Certificate, heading: bytes) -> bytes:
    if isinstance(key := reader.public_key(), ec.EllipticCurvePublicKey):
        return _suite(key.curve).encrypt(text, key, info=hashlib.sha256(heading).digest())
    builder = pkcs7.PKCS7EnvelopeBuilder().set_data(text).set_content_encryption_algorithm(algorithms.AES256)
    return builder.add_recipient(reader).encrypt(serialization.Encoding.DER, [pkcs7.PKCS7Options.Binary])


def _decrypted(content: bytes, own: Bundle, heading: bytes) -> bytes:
    if isinstance(key := _private_key(own), ec.EllipticCurvePrivateKey):
        return _suite(key.curve).decrypt(content, key, info=hashlib.sha256(heading).digest())
    return pkcs7.pkcs7_decrypt_der(content, own_certificate(own), key, [])
