"""Sums over the rows at risk at each event time of each stratum, and the partial likelihood that is made of them.

A row is at risk over a range of event times. Running totals would subtract what leaves the range, and lose every
digit where hazards differ widely. So each range is cut into the nodes of a binary tree, and sums only ever add.
Each node and each risk set is scaled by its own greatest hazard, so that none overflows or vanishes.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.models.observations import Spans

_SAME_TIME = 1.5e-8
"""As in R, times that differ by less than this share of the mean time are tied."""


def _cover(first: Indices, end: Indices, leaves: int) -> Any:
    """For each range, the nodes that make it up. Node 1 is the root, and the leaves begin at `leaves`."""
    low, high, owners, nodes = first + leaves, end + leaves, [np.zeros(0, int)], [np.zeros(0, int)]
    while (is_open := low < high).any():
        left, right = is_open & (low % 2 == 1), is_open & (high % 2 == 1)
        owners += [np.flatnonzero(left), np.flatnonzero(right)]
        nodes += [low[left], high[right] - 1]
        low, high = (low + 1) // 2, high // 2
    at = np.concatenate(owners), np.concatenate(nodes)
    return sparse.csr_array((np.ones(len(at[0])), at), (len(first), 2 * leaves))


class RiskSets:
    """Quantities "by event" have an entry for each row with an event; tied events take Efron's fractions in turn."""

    def __init__(self, spans: Spans, is_event: Mask, weights: Vector, uses_efron: bool) -> None:
        self.weights, self.events = weights, np.flatnonzero(is_event)
        times = np.unique(np.append(spans.stops, [] if spans.starts is None else spans.starts))
        rank = np.cumsum(np.diff(times, prepend=-np.inf) > _SAME_TIME * np.abs(times).sum() / max(len(times), 1))
        base = spans.strata * (len(times) + 1)
        stops = base + rank[times.searchsorted(spans.stops)]
        starts = base + (0 if spans.starts is None else rank[times.searchsorted(spans.starts)])
        moments, self.moment = np.unique(stops[self.events], return_inverse=True)
        self.times = spans.stops[self.events]
        self._first, self._end = moments.searchsorted(starts, "right"), moments.searchsorted(stops, "right")
        self._leaves = 1 << max(len(moments) - 1, 0).bit_length()
        self.cover = _cover(self._first, self._end, self._leaves)
        self.ancestors = (self.moment + self._leaves)[:, None] >> np.arange(self._leaves.bit_length())
        """By event: the nodes whose rows make up its risk set."""
        self._ties = sparse.csr_array(
            (np.ones(len(self.events)), (np.arange(len(self.events)), self.moment)), (len(self.events), len(moments))
        )
        tied, order = np.bincount(self.moment)[self.moment], np.argsort(self.moment, kind="stable")
        turn = np.empty(len(order))
        turn[order] = np.arange(len(order)) - self.moment[order].searchsorted(self.moment[order])
        self.fractions, self._tied = turn / tied * uses_efron, tied
        self.mean_weights = self.over_ties(weights[self.events]) / tied

    def over_ties(self, by_event: Any) -> Any:
        return self._ties @ (self._ties.T @ by_event)

    def mean_over_ties(self, by_event: Matrix) -> Matrix:
        return np.asarray(self.over_ties(by_event) / self._tied[:, None])

    def sizes(self) -> Vector:
        """By event: the rows at risk."""
        return np.asarray(self.cover.sum(axis=0)[self.ancestors].sum(axis=1))

    def concordance(self, predictor: Vector) -> tuple[float, float]:
        """The weight of the pairs whose earlier event has the higher predictor, with ties as halves; and of all
        pairs that can be compared. Events at one time cannot."""
        rounded = np.round(predictor / (np.abs(predictor).max(initial=0) or 1.0), 12)
        ranks, end = np.unique(rounded, return_inverse=True)[1], self._end.copy()
        end[self.events] -= 1
        cover, width = _cover(self._first, end, self._leaves).tocoo(), len(predictor) + 1
        keys = cover.col.astype(np.int64) * width + ranks[cover.row]
        order = np.argsort(keys)
        keys, running = keys[order], np.append(0.0, self.weights[cover.row[order]].cumsum())
        nodes, own = self.ancestors * width, ranks[self.events][:, None]
        none, below, level, every = (running[keys.searchsorted(nodes + edge)] for edge in (0, own, own + 1, width))
        weights = self.weights[self.events]
        return float(weights @ ((below + level) / 2 - none).sum(axis=1)), float(weights @ (every - none).sum(axis=1))


class PartialLikelihood:
    """At one linear predictor. Its derivatives are sums over rows, with no division by their number."""

    def __init__(self, sets: RiskSets, predictor: Vector) -> None:
        cover, ancestors, self._sets = sets.cover, sets.ancestors, sets
        rows = np.repeat(np.arange(len(predictor)), np.diff(cover.indptr))
        by_node = np.full(cover.shape[1], -np.inf)
        np.maximum.at(by_node, cover.indices, predictor[rows])
        highest = by_node[ancestors].max(axis=1)
        self._below_highest = highest - predictor[sets.events]
        self._tied_risks = sets.weights[sets.events] * np.exp(-self._below_highest)
        risks = sets.weights[rows] * np.exp(predictor[rows] - by_node[cover.indices])
        self._rows_to_nodes = sparse.csr_array((risks, cover.indices, cover.indptr), cover.shape)
        scales, starts = np.exp(by_node[ancestors] - highest[:, None]), np.arange(len(highest) + 1) * ancestors.shape[1]
        self._events_to_nodes = sparse.csr_array(
            (scales.ravel(), ancestors.ravel(), starts), (len(highest), len(by_node))
        )
        self._totals = self._at_risk(np.ones(len(predictor)))
        self._hazards = sets.mean_weights / self._totals

    def _at_risk(self, by_row: Any) -> Any:
        """By event: the sum over its risk set, less its fraction of the tied events', each row times its hazard."""
        sets, whole = self._sets, self._events_to_nodes @ (self._rows_to_nodes.T @ by_row)
        return whole - (sets.fractions * sets.over_ties((self._tied_risks * by_row[sets.events].T).T).T).T

    def _exposed_to(self, by_event: Any) -> Any:
        """The transpose of `_at_risk`. By row: the sum over the events that it was at risk of."""
        sets, whole = self._sets, self._rows_to_nodes @ (self._events_to_nodes.T @ by_event)
        whole[sets.events] -= (self._tied_risks * sets.over_ties((sets.fractions * by_event.T).T).T).T
        return whole

    @property
    def loss(self) -> float:
        sets = self._sets
        return float(sets.mean_weights @ np.log(self._totals) + sets.weights[sets.events] @ self._below_highest)

    @cached_property
    def expected(self) -> Vector:
        """Each row's expected number of events, times its weight."""
        return np.asarray(self._exposed_to(self._hazards))

    def slopes(self, by_event: Vector | float = 1.0) -> Vector:
        """In each row's predictor, with each event's part multiplied by `by_event`."""
        sets = self._sets
        slopes: Vector = self._exposed_to(self._hazards * by_event)
        slopes[sets.events] -= sets.weights[sets.events] * by_event
        return slopes

    def means(self, columns: Matrix) -> Matrix:
        """By event: of its risk set, weighted by hazard."""
        return np.asarray(self._at_risk(columns) / self._totals[:, None])

    def information(self, columns: Matrix, by_event: Vector | float = 1.0) -> Matrix:
        means, by_row = self.means(columns), self._exposed_to(self._hazards * by_event)
        return np.asarray((columns.T * by_row) @ columns - (means.T * (self._sets.mean_weights * by_event)) @ means)

    def diagonal(self, columns: Matrix) -> Vector:
        return np.asarray(self.expected @ columns**2 - self._sets.mean_weights @ self.means(columns) ** 2)

    def curvature_times(self, change: Vector) -> Vector:
        """The Hessian in the predictors, times a change in them."""
        return np.asarray(self.expected * change - self._exposed_to(self._hazards * self.means(change[:, None])[:, 0]))

    def score_residuals(self, columns: Matrix) -> Matrix:
        """Each row's part of the score, times its weight."""
        sets, means = self._sets, self.means(columns)
        parts = self._exposed_to(self._hazards[:, None] * means) - self.expected[:, None] * columns
        parts[sets.events] += sets.weights[sets.events, None] * (columns[sets.events] - sets.mean_over_ties(means))
        return np.asarray(parts)
