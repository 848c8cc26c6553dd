"""What a formula's terms are made of: columns of the file, and columns that each site derives from those."""

from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import (
    Intervals,
    basis_width,
    check_expression,
    constants,
    level_names,
    number,
    reference_of,
)
from starfed_core.job.expression import Node, parse_expression
from starfed_core.job.functions import AS_LEVELS, BASES, TRANSFORMS

AS_FACTOR = "factor"
"""In place of a transform, where a formula takes one column both as levels and as a number."""


@dataclass(frozen=True)
class Variable:
    """A column, perhaps under one transform or power. A derived column is named by its expression."""

    column: str
    transform: str = ""
    power: float = 1.0

    @property
    def name(self) -> str:
        if self.power != 1:
            return f"I({self.column}^{self.power:g})"
        return f"{self.transform}({self.column})" if self.transform else self.column

    @property
    def is_plain(self) -> bool:
        return not self.transform and self.power == 1

    def apply(self, values: Vector) -> Vector:
        with np.errstate(all="ignore"):
            if self.transform:
                return TRANSFORMS[self.transform](values)
            return values if self.power == 1 else values**self.power

    @property
    def expression(self) -> Node:
        base = Node("column", value=self.column)
        if self.power != 1:
            return Node("^", (base, Node("constant", value=self.power)))
        return Node(self.transform, (base,), names=("",)) if self.transform else base


Product = tuple[Variable, ...]


@dataclass(frozen=True)
class Derivation:
    expression: Node
    index: int = 0
    """From 1, where the expression gives several columns."""

    @property
    def text(self) -> str:
        return self.expression.text + f"[{self.index}]" * bool(self.index)

    @classmethod
    def parse(cls, text: str) -> Derivation:
        head, _, index = text.rstrip("]").rpartition("[") if text.endswith("]") else (text, "", "0")
        check_expression(expression := parse_expression(head, "a derived column"))
        if not (1 <= int(index) <= basis_width(expression) if expression.kind in BASES else int(index) == 0):
            raise ValueError(f"{text!r} names no column")
        return cls(expression, int(index))


@dataclass
class Variables:
    """Turns expressions into variables, and keeps what they ask of their columns."""

    derived: dict[str, Derivation] = field(default_factory=dict)
    references: dict[str, str] = field(default_factory=dict)
    numbered_references: set[str] = field(default_factory=set)
    orders: dict[str, list[str]] = field(default_factory=dict)

    def of(self, node: Node) -> list[Variable]:
        check_expression(node)
        if node.kind in BASES:
            count = basis_width(node)
            names = [node.text + str(at) * (count > 1) for at in range(1, count + 1)]
            self.derived |= {name: Derivation(node, at) for at, name in enumerate(names, 1)}
            return list(map(Variable, names))
        if node.kind in AS_LEVELS and "levels" not in node.arguments:
            name = self.column(node)
            return [Variable(name) if name in self.derived else Variable(name, AS_FACTOR)]
        return [_simple(node) or Variable(self.column(node))]

    def column(self, node: Node) -> str:
        """The name of the one column that holds the expression's values."""
        check_expression(node)
        if node.kind in BASES:
            raise InputError(f"{node.text} gives several columns, where one is needed")
        if node.kind == "column":
            return str(node.value)
        if node.kind in AS_LEVELS and "levels" not in node.arguments:
            inner = node.arguments["x"]
            is_levelled = inner.kind in ("column", "cut", "site", *AS_LEVELS)
            name = self.column(inner) if is_levelled else self._derive(Node("factor", (inner,), names=("",)))
            if (reference := reference_of(node)) is not None and self.references.setdefault(
                name, reference
            ) != reference:
                raise InputError(f"{name!r} is given two reference levels")
            if node.kind == "relevel" and type(constants(node.arguments["ref"])[0]) is float:
                self.numbered_references.add(name)
            return name
        name = self._derive(node)
        if node.kind in ("cut", "factor"):
            self.orders[name] = (
                Intervals.of(node).names if node.kind == "cut" else level_names(node.arguments["levels"])
            )
        return name

    def _derive(self, node: Node) -> str:
        self.derived[node.text] = Derivation(node)
        return node.text


def _simple(node: Node) -> Variable | None:
    """The forms that the first release had, which keep their names and work with its agents."""
    if len(node.parts) != 1:
        return None
    (inner,) = node.parts
    if node.kind in TRANSFORMS and inner.kind == "column":
        return Variable(str(inner.value), node.kind)
    if node.kind == "I" and inner.kind == "^" and inner.parts[0].kind == "column":
        power = (
            inner.parts[1].parts[0] if inner.parts[1].kind == "-" and len(inner.parts[1].parts) == 1 else inner.parts[1]
        )
        if power.kind == "constant" and type(power.value) is float and power.value < 100:
            return Variable(str(inner.parts[0].value), power=number(inner.parts[1]))
    return None
