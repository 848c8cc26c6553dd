"""An agent's half of a study: a responder for each analysis, behind a gate of its own."""

from collections.abc import Callable

from starfed_core.answering.responder import Responder
from starfed_core.base.errors import DATA_CHANGED
from starfed_core.protocol.catalogue import OPERATIONS
from starfed_core.protocol.data_versions import joined
from starfed_core.protocol.envelope import Reply, Request, is_full
from starfed_core.protocol.operation import BeforePlan, Holdings


class StudyResponder:
    def __init__(self, source: Holdings, begin: Callable[[str], Responder]) -> None:
        self._source, self._begin = source, begin
        self._responders: dict[str, Responder] = {}
        self._forget_version()

    def _forget_version(self) -> None:
        self._data_version, self._in_version = "", set[str]()

    def answer(self, request: Request) -> Reply:
        asked, bundle = request.bundle or {}, dict[str, Reply]()
        is_new = self._takes_up_new_data(request)
        self._responders = {
            name: each for name, each in self._responders.items() if name in request.underway and not is_new
        }
        for name, part in asked.items():
            if name not in self._responders:
                self._responders[name] = self._begin(name)
            part.id = request.id
            bundle[name] = self._responders[name].answer(part)
            if is_full(bundle):
                break
        return Reply(id=request.id, document=self._version_behind(bundle), bundle=bundle)

    def _takes_up_new_data(self, request: Request) -> bool:
        """Only as a study begins, or where the server names other data than that in memory; and then for all."""
        if request.fingerprint and self._data_version and joined(request.fingerprint, self._data_version):
            return False
        self._forget_version()
        parts = (request.bundle or {}).values()
        return bool(request.fingerprint or all(map(_comes_before_plan, parts))) and self._source.refresh()

    def _version_behind(self, bundle: dict[str, Reply]) -> str:
        """A site that has admitted no analysis says nothing of its data."""
        for name, reply in bundle.items():
            if reply.refusal == DATA_CHANGED:
                self._forget_version()  # so that it looks again, once the old data has been put back
                break
            if not (reply.refusal or reply.needs_setup or name in self._in_version):
                self._data_version = self._responders[name].gate.data_version(self._data_version)
                self._in_version.add(name)
        return self._data_version


def _comes_before_plan(request: Request) -> bool:
    return any(kind.wire_name == request.operation and issubclass(kind, BeforePlan) for kind in OPERATIONS)
