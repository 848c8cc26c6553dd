"""The partial likelihood and its derivatives. Columns are taken one at a time, so that few copies of them are made."""

from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, row_chunks
from starfed_core.models.cox.chains import Hazards
from starfed_core.models.cox.risk_sets import RiskSets


class PartialLikelihood:
    """At one linear predictor. Its derivatives are sums over rows, with no division by their number."""

    def __init__(self, sets: RiskSets, predictor: Vector) -> None:
        self._sets, self._rows = sets, Hazards(sets.chains, sets.weights, predictor)
        below_highest, weights = sets.by_event(self._rows.highest) - predictor[sets.events], sets.weights[sets.events]
        self._tied_risks = None if sets.fractions is None else weights * np.exp(-below_highest)
        self._totals = self._at_risk(None)
        self.loss = float((sets.mean_weights * np.log(self._totals)).sum() + weights @ below_highest)

    def _at_risk(self, by_row: Vector | None) -> Vector:
        """By event: the sum over its risk set, less its fraction of the tied events', each row times its hazard."""
        sets = self._sets
        whole = sets.by_event(self._rows.at_risk(by_row))
        if self._tied_risks is not None and sets.fractions is not None:
            own = self._tied_risks if by_row is None else self._tied_risks * by_row[sets.events]
            whole -= sets.fractions * sets.by_event(sets.by_moment(own))
        return whole

    def _exposed_to(self, by_event: Vector | float) -> Vector:
        """By row: its part in each event that it was at risk of, times that event's figure, summed."""
        sets = self._sets
        hazards = sets.mean_weights * by_event / self._totals
        by_moment = sets.by_moment(hazards)
        if self._tied_risks is None or sets.fractions is None:
            return self._rows.exposed_to(by_moment)
        of_ties = sets.by_moment(np.multiply(hazards, sets.fractions, out=hazards))
        del hazards
        whole = self._rows.exposed_to(by_moment)
        np.subtract.at(whole, sets.events, self._tied_risks * sets.by_event(of_ties))
        return whole

    def _mean(self, column: Vector) -> Vector:
        """By event: of its risk set, weighted by hazard."""
        return self._at_risk(column) / self._totals

    @cached_property
    def expected(self) -> Vector:
        """Each row's expected number of events, times its weight."""
        return self._exposed_to(1.0)

    def slopes(self, by_event: Vector | None = None) -> Vector:
        """In each row's predictor, with each event's part multiplied by `by_event`."""
        sets, slopes = self._sets, self.expected.copy() if by_event is None else self._exposed_to(by_event)
        slopes[sets.events] -= sets.weights[sets.events] * (1.0 if by_event is None else by_event)
        return slopes

    def information(self, columns: Matrix) -> Matrix:
        return _weighted_products(columns, self.expected) - _weighted_products(*self._means(columns))

    def informations(self, columns: Matrix, *by_event: Vector) -> list[Matrix]:
        """One for each set of factors of the events' parts."""
        means, weights = self._means(columns)
        between = [_weighted_products(means, weights * each) for each in by_event]
        del means
        within = [_weighted_products(columns, self._exposed_to(each)) for each in by_event]
        return [whole - part for whole, part in zip(within, between, strict=True)]

    def _means(self, columns: Matrix) -> tuple[Matrix, Vector]:
        means = np.empty((len(self._totals), columns.shape[1]), order="F")
        for column, mean in zip(columns.T, means.T, strict=True):
            np.divide(self._at_risk(column), self._totals, out=mean)
        return means, self._sets.mean_weights

    def diagonal(self, columns: Matrix) -> Vector:
        weights = np.ascontiguousarray(self._sets.mean_weights)
        return np.array([self.expected @ column**2 - weights @ self._mean(column) ** 2 for column in columns.T])

    def curvature_times(self, change: Vector) -> Vector:
        """The Hessian in the predictors, times a change in them."""
        return self.expected * change - self._exposed_to(self._mean(change))

    def score_residuals(self, columns: Matrix) -> Matrix:
        """Each row's part of the score, times its weight."""
        sets, parts = self._sets, np.zeros(columns.shape, order="F")
        for column, part in zip(columns.T, parts.T, strict=True):
            if not column.any():  # such as the constant's, whose zeros then take no memory
                continue
            mean = self._mean(column)
            np.subtract(self._exposed_to(mean), np.multiply(self.expected, column, out=part), out=part)
            own = np.subtract(column[sets.events], sets.mean_over_ties(mean), out=mean)
            own *= sets.weights[sets.events]
            np.add.at(part, sets.events, own)
        return parts


def _weighted_products(columns: Matrix, weights: Vector) -> Matrix:
    """The weights may be negative."""
    products = np.zeros((columns.shape[1], columns.shape[1]))
    for chunk in row_chunks(len(columns), 16 * columns.shape[1]):
        products += (columns[chunk].T * weights[chunk]) @ columns[chunk]
    return products
