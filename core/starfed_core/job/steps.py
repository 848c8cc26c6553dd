"""The parts of an expression that change only by jumps, and so have no part in a slope."""

from collections.abc import Iterator

from starfed_core.job.arguments import row_parts
from starfed_core.job.expression import COMPARISONS, Node
from starfed_core.job.functions import AS_LEVELS

_CONDITIONS = (*COMPARISONS, "%in%", "&", "|", "!", "is.na")
_ROUNDINGS = ("round", "floor", "ceiling", "trunc", "sign", "as.integer", "as.Date", "%%", "%/%")
_STEPS = frozenset({*_CONDITIONS, *_ROUNDINGS, *AS_LEVELS, "cut"})


def steps_in(node: Node) -> Iterator[Node]:
    """The outermost."""
    if node.kind in _STEPS:
        yield node
    else:
        yield from (each for part in row_parts(node) for each in steps_in(part))


def smooth_columns(node: Node) -> Iterator[str]:
    """Those that stand outside every step."""
    if node.kind == "column":
        yield str(node.value)
    elif node.kind not in _STEPS:
        yield from (each for part in row_parts(node) for each in smooth_columns(part))
