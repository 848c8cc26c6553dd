"""Sites that have refused or stayed away, until the run goes on without them or ends."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from starfed_core.base.durations import duration
from starfed_core.base.errors import InputError, SiteError, listing
from starfed_core.runtime.exchanges import Exchanges
from starfed_core.runtime.outcome import REFUSED, Ending
from starfed_core.runtime.presence import Presence

_ROLL_CALL_SECONDS = 10.0
"""A job that is refused waits so long for absent sites, which may be just starting and about to refuse it too."""
_CAUSES_QUOTED = 8


class Refusals(InputError):
    """Of several sites. None of them may see it, since it holds the others' causes."""

    def __init__(self, errors: Iterable[SiteError], more: str = "") -> None:
        self.by_site, self._more = {each.site: each for each in sorted(errors, key=lambda each: each.site)}, more
        quoted, rest = list(self.by_site.values())[:_CAUSES_QUOTED], list(self.by_site)[_CAUSES_QUOTED:]
        parts = [*map(str, quoted), f"it is also refused by {listing(rest, len(rest))}" * bool(rest), more]
        super().__init__("; ".join(filter(None, parts)))

    def __reduce__(self) -> tuple[type[Refusals], tuple[list[SiteError], str]]:
        return Refusals, (list(self.by_site.values()), self._more)


def refusal_of(errors: Collection[SiteError], more: str = "") -> InputError:
    return Refusals(errors, more) if more or len(errors) > 1 else next(iter(errors))


class SitesLost(Exception):
    """Raised within the flow of a run that can spare them."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        self.reasons = reasons

    @classmethod
    def by_refusal(cls, errors: Iterable[SiteError]) -> SitesLost:
        return cls({each.site: REFUSED + str(each).removeprefix(f"site {each.site!r}: ") for each in errors})


@runtime_checkable
class MaySpareSites(Protocol):
    def obstacle(self, lost: Collection[str]) -> str:
        """Why it cannot go on without these; empty if it can."""


@dataclass
class Losses:
    names: Sequence[str]
    since: float
    unheard: set[int]
    """Those that might yet refuse too."""
    refusals: dict[int, SiteError] = field(default_factory=dict)
    absent: dict[int, float] = field(default_factory=dict)
    """The patience that each has run out."""

    def add(self, agent: int, why: SiteError | float) -> None:
        self.unheard.discard(agent)
        if isinstance(why, SiteError):
            self.refusals[agent] = why
            self.absent.pop(agent, None)
        elif agent not in self.refusals:
            self.absent[agent] = why

    @property
    def lost(self) -> list[str]:
        return [self.names[agent] for agent in (*self.refusals, *self.absent)]

    @property
    def roll_call_ends(self) -> float:
        return self.since + _ROLL_CALL_SECONDS

    def call_roll(self, exchanges: Exchanges, presence: Presence, now: float) -> list[int]:
        """Whom to ask now, so that a refusal can name all that refuse. It gives up on those that may never say."""

        def is_awaited(agent: int) -> bool:
            if agent in exchanges.outstanding:
                return now < self.roll_call_ends or math.isfinite(exchanges.deadline(agent))
            if agent in presence.away:
                return now < self.roll_call_ends or presence.is_expected(agent)
            return not exchanges.agents[agent].is_silent

        self.unheard = set(filter(is_awaited, self.unheard)) if self.refusals else set()
        return sorted((self.unheard & presence.here).difference(exchanges.outstanding))

    def to_go_on(self) -> SitesLost:
        absent = {self.names[agent]: f"no answer {_for(seconds)}" for agent, seconds in self.absent.items()}
        return SitesLost({**absent, **SitesLost.by_refusal(self.refusals.values()).reasons})

    def ending(self, also_away: Iterable[int], obstacle: str) -> Ending:
        return Ending("incomplete", "; ".join(filter(None, [self._no_answer(also_away), obstacle])), resumable=True)

    def error(self, obstacle: str) -> InputError:
        return refusal_of(self.refusals.values(), obstacle and "; ".join(filter(None, [self._no_answer(()), obstacle])))

    def _no_answer(self, also_away: Iterable[int]) -> str:
        names = listing(self.names[agent] for agent in sorted({*self.absent, *also_away}))
        return f"no answer from {names} {_for(max(self.absent.values()))}" if self.absent else ""


def _for(patience: float) -> str:
    return f"for {duration(patience)} (network.patience)"
