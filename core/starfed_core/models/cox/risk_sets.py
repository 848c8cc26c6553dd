"""Who is at risk at each moment: a time at which a stratum has an event."""

from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Vector, dense_ranks
from starfed_core.models.cox.chains import Chains
from starfed_core.models.observations import Spans

_SAME_TIME = 1.5e-8
"""As in R, times that differ by less than this share of the mean time are tied."""


def _places(spans: Spans) -> Indices:
    """Of the stops and then any starts, in the order of the strata and within each of time. Tied times share one."""
    times = spans.stops if spans.starts is None else np.append(spans.stops, spans.starts)
    ranks = dense_ranks(times)
    distinct = np.empty(ranks.max(initial=-1) + 1)
    distinct[ranks] = times
    is_later = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * np.abs(distinct).sum() / max(len(distinct), 1)
    ranks = is_later.cumsum(dtype=ranks.dtype)[ranks]
    if not spans.strata.any():
        return ranks
    return dense_ranks(np.resize(spans.strata, len(times)).astype(int) * (len(distinct) + 1) + ranks)


class RiskSets:
    """Quantities "by event" have an entry for each row with an event; tied events take Efron's fractions in turn."""

    def __init__(self, spans: Spans, is_event: Mask, weights: Vector, uses_efron: bool) -> None:
        places, count = _places(spans), len(is_event)
        self.weights, self._stops = weights, spans.stops
        events = np.flatnonzero(is_event)
        self.events = events[np.argsort(places[events], kind="stable")].astype(places.dtype)
        """In the order of their moments."""
        is_moment = np.zeros(places.max(initial=-1) + 1, bool)
        is_moment[places[events]] = True
        moments_so_far = is_moment.cumsum(dtype=places.dtype)
        self.end: Indices = moments_so_far[places[:count]]
        self.moment: Indices = self.end[self.events] - 1
        self.tied = np.bincount(self.moment).astype(places.dtype)
        """By moment: its events."""
        self.strata_of_moments = np.zeros(len(self.tied), spans.strata.dtype)
        self.strata_of_moments[self.moment] = spans.strata[self.events]
        strata = np.arange(int(spans.strata.max(initial=0)) + 1)
        opening = self.strata_of_moments.searchsorted(strata).astype(places.dtype)[spans.strata]
        self.first: Indices = opening if spans.starts is None else moments_so_far[places[count:]]
        """A row is at risk from this moment to just before `end`."""
        self.first[self.events] = np.minimum(self.first[self.events], self.moment)  # a start may tie with its own stop
        self.is_late: Mask = self.first > opening
        self.has_ties = len(self.tied) < len(events)
        self.fractions = self._efrons_fractions() if uses_efron and self.has_ties else None
        own = weights[self.events]
        self.mean_weights = (
            self.mean_over_ties(own) if own.size and np.ptp(own) else np.broadcast_to(own[:1], own.shape)
        )

    def _efrons_fractions(self) -> Vector:
        before = self.tied.cumsum() - self.tied
        return np.asarray((np.arange(len(self.events)) - before[self.moment]) / self.tied[self.moment])

    @cached_property
    def chains(self) -> Chains:
        return Chains(self.first, self.end, self.is_late, len(self.tied))

    @property
    def times(self) -> Vector:
        """By event."""
        return self._stops[self.events]

    def by_moment(self, by_event: Vector) -> Vector:
        return np.add.reduceat(by_event, self.tied.cumsum() - self.tied) if self.has_ties else by_event

    def by_event(self, by_moment: Vector) -> Vector:
        return np.repeat(by_moment, self.tied) if self.has_ties else by_moment

    def mean_over_ties(self, by_event: Vector) -> Vector:
        return self.by_event(self.by_moment(by_event) / self.tied) if self.has_ties else by_event

    def sizes(self) -> Indices:
        """By event: the rows at risk."""
        joining, leaving = (np.bincount(each, minlength=len(self.tied) + 1) for each in (self.first, self.end))
        return np.asarray((joining - leaving).cumsum()[self.moment])
