"""One site's folder, as the hub reads and writes it. The folder may be slow or away, so all this runs in a thread."""

import contextlib
import hashlib
import logging
import time
from pathlib import Path

from cryptography import x509

from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Document
from starfed_proto.endpoint import Bundle
from starfed_proto.exchange.envelopes import Envelope, Unusable, check_key
from starfed_proto.exchange.folder import ExchangeFolder, Stamp, Unrelated, file_name, next_number, remove
from starfed_proto.exchange.letters import Question, Release, ToHub, ToSite
from starfed_proto.identity import fingerprint_of, load_certificates, own_certificate
from starfed_proto.storage import Damaged, make_folder, read_sealed, write_sealed
from starfed_proto.study import Consents, OfferedJobs
from starfed_server.admission import Admission

log = logging.getLogger("starfed")
_COPYING_SECONDS = 1.0
"""A file that has changed so lately may be on its way into the folder, and is not yet called damaged."""


class Correspondence(Document):
    certificate: str = ""
    release: Release | None = None
    consents: Consents = Consents()
    heard_at: float | None = None
    received: int = 0
    sent: int = 0
    sent_digest: str = ""
    """Of that file."""
    told: list[str] = []
    """A name for each thing in it."""


class Post:
    def __init__(self, site: str, folder: Path, hub_folder: Path, bundle: Bundle, admission: Admission) -> None:
        self._folder, self._bundle, self._admission = ExchangeFolder(folder, site, "hub"), bundle, admission
        self._path = hub_folder / "exchange" / f"{file_name(site)}-{hashlib.sha256(site.encode()).hexdigest()[:8]}"
        check_key(own_certificate(bundle), f"the certificate in {bundle.folder}")
        with contextlib.suppress(InputError):  # it may be a drive that is away, and `collect` says so
            make_folder(folder)
        self.site, self.state = site, self._stored()
        self.has_bad_file = False
        """The last that came could not be used."""
        self._reader = self._known_certificate()
        self._seen: dict[Path, Stamp] = {}
        self._doubted: dict[Path, tuple[Stamp, float]] = {}
        self._taken: Path | None = None
        self._is_in_place = self._is_unkept = False

    def collect(self) -> list[ToHub]:
        """The letters that are new, oldest first. The newest stays in the folder, for a hub that restarts."""
        with contextlib.suppress(OSError):
            self._folder.path.mkdir(exist_ok=True)
        files, found = self._folder.files(), list[tuple[Envelope, Path]]()
        self._seen = {path: stamp for path, stamp in self._seen.items() if files.get(path) == stamp}
        self._doubted = {path: each for path, each in self._doubted.items() if files.get(path) == each[0]}
        self._check_own(files)
        for path, stamp in files.items():
            if path not in self._seen and not self._folder.is_own(path) and (envelope := self._read(path, stamp)):
                found.append((envelope, path))
        letters = [self._take(envelope, path) for envelope, path in sorted(found, key=lambda each: each[0].number)]
        if self._is_unkept:
            self._keep()
        return list(filter(None, letters))

    def news_in(self, jobs: OfferedJobs, questions: list[str]) -> set[str]:
        """What the file in the folder does not tell. `questions` are digests."""
        told = set(self.state.told)
        if not self._is_in_place:
            told -= {
                *questions,
                *(f"offer {each.id}" for each in jobs.offers if each.id not in self.state.consents.by_job),
            }
        return set(self._things(jobs, questions)) - told if jobs.offers or jobs.ended else set()

    def send(self, jobs: OfferedJobs, questions: list[Question]) -> None:
        letter = ToSite(site=self.site, number=next_number(self.state.sent), jobs=jobs, questions=questions)
        path = self._folder.write(envelope := Envelope.sealed("hub", letter, self._bundle, self._reader))
        told, digest = self._things(jobs, [each.digest for each in questions]), hashlib.sha256(envelope.as_file())
        self._is_in_place = True
        self._keep(sent=letter.number, sent_digest=digest.hexdigest(), told=told)
        purpose = "" if self._reader else "; it only asks for that site's certificate, which the hub does not have"
        log.info("wrote %s for site %r%s", path, self.site, purpose)

    def withdraw(self) -> None:
        """All that it asked has been answered, so nobody should carry it again."""
        self._folder.remove_own()

    def _things(self, jobs: OfferedJobs, questions: list[str]) -> list[str]:
        keys = [fingerprint_of(each) for each in (own_certificate(self._bundle), self._reader) if each]
        offers, ended = [f"offer {each.id}" for each in jobs.offers], [f"ended {each.id}" for each in jobs.ended]
        return [*keys, *offers, *ended, *questions]

    def _check_own(self, files: dict[Path, Stamp]) -> None:
        if (path := self._folder.path_of(self.state.sent)) not in files:
            self._is_in_place = False
        elif path not in self._seen:
            self._seen[path], self._is_in_place = files[path], False
            with contextlib.suppress(OSError):
                self._is_in_place = hashlib.sha256(path.read_bytes()).hexdigest() == self.state.sent_digest
            if not self._is_in_place:
                log.warning("%s is damaged or changed, so the hub writes its requests again", path)

    def _read(self, path: Path, stamp: Stamp) -> Envelope | None:
        if path in self._doubted and time.monotonic() < self._doubted[path][1] + _COPYING_SECONDS:
            return None
        try:
            envelope = self._folder.read(path)
        except Unusable as cause:
            if path in self._doubted:
                self._seen[path] = stamp
                self._pass_over(path, cause)
            self._doubted[path] = stamp, time.monotonic()
            return None
        self._seen[path] = stamp
        return envelope if envelope.writer == "site" else None

    def _take(self, envelope: Envelope, path: Path) -> ToHub | None:
        try:
            letter = self._opened(envelope)
        except (Unusable, InputError) as cause:
            self._pass_over(path, cause)
            return None
        if letter.number < self.state.received:
            log.warning("%s is late: site %r has sent a newer file, so this one is removed", path, self.site)
            remove(path)
            return None
        if letter.number == self.state.received and self._taken:
            log.info("%s repeats a file that the hub has read, and changes nothing", path)
            return None
        if self._taken not in (None, path):
            remove(self._taken)
        self._taken, self.has_bad_file = path, False
        if letter.number > self.state.received:
            log.info("read %s from site %r", path, self.site)
            # A site that could not open the hub's file must get all of it again.
            heard: dict[str, object] = {"consents": letter.consents} if letter.consents else {"told": []}
            self._reader, about = envelope.signer, {"certificate": envelope.certificate, "release": letter.release}
            self._keep(received=letter.number, heard_at=time.time(), **about, **heard)
        return letter

    def _opened(self, envelope: Envelope) -> ToHub:
        self._admission.signer(self.site, envelope.signer)
        check_key(envelope.signer, "its certificate")
        if not envelope.is_for(self._bundle):
            raise Unusable("it is encrypted for another hub, or for a key that this one no longer has")
        return envelope.open(self._bundle, ToHub)

    def _pass_over(self, path: Path, cause: Exception) -> None:
        if isinstance(cause, Unrelated):
            log.info("%s is passed over: %s", path, cause)
            return
        self.has_bad_file = True
        log.warning("%s is passed over: %s; `starfed answer` at site %r writes its file again", path, cause, self.site)

    def _known_certificate(self) -> x509.Certificate | None:
        """The one that the site last signed with, or else the one that `starfed certs` left with the hub's own."""
        issued = self._bundle.folder / f"site-{file_name(self.site)}.pem"
        with contextlib.suppress(OSError, InputError):
            certificate = load_certificates(self.state.certificate.encode() or issued.read_bytes(), issued)[0]
            self._admission.signer(self.site, certificate)
            check_key(certificate, "")
            return certificate
        return None

    def _stored(self) -> Correspondence:
        try:
            return read_sealed(self._path, "exchange", Correspondence) or Correspondence()
        except Damaged as error:
            log.warning("%s; the hub writes to site %r anew", error, self.site)
            return Correspondence()

    def _keep(self, **changes: object) -> None:
        """Losing it costs only a file that is written twice, so a full disk stops nothing."""
        self.state, self._is_unkept = self.state.model_copy(update=changes), True
        with contextlib.suppress(InputError):
            make_folder(self._path.parent)
            write_sealed(self._path, "exchange", self.state)
            self._is_unkept = False
