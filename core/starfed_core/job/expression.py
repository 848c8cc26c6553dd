"""Expressions over a row's columns, in R's notation. They are parsed against a fixed list into a tree that a site
walks; no text is ever evaluated."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from starfed_core.base import limits
from starfed_core.base.errors import suggestion
from starfed_core.job.functions import FUNCTIONS, UNSUPPORTED
from starfed_core.job.spelling import spell_number
from starfed_core.job.tokens import Token, Tokens

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
FITTED = "fitted"
"""The kind of a node whose value names another analysis."""
_SPELLINGS = {"**": "^", "&&": "&", "and": "&", "||": "|", "or": "|", "in": "%in%", "not": "!"}
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINDING |= {"%in%": 7, "%%": 7, "%/%": 7, ":": 8, "^": 10}
_NOT, _NEGATION = 3, 9
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "Inf": math.inf, "pi": math.pi}
_PLAIN_NAME = re.compile(r"([^\W\d]|\.(?![0-9]))[\w.]*")

Constant = float | str | bool


@dataclass(frozen=True)
class Node:
    kind: str
    """`column`, `constant`, `missing`, `(`, an operator, or a function's name."""
    parts: tuple[Node, ...] = ()
    value: Constant = ""
    names: tuple[str, ...] = ()
    """Of a function's arguments, as written; empty where one is given by position."""

    @cached_property
    def text(self) -> str:
        """As R would print it."""
        kind, parts = self.kind, [part.text for part in self.parts]
        if kind == "column":
            is_plain = _PLAIN_NAME.fullmatch(str(self.value)) and self.value not in (*_CONSTANTS, *_SPELLINGS, "NA")
            return str(self.value) if is_plain else f"`{self.value}`"
        if kind == FITTED:
            return f"{FITTED}({column(str(self.value)).text})"
        if kind in ("constant", "missing"):
            return "NA" if kind == "missing" else _spelt(self.value)
        if kind == "(" or kind not in (*_BINDING, "!"):
            given = [
                f"{name} = {part}" if name else part
                for name, part in zip(self.names or [""] * len(parts), parts, strict=True)
            ]
            return f"{kind.strip('(')}({', '.join(given)})"
        return kind + parts[0] if len(parts) == 1 else (kind if kind in "/^:" else f" {kind} ").join(parts)

    @cached_property
    def arguments(self) -> dict[str, Node]:
        """A function's, by the names of its parameters."""
        named = {name: part for name, part in zip(self.names, self.parts, strict=True) if name}
        free = (name for name in FUNCTIONS[self.kind].parameters if name not in named)
        unnamed = (part for name, part in zip(self.names, self.parts, strict=True) if not name)
        return dict(zip(free, unnamed, strict=False)) | named


def column(name: str) -> Node:
    return Node("column", value=name)


def _spelt(value: Constant) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return f"'{value}'" if '"' in value else f'"{value}"'
    return "Inf" if math.isinf(value) else "pi" if value == math.pi else spell_number(value)


@lru_cache(maxsize=4096)
def parse_expression(text: str, source: str) -> Node:
    tokens = Tokens(text, source)
    node = ExpressionParser(tokens).expression()
    tokens.expect("")
    return node


class ExpressionParser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._parts = tokens, 0

    def expression(self, above: int = 0) -> Node:
        """As far as operators bind more tightly than `above`."""
        tokens, left = self._tokens, self._prefixed()
        while True:
            is_negated = tokens.peek().word == "not" and tokens.peek(1).word == "in"
            sign = "%in%" if is_negated else _SPELLINGS.get(tokens.peek().word, tokens.peek().word)
            if _BINDING.get(sign, 0) <= above:
                return left
            at = tokens.next()
            if is_negated:
                tokens.next()
            if sign in COMPARISONS and left.kind in COMPARISONS:
                raise tokens.error("comparisons cannot be chained; write a < x & x < b", at)
            right = self._list() if at.word in ("in", "not") else self._nested(_BINDING[sign] - 2 * (sign == "^"))
            left = self._checked(Node(sign, (left, right)), at)
            left = Node("(", (Node("!", (left,)),)) if is_negated else left

    def _nested(self, above: int = 0) -> Node:
        self._tokens.descend()
        node = self.expression(above)
        self._tokens.ascend()
        return node

    def _prefixed(self) -> Node:
        tokens = self._tokens
        if sign := tokens.take("!", "not", "-", "+"):
            sign = _SPELLINGS.get(sign, sign)
            return Node(sign, (self._nested(_NOT if sign == "!" else _NEGATION),))
        if tokens.take("("):
            inside = self._nested()
            tokens.expect(")")
            return Node("(", (inside,))
        return self.operand()

    def operand(self) -> Node:
        """A call, a column or a constant."""
        tokens = self._tokens
        if tokens.is_call():
            return self._call()
        if (token := tokens.peek()).kind in ("sign", "end") or token.word == ".":
            raise tokens.error("expected a column name")
        tokens.next()
        if token.kind == "name" and token.word not in (*_CONSTANTS, "NA"):
            return column(token.text.strip("`"))
        if token.kind == "name":
            return Node("missing") if token.word == "NA" else Node("constant", value=_CONSTANTS[token.word])
        return Node("constant", value=token.text[1:-1] if token.kind == "text" else float(token.text.rstrip("L")))

    def _list(self) -> Node:
        """After Python's `in`: values in brackets."""
        if not (opening := self._tokens.take("(", "[")):
            return self.operand()
        names, parts = self._arguments(")" if opening == "(" else "]")
        return Node("c", parts, names=names)

    def _arguments(self, closing: str) -> tuple[tuple[str, ...], tuple[Node, ...]]:
        tokens, names, parts = self._tokens, list[str](), list[Node]()
        while not tokens.take(closing):
            if parts and not tokens.take(","):
                tokens.expect(closing)
            is_named = tokens.peek().kind == "name" and tokens.peek(1).word == "="
            names.append(tokens.next().text if is_named else "")
            if is_named:
                tokens.next()
            parts.append(self._nested())
            if len(parts) > limits.CONSTANT_LIST:
                raise tokens.error(f"a list of more than the limit of {limits.CONSTANT_LIST:,} values")
        return tuple(names), tuple(parts)

    def _call(self) -> Node:
        at = self._tokens.next()
        if at.text not in FUNCTIONS:
            nearest = UNSUPPORTED.get(at.text) or f"see the list in the manual{suggestion(at.text, FUNCTIONS)}"
            raise self._tokens.error(f"{at.text[:60]}() is not supported; {nearest}", at)
        self._tokens.next()
        names, parts = self._arguments(")")
        node = self._checked(Node(at.text, parts, names=names), at)
        if node.kind != FITTED:
            return node
        if parts[0].kind not in ("column", "constant") or not isinstance(parts[0].value, str):
            raise self._tokens.error("fitted() takes the name of an analysis, as in fitted(ps) or fitted(`ps-2`)", at)
        return Node(FITTED, value=parts[0].value)

    def _checked(self, node: Node, at: Token) -> Node:
        self._parts += 1
        if self._parts > limits.EXPRESSION_PARTS:
            raise self._tokens.error(f"more than the limit of {limits.EXPRESSION_PARTS} operators and functions", at)
        if node.kind in FUNCTIONS and (fault := FUNCTIONS[node.kind].fault(node.kind, node.names)):
            raise self._tokens.error(fault, at)
        return node
