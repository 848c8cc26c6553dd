"""Working out `fitted(NAME)` for a site's rows, from the columns as that fit read them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from starfed_agent.data.cells_left_out import in_cell
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.derived import Evaluator, with_derived
from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.fitted_table import FittedTable
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, Table, Wanted
from starfed_agent.data.value_labels import with_shared_labels
from starfed_agent.data.values import Numbers
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import BadMessage
from starfed_core.design.site_warnings import columns_named
from starfed_core.job.data_table import FittedInput, Selection
from starfed_core.job.tables import ModelSettings
from starfed_core.job.variables import Variable
from starfed_core.maths.families import FAMILIES, family_of
from starfed_core.protocol.documents import Design, Plan
from starfed_core.protocol.predictor import Predictor


def read_with_predictions(read: Callable[[Wanted], Table], wanted: Wanted, selection: Selection, site: str) -> Table:
    """Each fit gets a reading of its own, since a column can be levels in one model and a number in another."""
    if not selection.fitted:
        return read(wanted)
    fits = {name: _Fit.read(read, each, wanted.edition) for name, each in selection.fitted.items()}
    if not wanted.others:  # a column that is only behind a fit may hold both words and numbers
        own = set(map(wanted.key, columns_named(selection.without_fits())))
        as_text = (name for each in fits.values() for name in each.rows.wanted.as_text if wanted.key(name) not in own)
        wanted = replace(wanted, as_text=(*wanted.as_text, *as_text))
    return FittedTable(**vars(read(wanted)), predictions=Predictions(fits, site))


@dataclass(frozen=True)
class _Fit:
    given: FittedInput
    predictor: Predictor | None
    rows: Rows
    """All of the file's, whichever of them it was fitted to."""

    @classmethod
    def read(cls, read: Callable[[Wanted], Table], given: FittedInput, edition: int) -> _Fit:
        predictor, own = Predictor.parse(given.predictor) if given.predictor else None, ColumnUse(given.data).wanted
        as_text = tuple(name for name in own.as_text if own.key(name) in map(own.key, given.columns))
        wanted = Wanted(tuple(given.columns), as_text=as_text, keep_case=own.keep_case, edition=edition)
        # With no column at all, a reader could not tell which lines are rows.
        table = read(wanted if given.columns else replace(wanted, others=True, purpose="show"))
        wanted = replace(wanted, found={key: each.name for key, each in table.columns.items()})
        table = with_shared_labels(table, wanted, predictor.value_labels if predictor else {})
        return cls(given, predictor, Rows(table, wanted, slice(None), given.data.letter_case))

    def with_column(self, name: str, column: AnyColumn, lines: Indices) -> _Fit:
        table, key = self.rows.table, self.rows.wanted.key(name)
        if key not in table.columns:
            return self
        columns = table.columns | {key: column.take(_places(lines, table.lines))}
        return replace(self, rows=replace(self.rows, table=replace(table, columns=columns)))


@dataclass
class Predictions:
    fits: Mapping[str, _Fit]
    site: str
    _found: dict[str, Numbers | None] = field(default_factory=dict)

    def is_known(self, fit: str) -> bool:
        return self._fit(fit).predictor is not None

    def of(self, fit: str, lines: Indices) -> Numbers:
        own = self._fit(fit)
        if fit not in self._found:
            self._found[fit] = None  # while it is worked out
            self._found[fit] = self._predicted(own)
        if (found := self._found[fit]) is None:
            raise BadMessage("its fits rest on each other in a circle")
        if np.array_equal(lines, own.rows.lines):
            return found
        at = _places(own.rows.lines, lines)
        return Numbers(found.values[at], found.missing[at] | (own.rows.lines[at] != lines))

    def with_column(self, name: str, column: AnyColumn, lines: Indices) -> Predictions:
        return Predictions({fit: each.with_column(name, column, lines) for fit, each in self.fits.items()}, self.site)

    def _fit(self, name: str) -> _Fit:
        if name not in self.fits:
            raise BadMessage("its set-up lacks a fit that the job rests on")
        return self.fits[name]

    @np.errstate(all="ignore")
    def _predicted(self, fit: _Fit) -> Numbers:
        """Missing where a value is, or in a level that the fit has not seen."""
        data, predictor = fit.given.data, fit.predictor
        roles, variables = data.roles, data.variables_of_predictor or []
        names = [each.column for each in variables]
        rows = replace(fit.rows, table=FittedTable(**vars(fit.rows.table), predictions=self))
        evaluator = Evaluator(rows, self.site, predictor.constants if predictor else {})
        rows = with_derived(evaluator, rows, {name: roles.derived[name] for name in names if name in roles.derived})
        is_present = rows.complete(names)
        if predictor is None:
            return Numbers(np.ones(len(rows)), ~is_present)
        _check_against_job(predictor, fit.given, rows)
        is_present &= known_levels(rows, predictor.design)
        for cell in predictor.left_out:
            is_present &= ~in_cell(rows, cell)
        is_defined = is_present.copy()
        is_defined[is_present] = _are_finite(rows.where(is_present), variables)
        linear = _linear_predictor(rows.where(is_defined), predictor, roles.offset)
        values = np.full(len(rows), np.nan)
        values[is_defined] = family_of(ModelSettings(loss=fit.given.loss, link=fit.given.link)).mean(linear)
        return Numbers(values, ~is_present)


def _places(among: Indices, lines: Indices) -> Indices:
    return np.minimum(among.searchsorted(lines), len(among) - 1)


def _check_against_job(predictor: Predictor, given: FittedInput, rows: Rows) -> None:
    """With terms or levels of its own choosing, the server could give any row any value."""
    key, terms = rows.wanted.key, predictor.design.terms
    named = {frozenset(key(each.name) for each in term) for term in ColumnUse(given.data).terms(rows.table)}
    if given.loss not in FAMILIES or any(frozenset(key(v.variable.name) for v in term) not in named for term in terms):
        raise BadMessage("its coefficients are of terms that the job does not name")
    for factor in (each for term in terms for each in term if each.levels is not None):
        if not rows.has_levels(factor.variable) and rows.complete([factor.column]).any():
            raise BadMessage("its coefficients take a column of numbers for one of levels")


def _are_finite(rows: Rows, variables: list[Variable]) -> Mask:
    """The fit's own `where` may have kept it from the logarithm of 0, which is no fault until that row is used."""
    found = np.ones(len(rows), dtype=bool)
    for each in (each for each in variables if not rows.has_levels(each)):
        found &= np.isfinite(each.apply(rows.numbers(Variable(each.column))))
    return found


def _linear_predictor(rows: Rows, predictor: Predictor, offset: Variable | None) -> Vector:
    """Term by term, so that no whole design is held."""
    found, design, start = np.full(len(rows), predictor.intercept), predictor.design, 0
    for term, width in zip(design.terms, design.term_widths, strict=True):
        coefficients = np.array(predictor.coefficients[start : (start := start + width)])
        found += design_matrix(rows, Plan(design=Design(terms=[term]))) @ coefficients
    return found + rows.numbers(offset) if offset else found
