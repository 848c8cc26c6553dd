"""A table's columns, its arms and the steps that choose its rows. A site gets them as the formula `by ~ columns`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from starfed_core.base.errors import InputError
from starfed_core.job.arguments import bare, columns_of
from starfed_core.job.expression import COMPARISONS, Node, parse_expression
from starfed_core.job.functions import FUNCTIONS
from starfed_core.job.roles import Roles
from starfed_core.job.spelling import name_key

ONE_ARM = "I(TRUE)"
_CONDITIONS = (*COMPARISONS, "%in%", "&", "|", "!")


def table_formula(columns: Sequence[str] | None, by: str | None) -> str:
    arms = ONE_ARM if by is None else _written(by, "by").text
    nodes = [_written(each, "columns") for each in columns or ()]
    terms = [f"I({each.text})" if each.kind in _CONDITIONS else each.text for each in nodes]
    if arms in terms:
        raise InputError(f"{by!r} is both `by` and one of `columns`")
    return f"{arms} ~ {' + '.join(terms) or '.'}"


def _written(text: str, key: str) -> Node:
    """Only a call or a condition is an expression, since a column may be named `mg/dl` or `crp (mg/l)`."""
    try:
        node = parse_expression(text, key)
    except InputError:
        if text.partition("(")[0] in FUNCTIONS and "(" in text:
            raise
    else:
        if node.kind in (*FUNCTIONS, *_CONDITIONS) or (node.kind == "column" and "`" in text):
            return node
    if not text.strip() or "`" in text:
        raise InputError(f"{key}: {text[:80]!r} is neither a column's name nor an expression")
    return Node("column", value=text)


@dataclass(frozen=True)
class Step:
    """One reason for which rows are left out."""

    kind: Literal["condition", "missing", "weightless"]
    subject: str
    condition: Node | None = None
    may_be_a_guess: bool = False
    """Many conditions on one column, or one on several, could ask whether a single person has some value."""


def steps_of(roles: Roles) -> list[Step]:
    conditions = _conjuncts(roles.where) if roles.where else []
    uses = Counter(name_key(name) for each in conditions for name in columns_of(each))
    steps = []
    for each in conditions:
        names = columns_of(each)
        steps.append(Step("condition", each.text, each, len(names) > 1 or any(uses[name_key(n)] > 2 for n in names)))
    if roles.label and roles.label != ONE_ARM:
        steps.append(Step("missing", roles.label))
    if roles.weights:
        steps += [Step("missing", roles.weights), Step("weightless", roles.weights)]
    return steps


def _conjuncts(node: Node) -> list[Node]:
    node = bare(node)
    return [each for part in node.parts for each in _conjuncts(part)] if node.kind == "&" else [node]
