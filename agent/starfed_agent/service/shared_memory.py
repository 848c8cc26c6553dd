"""The memory of the jobs that a site answers at once. One that would fit alone waits for room, and is not refused."""

from starfed_agent.guards.memory import check_memory
from starfed_core.base.errors import InputError, Outage

_MARGIN = 2.0
"""A job's own figure is a lower bound."""


class NoRoom(Outage):
    def __init__(self, needed: float) -> None:
        super().__init__("other jobs have its memory")
        self.needed = needed


class SharedMemory:
    def __init__(self, allowed: float | None) -> None:
        self._allowed, self._held = allowed, dict[str, float]()

    def has_room(self, needed: float) -> bool:
        try:
            if taken := sum(list(self._held.values())):
                check_memory("all jobs", _MARGIN * (taken + needed), self._allowed)
        except InputError:
            return False
        return True

    def check(self, needed: float) -> None:
        if not self.has_room(needed):
            raise NoRoom(needed)

    def hold(self, id: str, needed: float) -> None:
        self._held[id] = needed

    def let_go(self, id: str) -> None:
        self._held.pop(id, None)
