"""`starfed answer`: a site with no connection reads the hub's newest file, answers what it accepts, and ends."""

import contextlib
import hashlib
import logging
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509

from starfed_agent.privacy.audit import AuditedJob, acting_user
from starfed_agent.service.caseload import Caseload
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.protocol.documents import Document
from starfed_core.protocol.envelope import Reply
from starfed_proto import codec
from starfed_proto.exchange.envelopes import Envelope, Unusable, check_key
from starfed_proto.exchange.folder import ExchangeFolder, Unrelated, next_number, remove
from starfed_proto.exchange.letters import Answer, Figures, Question, Release, ToHub, ToSite
from starfed_proto.identity import load_certificates, own_certificate, why_not_for_site, why_not_the_hubs
from starfed_proto.storage import Damaged, make_folder, read_sealed, write_atomically, write_sealed
from starfed_proto.study import Consents, Ended, Offer, OfferedJobs

log = logging.getLogger("starfed")


class _Correspondence(Document):
    received: int = 0
    sent: int = 0
    said: str = ""
    """A digest of what that letter said, and to whom."""
    file_digest: str = ""


class _Given(Document):
    """A job's last answer. The same question gets it again, and nothing new leaves."""

    data_version: str
    answer: Answer


@dataclass
class Trip:
    consents: Consents = field(default_factory=Consents)
    answered: dict[str, bool] = field(default_factory=dict)
    """By job: whether it had been answered before."""
    file: Path | None = None
    copy: Path | None = None
    """What the file holds, in plain text."""
    is_introduction: bool = False
    is_unchanged: bool = False


class SiteByFiles:
    def __init__(self, file: SiteFile) -> None:
        self._file, self._name = file, file.settings.name
        if file.settings.exchange is None:
            raise InputError('it names no folder for files; add exchange = "FOLDER", or run `starfed site`')
        bundle = file.bundle()
        assert bundle is not None
        self._bundle, self._folder = bundle, ExchangeFolder(file.folder / file.settings.exchange, self._name, "site")
        if cause := why_not_for_site(own_certificate(bundle), self._name):
            raise InputError(f"the certificate in {bundle.folder} {cause}")

    def answer(self) -> Trip:
        with Caseload.opened(self._file) as self._caseload:
            self._state, self._trip = self._stored(), Trip()
            if (newest := self._newest()) is None:
                return self._trip
            envelope, letter = newest
            if letter is None:
                self._trip.is_introduction = True
                self._send(envelope.signer, None, [])
                return self._trip
            self._keep(received=letter.number)
            answers = self._answers(letter.jobs, letter.questions)
            self._trip.consents = self._caseload.consents(letter.jobs.offers)
            if letter.jobs.offers:
                self._send(envelope.signer, self._trip.consents, answers)
            else:
                self._folder.remove_own()
            return self._trip

    def _newest(self) -> tuple[Envelope, ToSite | None] | None:
        """With no letter if it is not encrypted for this site's present key."""
        found, faults = list[tuple[Envelope, ToSite | None, Path]](), 0
        for path in (path for path in self._folder.files() if not self._folder.is_own(path)):
            try:
                if (envelope := self._folder.read(path)).writer == "hub":
                    self._check_writer(envelope.signer)
                    found.append(
                        (envelope, envelope.open(self._bundle, ToSite) if envelope.is_for(self._bundle) else None, path)
                    )
            except (Unusable, InputError) as cause:
                faults += not isinstance(cause, Unrelated)
                log.log(
                    logging.INFO if isinstance(cause, Unrelated) else logging.WARNING,
                    "%s is passed over: %s",
                    path,
                    cause,
                )
        newest = max([self._state.received, *(envelope.number for envelope, _, _ in found)])
        for path in (path for envelope, _, path in found if envelope.number < newest):
            log.warning("%s is late: the hub has sent a newer file, so this one is removed", path)
            remove(path)
        current = [(envelope, letter) for envelope, letter, _ in found if envelope.number == newest]
        if faults and not current:
            raise InputError(f"no file in {self._folder.path} can be used; bring the hub's file again")
        return current[0] if current else None

    def _check_writer(self, certificate: x509.Certificate) -> None:
        authorities = load_certificates(self._bundle.trusted, self._bundle.folder / "ca.pem")
        host = self._file.server.host if self._file.settings.server else None
        if cause := why_not_the_hubs(certificate, authorities, host):
            raise Unusable(f"it is not from this site's hub: its certificate {cause}")
        check_key(certificate, "its certificate")

    def _answers(self, jobs: OfferedJobs, questions: list[Question]) -> list[Answer]:
        endings, asked = (
            {each.id: each for each in jobs.ended},
            {codec.job_of_run(each.run): each for each in questions},
        )
        for id in sorted(self._caseload.open_at_start - {offer.id for offer in jobs.offers}):
            self._caseload.close(endings.get(id) or Ended(id=id, status="withdrawn"))
            remove(self._caseload.records.folder(id) / "answer")
        answers = []
        for offer in jobs.offers:
            self._caseload.consider(offer)
            if offer.id in asked and self._caseload.is_accepted(offer):
                try:
                    answers.append(self._answer(offer, asked[offer.id]))
                except InputError as outage:
                    self._caseload.delay(offer.id, outage)
                except BadMessage as error:
                    log.error("the request of job %s cannot be used: %s", offer.id, error)
        return list(filter(None, answers))

    def _answer(self, offer: Offer, question: Question) -> Answer | None:
        path, request = self._caseload.records.folder(offer.id) / "answer", question.decoded()
        with contextlib.suppress(Damaged):
            given = read_sealed(path, "answer", _Given)
            if given and (given.answer.question, given.data_version) == (question.digest, self._version(offer)):
                self._trip.answered[offer.id] = True
                return given.answer
        if (job := self._caseload.begin(offer, self._bundle)) is None:
            return None
        with contextlib.closing(job):
            reply = codec.decode_from_agent(job.encoded_answer(request))
        assert isinstance(reply, Reply) and isinstance(job.log, AuditedJob)
        operations = sorted({part.operation for part in (request.bundle or {"": request}).values()})
        holds = sorted(kind.value for kind in job.log.kinds_in_all)
        answer = Answer(
            job=offer.id, question=question.digest, operations=operations, holds=holds, figures=Figures.of(reply)
        )
        write_sealed(path, "answer", _Given(data_version=self._version(offer), answer=answer), 0o600)
        self._trip.answered[offer.id] = False
        return answer

    def _version(self, offer: Offer) -> str:
        case = self._caseload.case(offer)
        return case.review.data_version if case and case.review else ""

    def _send(self, hub: x509.Certificate, consents: Consents | None, answers: list[Answer]) -> None:
        """The copy and the audit log's line are on disk before the file is."""
        release, state = Release.of(codec.Hello.of_this_release(self._name)), self._state
        letter = ToHub(site=self._name, number=0, consents=consents, answers=answers, release=release)
        said = _digest(letter.readable() + hub.signature + self._bundle.certificate)
        self._trip.file = self._folder.path_of(state.sent)
        with contextlib.suppress(OSError):
            self._trip.is_unchanged = (said, _digest(self._trip.file.read_bytes())) == (state.said, state.file_digest)
        if not self._trip.is_unchanged:
            letter = letter.model_copy(update={"number": next_number(state.sent)})
            envelope, path = Envelope.sealed("site", letter, self._bundle, hub), self._folder.path_of(letter.number)
            make_folder(self._copy_of(path).parent)
            write_atomically(self._copy_of(path), text := letter.readable(), 0o600)
            digests = {"digest": _digest(envelope.as_file()), "copy": _digest(text)}
            jobs = [each.job for each in answers]
            self._caseload.records.audit.add("file", "", name=path.name, answers=jobs, **digests, **acting_user())
            self._keep(sent=letter.number, said=said, file_digest=digests["digest"])
            self._trip.file = self._folder.write(envelope)
        self._trip.copy = self._copy_of(self._trip.file)

    def _copy_of(self, path: Path) -> Path:
        return self._file.state / "sent" / path.with_suffix(".json").name

    def _stored(self) -> _Correspondence:
        try:
            return read_sealed(self._file.state / "exchange", "exchange", _Correspondence) or _Correspondence()
        except Damaged as error:
            log.warning("%s; a late file from the hub may be taken for a new one", error)
            return _Correspondence()

    def _keep(self, **changes: object) -> None:
        self._state = self._state.model_copy(update=changes)
        write_sealed(self._file.state / "exchange", "exchange", self._state, 0o600)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
