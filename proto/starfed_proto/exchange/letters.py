"""What the files hold. Each letter is its sender's whole state, so one that is lost needs no repair."""

import base64
import contextlib
import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import JsonValue

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.documents import Document
from starfed_core.protocol.envelope import Reply, Request
from starfed_proto import codec
from starfed_proto.study import Consents, JobId, OfferedJobs


class Letter(Document):
    """It repeats its envelope, so that nobody can sign another's ciphertext as their own."""

    site: str
    number: int

    def readable(self) -> bytes:
        return (_laid_out(self.model_dump(mode="json", exclude_defaults=True), "") + "\n").encode()


class Question(Document):
    run: str
    request: str
    """As on the wire, in base64."""

    @classmethod
    def of(cls, run: str, request: bytes) -> Question:
        return cls(run=run, request=base64.b64encode(request).decode())

    @property
    def digest(self) -> str:
        return hashlib.sha256(f"{self.run} {self.request}".encode()).hexdigest()

    def decoded(self) -> Request:
        with contextlib.suppress(ValueError):
            if isinstance(request := codec.decode_from_server(base64.b64decode(self.request)), Request):
                return request
        raise BadMessage("it is no request")


class ToSite(Letter):
    jobs: OfferedJobs = OfferedJobs()
    questions: list[Question] = []


class Figures(Document):
    """A reply, for a person to read. Its numbers have all their digits."""

    id: int = 0
    refusal: str = ""
    document: dict[str, JsonValue] | str = ""
    numbers: dict[str, float] = {}
    vector: list[float] | None = None
    vectors: dict[str, list[float]] = {}
    whole: bool = False
    overflow: bool = False
    needs_setup: bool = False
    analyses: dict[str, Figures] = {}

    @classmethod
    def of(cls, reply: Reply) -> Figures:
        plain: dict[str, Any] = {name: getattr(reply, name) for name in _AS_THEY_ARE}
        return cls(
            **plain,
            document=_unfolded(reply.document),
            vector=None if reply.vector is None else reply.vector.tolist(),
            vectors={name: each.tolist() for name, each in reply.vectors.items()},
            analyses={name: cls.of(each) for name, each in (reply.bundle or {}).items()},
        )

    def reply(self) -> Reply:
        return Reply(
            **{name: getattr(self, name) for name in _AS_THEY_ARE},
            document=self.document if isinstance(self.document, str) else json.dumps(self.document),
            vector=None if self.vector is None else np.array(self.vector, float),
            vectors={name: np.array(each, float) for name, each in self.vectors.items()},
            bundle={name: each.reply() for name, each in self.analyses.items()} or None,
        )


_AS_THEY_ARE = ("id", "refusal", "numbers", "whole", "overflow", "needs_setup")


class Answer(Document):
    job: JobId
    question: str
    """Its digest."""
    operations: list[str] = []
    holds: list[str] = []
    """Each kind of thing among the figures, in the words of the review."""
    figures: Figures


class Release(Document):
    version: str
    edition: int
    operations: list[str]

    @classmethod
    def of(cls, hello: codec.Hello) -> Release:
        return cls(version=hello.version, edition=hello.edition, operations=list(hello.operations))

    def hello(self, name: str) -> codec.Hello:
        own = codec.Hello.of_this_release(name)
        return replace(own, version=self.version[:40], edition=self.edition, operations=tuple(self.operations))


class ToHub(Letter):
    consents: Consents | None = None
    """None from a site that could not open the hub's file, and only introduces itself."""
    answers: list[Answer] = []
    release: Release


def _unfolded(document: str) -> dict[str, JsonValue] | str:
    with contextlib.suppress(ValueError):
        if isinstance(found := json.loads(document), dict):
            return found
    return document


def _laid_out(value: Any, indent: str) -> str:
    """JSON with a line for each key, and each list of numbers or words on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _laid_out(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value)
