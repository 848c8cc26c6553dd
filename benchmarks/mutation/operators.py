"""The changes that make a mutant: Cosmic Ray's likelier slips, and a forgotten statement."""

from collections.abc import Iterator
from typing import Any

import parso
from cosmic_ray.operators.provider import OperatorProvider

# Most of its other pairs, such as a shift for a sum, only raise a TypeError.
_BINARY = ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "Pow_Mul", "FloorDiv_Mul", "Mod_FloorDiv")
_BITWISE = ("BitOr_BitAnd", "BitAnd_BitOr")
_NEGATED = ("Eq_NotEq", "NotEq_Eq", "Is_IsNot", "IsNot_Is", "Lt_GtE", "LtE_Gt", "Gt_LtE", "GtE_Lt")
_OFF_BY_ONE = ("Lt_LtE", "LtE_Lt", "Gt_GtE", "GtE_Gt")
_NAMES = (
    *(f"ReplaceBinaryOperator_{pair}" for pair in _BINARY + _BITWISE),
    *(f"ReplaceComparisonOperator_{pair}" for pair in _NEGATED + _OFF_BY_ONE),
    *(f"ReplaceUnaryOperator_Delete_{sign}" for sign in ("USub", "Invert", "Not")),
    "AddNot",
    "NumberReplacer",
    "ReplaceAndWithOr",
    "ReplaceOrWithAnd",
    "ReplaceTrueWithFalse",
    "ReplaceFalseWithTrue",
    "ReplaceBreakWithContinue",
    "ReplaceContinueWithBreak",
    "ZeroIterationForLoop",
)


class DropStatement:
    """Drops a call or an update of state. Cosmic Ray's operators leave `tally.bytes_up += size` alone."""

    def mutation_positions(self, node: Any) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
        if node.type == "simple_stmt" and _has_only_side_effects(node.children[0]):
            yield node.start_pos, node.end_pos

    def mutate(self, node: Any, index: int) -> Any:
        lines = node.end_pos[0] - node.start_pos[0]  # kept, so that the functions below stay on their lines
        return parso.parse(node.get_first_leaf().prefix + "pass" + "\n" * lines)


def _has_only_side_effects(statement: Any) -> bool:
    if statement.type != "expr_stmt":
        return statement.type in ("atom_expr", "del_stmt")
    target, sign = statement.children[:2]
    return "." in target.get_code(include_prefix=False) or (sign.type == "operator" and sign.value != "=")


OPERATORS: dict[str, Any] = {name: OperatorProvider()[name]() for name in _NAMES} | {"DropStatement": DropStatement()}
