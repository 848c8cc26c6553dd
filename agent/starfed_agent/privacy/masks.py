"""A site's half of secure sums. Each pair of sites derives one stream, which one of them adds and the other subtracts.

The stream depends on every site's key, the sum's number and the whole request. No mask therefore covers two values,
and a server that tells the sites different things gets noise.
"""

import base64
import hashlib
import json
import secrets

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from starfed_agent.privacy.credentials import Credentials
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.fixed_point import COUNTS
from starfed_core.protocol.operations.counting import SIGNED
from starfed_core.protocol.operations.keys import FEWEST_SITES, Peers, SignedKey
from starfed_core.protocol.summable import Part


class Masks:
    """One key's worth. It is never stored, so a restart gives every site a new one."""

    def __init__(self, name: str, roster: list[str], setup: str, credentials: Credentials | None) -> None:
        if name not in roster or len(set(roster)) < max(len(roster), FEWEST_SITES):
            raise InputError(f"secure sums need at least {FEWEST_SITES} different sites, with this one among them")
        if credentials and credentials.pinned and set(roster) != {name, *credentials.pinned}:
            raise InputError("the sites of this secure sum are not exactly the peers that this site has pinned")
        self._name, self.roster, self._credentials = name, roster, credentials
        self._job = hashlib.sha256(setup.encode()).hexdigest()
        self._private = X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        unsigned = SignedKey(key=base64.b64encode(public).decode())
        self.key = credentials.sign(public, self._statement(name)) if credentials else unsigned
        self._shared: dict[str, bytes] = {}
        self._all_keys = self._counted = b""
        self._own_counts: SignedKey | None = None
        self._last: tuple[int, bytes, dict[str, bytes]] = (0, b"", {})

    def _statement(self, name: str) -> bytes:
        return hashlib.sha256(json.dumps(["starfed secure sums 1", self._job, self.roster, name]).encode()).digest()

    def meet(self, text: str) -> bool:
        """Whether it can mask: it has its peers' keys, or these are they."""
        if self._shared or not text:
            return bool(self._shared)
        if not (keys := Peers.parse(text).keys):
            return False
        if sorted(keys) != sorted(self.roster):
            raise InputError("the server sends the keys of other sites than those that the job began with")
        if keys[self._name].key != self.key.key:
            return False
        shared = {name: self._agree(name, signed) for name, signed in keys.items() if name != self._name}
        self._all_keys = hashlib.sha256(json.dumps([self._job, [keys[n].key for n in self.roster]]).encode()).digest()
        self._shared = shared
        return True

    def _agree(self, name: str, signed: SignedKey) -> bytes:
        if self._credentials:
            self._credentials.check(name, signed, self._statement(name))
        try:
            return self._private.exchange(X25519PublicKey.from_public_bytes(base64.b64decode(signed.key)))
        except ValueError:
            raise InputError(f"the key of its peer {name!r} fails its check: it is no usable X25519 key") from None

    def sent_before(self, counter: int, request: bytes) -> dict[str, bytes] | None:
        """None for a new sum. A retry gets the same bytes, and any other use of an old number is refused."""
        if counter > self._last[0]:
            return None
        if (counter, request) != self._last[:2]:
            raise BadMessage("it repeats the number of an earlier secure sum")
        return self._last[2]

    def cover(self, counter: int, request: bytes, parts: dict[str, Part]) -> dict[str, bytes]:
        assert self._shared and counter > self._last[0]
        names, sums = sorted(parts), {name: part.limbs.copy() for name, part in parts.items()}
        for name, part in parts.items():
            size = 4 * part.ring.limbs * int(part.is_random.sum())
            sums[name][part.is_random] = part.ring.from_bytes(secrets.token_bytes(size))
        for peer, shared in self._shared.items():
            context = self._all_keys + counter.to_bytes(8) + request
            key = HKDF(hashes.SHA256(), 32, None, b"starfed mask 1" + context).derive(shared)
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()
            for name in names:
                mask = np.frombuffer(stream.update(bytes(4 * sums[name].size)), "<u4").reshape(sums[name].shape)
                (np.add if self._name < peer else np.subtract)(sums[name], mask, out=sums[name])
        self._last = counter, request, {name: parts[name].ring.to_bytes(sums[name]) for name in names}
        return self._last[2]

    def sign_counts(self) -> dict[str, bytes]:
        """The last reply, which was its counts. A server that could forge a part could make any group look large."""
        counter, request, masked = self._last
        self._counted = self._all_keys + counter.to_bytes(8) + request
        part, statement = masked["counts"], self._statement(self._name) + self._counted
        signed = (
            self._credentials.sign(part, statement)
            if self._credentials
            else SignedKey(key=base64.b64encode(part).decode())
        )
        self._own_counts, self._last = signed, (counter, request, {SIGNED: signed.text().encode()})
        return self._last[2]

    def add_up_counts(self, text: str) -> Vector | None:
        """None unless these are the sites' signed counts."""
        if not (text and self._counted and (parts := Peers.parse(text).counts)):
            return None
        if sorted(parts) != sorted(self.roster) or parts[self._name] != self._own_counts:
            raise InputError("the server sends the counts of other sites than those that the job began with")
        for name, signed in parts.items():
            if self._credentials and name != self._name:
                self._credentials.check(name, signed, self._statement(name) + self._counted)
        try:
            return COUNTS.decode(np.sum([COUNTS.from_bytes(base64.b64decode(each.key)) for each in parts.values()], 0))
        except ValueError:
            raise BadMessage("the sites' counts do not add up") from None
