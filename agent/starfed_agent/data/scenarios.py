"""A site's rows as they would be if one variable had other values, with all that is worked out from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from starfed_agent.data.derived import Evaluator, with_derived
from starfed_agent.data.design import known_levels
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AnyColumn, Labelling, NumberColumn, TextColumn
from starfed_agent.data.values import Value
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, passing_over_faults
from starfed_core.design.pooled_constants import Constants
from starfed_core.job.expression import Node
from starfed_core.job.spelling import level_key, spell_number
from starfed_core.job.steps import steps_in
from starfed_core.job.variables import Variable
from starfed_core.protocol.documents import Design, Factor

_STEP = 1e-5
"""For a slope, as a share of the variable's size or spread. The powers of a calendar year round too much for less."""
_SHORTEST_STEP, _LONGEST_STEP = 1e-9, 4e-3
"""As shares of its spread."""
_OF_LEAST = 1e-3
"""Of the least value above zero, near which a logarithm bends sharply."""

type Scenario = list[tuple[float, Rows]]
"""Each row's figure is the sum of these multiples of its means: one of them, or two for a slope."""


class _Holding(Evaluator):
    held: dict[Node, Value]
    """Parts of an expression whose values are given."""

    def value(self, node: Node) -> Value:
        return self.held[node] if node in self.held else super().value(node)


@dataclass(frozen=True)
class Scenarios:
    frame: ModelFrame
    rows: Rows
    column: str
    """One of the file's, or a derived one."""
    site: str
    constants: Constants

    @cached_property
    def in_use(self) -> list[Variable]:
        return [*self.frame.variables, *filter(None, [self.frame.use.roles.offset])]

    @cached_property
    def _key(self) -> Callable[[str], str]:
        """A derived column's is slow to find."""
        return cache(self.rows.wanted.key)

    def depends(self, variable: Variable) -> bool:
        names = (variable.column, *self.frame.use.roles.sources([variable.column]))
        return self._key(self.column) in map(self._key, names)

    def is_mixed(self, variable: Variable) -> bool:
        """Whether it is worked out from the varied column and something else."""
        derivation, key = self.frame.use.roles.derived.get(variable.column), self._key
        if derivation is None or key(variable.column) == key(self.column) or not self.depends(variable):
            return False
        return len(self.frame.use.roles.sources([variable.column])) > 1

    def at(self, value: str | float, design: Design) -> Scenario | None:
        """None if the value itself leaves some term without one."""
        own, count = self._whole, len(self.rows.table)
        labelling = _labelled(own.labelling, value if isinstance(value, str) else spell_number(value), count)
        if isinstance(value, str):
            as_written = isinstance(own, TextColumn) and own.as_written
            column: AnyColumn = TextColumn(own.name, np.zeros(count, np.int8), [value], as_written, labelling)
        else:
            column = self._numbers(np.full(count, value), labelling)
        rows = self._with(column, {})
        lacking = self._undefined(rows, design)
        if any(not self.is_mixed(each) for each in lacking):
            return None
        if lacking:  # which value it was would tell of some row's other values
            raise InputError(f"{lacking[0].name} is undefined in some rows at another value of {self.column!r}; set at")
        return [(1.0, rows)]

    def slope(self, design: Design) -> Scenario | None:
        """A central difference. Steps, such as age > 60, stay as they are, since a row may lie on one."""
        values, evaluator = np.zeros(len(self.rows.table)), self.frame.evaluator
        values[self.rows.index] = own = self.rows.numbers(Variable(self.column))
        derived, step = self.frame.use.roles.derived, _step_for(own[~np.isnan(own)])
        expressions = (derived[each.column].expression for each in self.in_use if each.column in derived)
        held = {node: evaluator.value(node) for each in expressions for node in steps_in(each)}
        sides = [(sign / (2 * step), self._with(self._numbers(values + sign * step, None), held)) for sign in (-1, 1)]
        return None if any(self._undefined(rows, design) for _, rows in sides) else sides

    @property
    def _whole(self) -> AnyColumn:
        return replace(self.rows, index=slice(None)).column(self.column)

    def _numbers(self, values: Vector, labelling: Labelling | None) -> NumberColumn:
        own = self._whole
        return NumberColumn(own.name, values, False, labelling, own.dates if isinstance(own, NumberColumn) else None)

    def _with(self, column: AnyColumn, held: dict[Node, Value]) -> Rows:
        rows, derived, key = self.rows, self.frame.use.roles.derived, self._key(self.column)
        changed = replace(rows, table=replace(rows.table, columns=rows.table.columns | {key: column}))
        evaluator = _Holding(self.frame.evaluator.with_column(self.column, column).rows, self.site, self.constants)
        evaluator.held = held
        names = [each.column for each in self.in_use if self.depends(each) and self._key(each.column) != key]
        return with_derived(evaluator, changed, {name: derived[name] for name in names})

    def _undefined(self, rows: Rows, design: Design) -> list[Variable]:
        factors = {each.variable: each for term in design.terms for each in term}
        if offset := self.frame.use.roles.offset:
            factors.setdefault(offset, Factor(column=offset.column, transform=offset.transform, power=offset.power))
        return [each for each, factor in factors.items() if self.depends(each) and not _is_defined(rows, factor)]


def _is_defined(rows: Rows, factor: Factor) -> bool:
    if factor.levels is not None:
        return bool(known_levels(rows, Design(terms=[[factor]])).all())
    with passing_over_faults():
        return bool(np.isfinite(rows.numbers(factor.variable)).all())
    return False


def _labelled(labelling: Labelling | None, level: str, count: int) -> Labelling | None:
    """So that an expression finds the level by its code and by its label alike."""
    if labelling is None:
        return None
    code = next((code for code, label in labelling.labels.items() if level_key(label) == level_key(level)), level)
    own = code if labelling.are_levels else level
    return replace(labelling, codes=TextColumn(labelling.codes.name, np.zeros(count, np.int8), [own]))


def _step_for(values: Vector) -> float:
    """A power of two, so that adding it rounds little and it shows no row's value."""
    if not len(values):
        return 1.0
    middle = float(np.median(values))
    spread = float(np.median(np.abs(values - middle))) or float(values.std()) or _OF_LEAST * abs(middle) or 1.0
    least = float(values[values > 0].min(initial=math.inf)) if values.min() >= 0 else math.inf
    step = min(_STEP * max(spread, abs(middle)), _LONGEST_STEP * spread, _OF_LEAST * least)
    return math.ldexp(0.5, math.frexp(max(step, _SHORTEST_STEP * spread))[1])
