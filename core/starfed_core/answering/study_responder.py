"""An agent's half of a study: a responder for each analysis, behind a gate of its own."""

from collections.abc import Callable

from starfed_core.answering.responder import Responder
from starfed_core.protocol.catalogue import OPERATIONS
from starfed_core.protocol.envelope import Reply, Request, is_full
from starfed_core.protocol.operation import BeforePlan, Holdings


class StudyResponder:
    def __init__(self, source: Holdings, begin: Callable[[str], Responder]) -> None:
        self._source, self._begin = source, begin
        self._responders: dict[str, Responder] = {}

    def answer(self, request: Request) -> Reply:
        asked, bundle = request.bundle or {}, dict[str, Reply]()
        # New data is taken up only while every analysis is being set up, and then by all of them.
        is_new = all(map(_comes_before_plan, asked.values())) and self._source.refresh()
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
        return Reply(id=request.id, bundle=bundle)


def _comes_before_plan(request: Request) -> bool:
    return any(kind.wire_name == request.operation and issubclass(kind, BeforePlan) for kind in OPERATIONS)
