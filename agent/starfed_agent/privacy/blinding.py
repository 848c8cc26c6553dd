"""Blinding ids with a secret multiple on the curve P-256. All group arithmetic is the `cryptography` package's.

Only x coordinates travel: a point and its negative have the same one, and so do their multiples.
"""

import hashlib
import hmac
import secrets
from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric import ec

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.operations.matching import MARK_BYTES

_CURVE = ec.SECP256R1()


def _point(x: bytes) -> ec.EllipticCurvePublicKey:
    return ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, b"\x02" + x)


def _hashed_to_curve(text: str) -> ec.EllipticCurvePublicKey:
    """Half of all digests are a point's x. Nobody knows such a point's discrete logarithm."""
    attempt = 0
    while True:
        try:
            return _point(hashlib.sha256(f"starfed id {attempt} {text}".encode()).digest())
        except ValueError:
            attempt += 1


class BlindingKey:
    """It comes from the system's randomness, and is never stored."""

    def __init__(self) -> None:
        self._key, self._order = ec.generate_private_key(_CURVE), secrets.token_bytes(32)
        self.name, self.salt = float(secrets.randbits(48)), secrets.token_hex(16)

    def blind_ids(self, ids: Sequence[str]) -> list[bytes]:
        return [self._key.exchange(ec.ECDH(), _hashed_to_curve(each)) for each in ids]

    def blind_again(self, points: Sequence[bytes]) -> list[bytes]:
        try:
            return [self._key.exchange(ec.ECDH(), _point(x))[:MARK_BYTES] for x in points]
        except ValueError:
            raise BadMessage("a blinded id is not a point of the curve") from None

    def shuffled(self, ids: Sequence[str]) -> list[str]:
        """A file's order would show where the shared ids lie among the others."""
        return sorted(ids, key=lambda each: hmac.digest(self._order, each.encode(), "sha256"))
