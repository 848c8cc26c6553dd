"""The rows of a table of characteristics. Unlike a model, it keeps a row that lacks a value in one of its columns."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.derived import Evaluator, check_defined, with_derived
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.expression import Node
from starfed_core.job.spelling import level_order
from starfed_core.job.table_columns import Step, steps_of
from starfed_core.job.variables import Variable


class TableRows:
    def __init__(self, table: Table, use: ColumnUse, site: str) -> None:
        if table.matrix is not None:
            raise InputError(f"{table.source} is a LIBSVM file, whose columns have no names for a table")
        self.use, self.roles, self.by, self.site = use, use.roles, use.roles.label or "", site
        self.variables = [variable for term in use.terms(table) for variable in term]
        wanted = replace(use.wanted, found={key: each.name for key, each in table.columns.items()})
        self.as_read = Rows(table, wanted, slice(None), use.selection.letter_case)
        self.evaluator = Evaluator(self.as_read, site, {})
        every, is_left = with_derived(self.evaluator, self.as_read, use.roles.derived), np.ones(len(table), bool)
        self.left_out: list[tuple[Step, Mask]] = []
        for step in steps_of(use.roles):
            passes = self._passes(step, every, is_left)
            self.left_out.append((step, is_left & ~passes))
            is_left &= passes
        self.everything, self.rows = every, every.where(is_left)
        for name in dict.fromkeys([self.by, *(each.column for each in self.variables)]):
            self._check(name)

    def _passes(self, step: Step, every: Rows, is_left: Mask) -> Mask:
        if step.condition:
            # As a part of `a & b`, any number but 0 is true.
            return self.evaluator.holds(Node("&", (step.condition, Node("constant", value=True))))
        if step.kind == "missing":
            return every.complete([step.subject])
        check_defined(left := every.where(is_left), [step.subject])
        weights = np.zeros(len(every))
        weights[is_left] = left.numbers(Variable(step.subject))
        every.require(weights >= 0, step.subject, "a negative weight")
        return weights > 0

    def _check(self, name: str) -> None:
        selection, present = self.use.selection, self.rows.where(self.rows.complete([name]))
        if name in self.roles.derived:
            check_defined(present, [name])
        if (levels := selection.declared(selection.levels, name)) is not None:
            present.require(present.narrow_codes(name, levels) >= 0, name, "a value that data.levels does not list")

    @cached_property
    def weights(self) -> Vector | None:
        return self.rows.numbers(Variable(self.roles.weights)) if self.roles.weights else None

    def has_value(self, variable: Variable) -> Mask:
        return self.rows.complete([variable.column])

    def numbers(self, variable: Variable) -> Vector:
        """Of the rows that have a value."""
        return self.rows.where(self.has_value(variable)).numbers(variable)

    def common_levels(self, name: str, least: int) -> list[str]:
        """In an order that does not show which is the most frequent."""
        counts = self.rows.where(self.rows.complete([name])).level_counts(name, warns=False)
        return sorted((level for level, count in counts.items() if count >= least), key=level_order)

    def arms(self, least: int) -> tuple[list[str], Indices]:
        """Those with at least so many rows, and each row's. The rows of the others count with the largest."""
        names = self.common_levels(self.by, least)
        codes = self.rows.codes(self.by, names)
        return names, np.where(codes < 0, np.bincount(codes[codes >= 0], minlength=1).argmax(), codes)

    def sources(self, *names: str) -> list[str]:
        """The file's columns behind these, as it spells them."""
        return list(map(self.rows.spelling, self.roles.sources(names)))
