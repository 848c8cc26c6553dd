"""`fitted(NAME)` in an expression: each row's prediction by another fit of the study."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from starfed_core.job.arguments import row_nodes
from starfed_core.job.expression import FITTED, Node

Behind = Mapping[str, tuple[Node, ...]]
"""By fit: the file's columns that its predictions are worked out from, and `site()` if they depend on that."""


def fits_named(expressions: Iterable[Node | None]) -> list[str]:
    nodes = (node for each in expressions if each for node in row_nodes(each))
    return list(dict.fromkeys(str(node.value) for node in nodes if node.kind == FITTED))


def with_columns_behind(node: Node, behind: Behind) -> Node:
    """The same expression, in which whatever looks for columns also finds those behind each `fitted()`."""
    if not behind:
        return node
    if node.kind == FITTED:
        return replace(node, parts=behind.get(str(node.value), ()))
    return replace(node, parts=tuple(with_columns_behind(part, behind) for part in node.parts))
