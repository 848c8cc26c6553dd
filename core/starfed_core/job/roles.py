"""The part that each column plays in a job, and the columns that must be derived for that."""

import functools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from starfed_core.base.errors import InputError, blamed_on
from starfed_core.job.arguments import (
    check_expression,
    columns_of,
    needs_constants,
    needs_moments,
    quantiles_in,
    row_nodes,
)
from starfed_core.job.expression import COMPARISONS, Node, column, parse_expression
from starfed_core.job.fitted import Behind, fits_named, with_columns_behind
from starfed_core.job.formula import Formula
from starfed_core.job.functions import BASES
from starfed_core.job.spelling import as_number
from starfed_core.job.variables import Derivation, Variable, Variables

_CALLS_FITTED = re.compile(r"(?<![\w.`])fitted\s*\(")


@dataclass(frozen=True)
class Roles:
    """Of the columns that are not features."""

    label: str | None = None
    weights: str | None = None
    offset: Variable | None = None
    trials: str | None = None
    times: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    where: Node | None = None
    derived: Mapping[str, Derivation] = field(default_factory=dict)
    """The features' too."""
    folds: str | None = None
    behind: Behind = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, keys: Mapping[str, str | None]) -> Roles:
        """`keys` are those of [data] that name such columns."""
        for key, in_formula in (("trials", formula.trials), ("cluster", formula.cluster)):
            if keys[key] and in_formula:
                raise InputError(f"the formula gives the {key} already; remove data.{key}")
        offsets, made = [*formula.offsets, *([column(keys["offset"])] if keys["offset"] else [])], Variables()
        offset = None
        if offsets:
            summed = functools.reduce(
                lambda left, right: Node("+", (left, Node("(", (right,)))), dict.fromkeys(offsets)
            )
            (offset,) = [Variable(str(summed.value))] if summed.kind == "column" else made.of(summed)
        where = None if keys["where"] is None else parse_expression(keys["where"], "data.where")
        if where:
            with blamed_on("data.where"):
                check_expression(where)
                if where.kind in BASES or any(map(needs_constants, row_nodes(where))):
                    raise InputError("scale(), poly(), splines and quantiles cannot choose rows")
        trials, cluster = formula.trials or keys["trials"], formula.cluster or keys["cluster"]
        derived = {**formula.derived, **made.derived}
        return cls(
            formula.label or None,
            keys["weights"],
            offset,
            trials,
            formula.times,
            formula.strata,
            cluster,
            where,
            derived,
            keys.get("folds"),
        )

    @property
    def weight_expression(self) -> Node | None:
        """What the weights' text means at a site that has no column of that name."""
        if not self.weights:
            return None
        try:
            node = parse_expression(self.weights, "data.weights")
            check_expression(node)
        except InputError:
            return None
        return None if node.kind == "column" and node.value == self.weights else with_columns_behind(node, self.behind)

    def with_weights_derived(self) -> Roles:
        node = with_columns_behind(parse_expression(self.weights or "", "data.weights"), self.behind)
        with blamed_on("data.weights"):
            check_expression(node)
            if node.kind in BASES or any(map(needs_constants, row_nodes(node))):
                raise InputError("scale(), poly(), splines and quantiles cannot give weights")
        return replace(self, weights=node.text, derived={**self.derived, node.text: Derivation(node)})

    def with_columns_behind(self, behind: Behind) -> Roles:
        derived = {
            name: replace(each, expression=with_columns_behind(each.expression, behind))
            for name, each in self.derived.items()
        }
        where = self.where and with_columns_behind(self.where, behind)
        return replace(self, derived=derived, where=where, behind=behind)

    @property
    def has_fitted_weights(self) -> bool:
        """Such a text is never a column's name, so a fault in it is known before any site is asked."""
        text = self.weights or ""
        return bool(_CALLS_FITTED.search(text) and fits_named([parse_expression(text, "data.weights")]))

    @property
    def fits(self) -> list[str]:
        """The analyses that its expressions name in `fitted()`."""
        return fits_named((self.with_weights_derived() if self.has_fitted_weights else self).expressions)

    @property
    def columns(self) -> tuple[str, ...]:
        """Some may be derived."""
        offset = self.offset.column if self.offset else None
        named = [self.label, self.weights, offset, self.trials, *self.times, *self.strata, self.cluster, self.folds]
        return tuple(filter(None, named))

    @property
    def other_numbers(self) -> list[Variable]:
        """The offset, the weights and the trials, which are summed like features."""
        return [*filter(None, [self.offset]), *(Variable(name) for name in (self.weights, self.trials) if name)]

    def sources(self, names: Iterable[str]) -> tuple[str, ...]:
        """The file's columns behind these."""
        found = (columns_of(self.derived[name].expression) if name in self.derived else [name] for name in names)
        return tuple(dict.fromkeys(each for own in found for each in own))

    @property
    def expressions(self) -> list[Node]:
        return list(dict.fromkeys([*(each.expression for each in self.derived.values()), *filter(None, [self.where])]))

    @property
    def moment_calls(self) -> list[Node]:
        """Those that need constants from all sites' rows."""
        return list(dict.fromkeys(node for each in self.expressions for node in row_nodes(each) if needs_moments(node)))

    @property
    def quantile_calls(self) -> list[Node]:
        """Those whose knots or breaks are quantiles of all sites' rows."""
        return list(dict.fromkeys(node for each in self.expressions for node in row_nodes(each) if quantiles_in(node)))

    @property
    def words(self) -> list[tuple[str, str]]:
        """The columns and the texts that are looked for in them. A misspelt one would silently match nothing."""
        return list(dict.fromkeys(_words_by_column(self.expressions, ("==", "!=", "%in%"))))

    @property
    def names_the_site(self) -> bool:
        return any(map(names_the_site, filter(None, [*self.expressions, self.weight_expression])))


def names_the_site(expression: Node) -> bool:
    return any(node.kind == "site" for node in row_nodes(expression))


def _words_by_column(expressions: Iterable[Node], signs: Collection[str]) -> Iterator[tuple[str, str]]:
    for node in (node for each in expressions for node in row_nodes(each) if node.kind in signs):
        for own, other in (node.parts, node.parts[::-1]):
            for word in (
                each.value for each in (other.parts if other.kind == "c" else [other]) if each.kind == "constant"
            ):
                if own.kind == "column" and isinstance(word, str) and as_number(word) is None:
                    yield str(own.value), word


def compared_with_words(expressions: Iterable[Node]) -> tuple[str, ...]:
    """Such a column is read as text, even if it holds dates or some numbers."""
    return tuple(dict(_words_by_column(expressions, (*COMPARISONS, "%in%"))))
