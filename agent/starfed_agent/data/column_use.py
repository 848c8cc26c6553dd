"""The columns that a job names, and what for."""

from collections.abc import Callable

from starfed_agent.data.rows import Rows
from starfed_agent.data.table import AbsentColumn, Table, Wanted
from starfed_core.base.errors import blamed_on
from starfed_core.base.version import CURRENT
from starfed_core.job.arguments import columns_of
from starfed_core.job.data_table import Selection
from starfed_core.job.formula import parse_formula, with_dot
from starfed_core.job.roles import compared_with_words
from starfed_core.job.variables import Product, Variable


class ColumnUse:
    def __init__(self, selection: Selection, derives_weights: bool = False, edition: int = CURRENT) -> None:
        formula = self.formula = parse_formula(selection.formula) if selection.formula else None
        self.selection, by_rows = selection, selection.partition == "rows"
        roles = selection.roles
        self.roles = roles.with_weights_derived() if derives_weights or roles.has_fitted_weights else roles
        self.listed = formula.variables if formula else None
        if selection.features is not None:
            self.listed = [Variable(name) for name in selection.features]
        self.categorical = (*selection.categorical, *sorted(formula.categorical if formula else ()))
        self.special = (*self.roles.columns, *([selection.id] if selection.id and not by_rows else []))
        self.takes_others = self.listed is None or bool(formula and formula.has_dot)
        sources, roles = self.roles.sources, self.roles
        listed = sources(variable.column for variable in self.listed or ())
        named = (*listed, *self.categorical, *(columns_of(roles.where) if roles.where else ()))
        spare = (selection.split_by, selection.id, selection.label, None if by_rows else selection.offset)
        groups = (*roles.strata, roles.cluster, roles.folds, selection.id)
        grouping = [name for name in groups if name and name not in roles.derived]
        levelled = (*selection.levels, *selection.reference, *compared_with_words(roles.expressions))
        self.wanted = Wanted(
            required=sources(self.special) + (named if by_rows else ()),
            optional=() if by_rows else listed,
            others=self.takes_others,
            excluded=(*selection.exclude, *self._subtracted(), *filter(None, spare)),
            as_text=(*self.categorical, *levelled, *(name for name in grouping if name not in listed or not by_rows)),
            keep_case=selection.letter_case == "keep",
            edition=edition,
        )

    @classmethod
    def read(
        cls, selection: Selection, read: Callable[[Wanted], Table], edition: int = CURRENT
    ) -> tuple[ColumnUse, Table]:
        """The weights' text is a column's name if the file has that column, and otherwise an expression."""
        use = cls(selection, edition=edition)
        try:
            table = read(use.wanted)
            if selection.weights and use.roles.weights and not use.roles.has_fitted_weights and table.matrix is None:
                Rows(table, use.wanted, slice(0)).column(selection.weights)
            return use, table
        except AbsentColumn as absent:
            if (
                not selection.weights
                or absent.name != selection.weights
                or not (use.roles.weight_expression or "(" in absent.name)
            ):
                raise
        with blamed_on(f"data.weights = {selection.weights[:200]!r} names no column, and as an expression"):
            return (use := cls(selection, True, edition)), read(use.wanted)

    def _subtracted(self) -> list[str]:
        """The columns that a formula takes out of its `.`, which are then not even read."""
        if not (self.formula and self.formula.has_dot):
            return []
        plain = [
            each.column for each in self.formula.mentioned if each.is_plain and each.column not in self.roles.derived
        ]
        remaining = with_dot(self.selection.formula or "", plain).variables
        return [name for name in plain if Variable(name) not in remaining]

    def terms(self, table: Table) -> list[Product]:
        key = self.wanted.key
        # As in R, a column that the weights are worked out from can be a feature too.
        special = [name for name in self.special if name != self.roles.weights or name not in self.roles.derived]
        taken = set(map(key, self.selection.without_fits().roles.sources(special) + self.wanted.excluded))
        others = [each.name for name, each in table.columns.items() if name not in taken]
        if self.formula:
            return list(with_dot(self.selection.formula or "", others).terms)
        if self.listed is not None:
            return [(variable,) for variable in self.listed if key(variable.column) in table.columns]
        return [] if table.matrix is not None else [(Variable(name),) for name in others]
