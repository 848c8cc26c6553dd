"""The conditions in a job's expressions, and the columns that they look at."""

from collections.abc import Iterator
from dataclasses import dataclass

from starfed_core.base.errors import InputError
from starfed_core.job.arguments import columns_of, level_names, row_nodes
from starfed_core.job.expression import COMPARISONS, Node
from starfed_core.job.roles import Roles, names_the_site

CONNECTIVES = ("&", "|", "!")
EQUALITIES = ("==", "!=", "%in%")
_WRAPPERS = ("(", "I", "factor", "as.factor", "C", "relevel", "as.numeric", "as.double", "as.integer")


@dataclass(frozen=True)
class Comparison:
    """Of one column with constants. A column that stands as a condition by itself is compared with 0."""

    node: Node
    column: str
    sign: str
    constants: tuple[str, ...]
    root: Node
    """The whole expression that it is part of."""

    @property
    def is_equality(self) -> bool:
        return self.sign in EQUALITIES


def job_expressions(roles: Roles) -> list[Node]:
    """Less those that name the site, which are meant to differ between sites."""
    return [
        each
        for each in dict.fromkeys([*roles.expressions, roles.weight_expression])
        if each and not names_the_site(each)
    ]


def outcome_expression(roles: Roles) -> Node | None:
    return roles.derived[roles.label].expression if roles.label and roles.label in roles.derived else None


def comparisons_in(roles: Roles) -> list[Comparison]:
    found = [
        each for root in job_expressions(roles) for node in row_nodes(root) for each in _comparisons_at(node, root)
    ]
    if roles.where and (name := _lone_column(roles.where)):
        found.append(Comparison(roles.where, name, "!=", ("0",), roles.where))
    return found


def _comparisons_at(node: Node, root: Node) -> Iterator[Comparison]:
    if node.kind in (*COMPARISONS, "%in%"):
        for own, other in (node.parts, node.parts[::-1]):
            if (name := _lone_column(own)) and (constants := _constants(other)):
                yield Comparison(node, name, node.kind, constants, root)
    tested = node.parts if node.kind in CONNECTIVES else [node.arguments["test"]] if node.kind == "ifelse" else ()
    yield from (Comparison(each, name, "!=", ("0",), root) for each in tested if (name := _lone_column(each)))


def _lone_column(node: Node) -> str | None:
    if node.kind in _WRAPPERS:
        return _lone_column(node.parts[0] if node.kind == "(" else node.arguments["x"])
    return str(node.value) if node.kind == "column" else None


def _constants(node: Node) -> tuple[str, ...]:
    try:
        return () if node.kind != "c" and columns_of(node) else tuple(level_names(node))
    except InputError:
        return ()
