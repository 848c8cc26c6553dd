"""Model formulas. They come from the server, so they are parsed against a fixed grammar and never evaluated."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError

TRANSFORMS: dict[str, Callable[[Vector], Vector]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_TOKEN = re.compile(r"\s*(`[^`]+`|\*\*|[~+\-*:^()]|[\w.]+)")
AS_FACTOR = "factor"
"""In place of a transform, where a formula takes one column both as levels and as a number."""
_DEEPEST = 20


@dataclass(frozen=True)
class Variable:
    """A column, perhaps under one transform or power."""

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


Product = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    label: str
    terms: tuple[Product, ...]
    intercept: bool
    categorical: frozenset[str]
    offset: Variable | None
    mentioned: tuple[Variable, ...] = ()
    """In the order of the text, by which R orders the factors of a term."""

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


@lru_cache(maxsize=8)
def parse_formula(text: str) -> Formula:
    return _Parser(text).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, int]] = []
        self.at = self.depth = self.work = 0
        self.intercept = True
        self.mentioned: dict[Variable, None] = {}
        self.offset: Variable | None = None
        end, text = 0, text.rstrip()
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(f"formula: {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}")
        while end < len(text):
            match = _TOKEN.match(text, end)
            if not match:
                raise InputError(f"formula, character {end + 1}: put names with such characters in `backticks`")
            self.tokens.append((match[1], match.start(1)))
            end = match.end()
        self.tokens.append(("", len(text)))

    def formula(self) -> Formula:
        label = self.column()
        self.expect("~")
        terms = sorted(self.sum(), key=len)
        self.expect("")
        if any(variable.column == label for term in terms for variable in term):
            raise InputError(f"formula: the label {label!r} is on both sides")
        used = {variable for term in terms for variable in term}
        factors = {each.column for each in used if each.transform == AS_FACTOR and Variable(each.column) not in used}

        def settled(variables: Iterable[Variable]) -> Product:
            """A column that is never a plain number as well is simply read as levels."""
            return tuple(
                Variable(v.column) if v.transform == AS_FACTOR and v.column in factors else v for v in variables
            )

        products = tuple(map(settled, terms))
        return Formula(label, products, self.intercept, frozenset(factors), self.offset, settled(self.mentioned))

    def sum(self) -> list[Product]:
        terms: dict[frozenset[Variable], Product] = {}
        adding = not self.take("-")
        while True:
            if constant := self.take("0", "1"):
                self.intercept = (constant == "1") == adding
            for term in [] if constant else self.product():
                if adding:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            self.limit(len(terms))
            if not (sign := self.take("+", "-")):
                return list(terms.values())
            adding = sign == "+"

    def product(self) -> list[Product]:
        terms = self.interaction()
        while self.take("*"):
            other = self.interaction()
            terms = self.distinct(terms + other + self.cross(terms, other))
        return terms

    def interaction(self) -> list[Product]:
        terms = self.atom()
        while self.take(":"):
            terms = self.cross(terms, self.atom())
        return terms

    def atom(self) -> list[Product]:
        if self.take("("):
            return self.group()
        if self.call("offset"):
            if self.offset:
                raise self.error("only one offset is allowed")
            self.offset = self.variable()
            if self.offset.transform == AS_FACTOR:
                raise self.error("an offset is a number, not a factor")
            self.expect(")")
            return []
        return [(self.variable(),)]

    def group(self) -> list[Product]:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self.error("too many nested brackets")
        terms = inside = self.sum()
        self.expect(")")
        self.depth -= 1
        if self.take("^", "**"):
            for _ in range(min(int(self.number()), _DEEPEST) - 1):
                terms = self.distinct(terms + self.cross(terms, inside))
        return terms

    def variable(self) -> Variable:
        function = self.call("C", "factor", "I", *TRANSFORMS)
        variable = Variable(self.column())
        if function == "I":
            self.expect("^", "**")
            variable = replace(variable, power=self.number())
        elif function in TRANSFORMS:
            variable = replace(variable, transform=function)
        elif function:
            variable = replace(variable, transform=AS_FACTOR)
        if function:
            self.expect(")")
        self.mentioned.setdefault(variable)
        return variable

    def column(self) -> str:
        token = self.tokens[self.at][0]
        if not re.match(r"`|[^\W\d]", token):
            raise self.error("expected a column name")
        if self.tokens[self.at + 1][0] == "(":
            raise self.error(f"{token!r} is not allowed here; the transforms are C, I, offset, {', '.join(TRANSFORMS)}")
        self.at += 1
        return token.strip("`")

    def number(self) -> float:
        sign = -1.0 if self.take("-") else 1.0
        token = self.tokens[self.at][0]
        if not re.fullmatch(r"[0-9]{1,2}(\.[0-9]+)?", token):
            raise self.error("expected a number below 100")
        self.at += 1
        return sign * float(token)

    def cross(self, left: list[Product], right: list[Product]) -> list[Product]:
        self.limit(len(left) * len(right) // 2)
        self.spend(len(left) * sum(map(len, right)) + len(right) * sum(map(len, left)))
        return self.distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])

    def distinct(self, terms: list[Product]) -> list[Product]:
        self.spend(sum(map(len, terms)))
        unique: dict[frozenset[Variable], Product] = {}
        for term in terms:
            unique.setdefault(frozenset(term), term)
        self.limit(len(unique))
        return list(unique.values())

    def limit(self, terms: int) -> None:
        if terms > limits.FORMULA_TERMS:
            raise self.error(f"it expands past the limit of {limits.FORMULA_TERMS:,} terms")

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > limits.FORMULA_WORK:
            raise self.error("it is too long to expand; write it with fewer products")

    def call(self, *functions: str) -> str:
        name = self.tokens[self.at][0]
        if name not in functions or self.tokens[self.at + 1][0] != "(":
            return ""
        self.at += 2
        return name

    def take(self, *tokens: str) -> str:
        token = self.tokens[self.at][0]
        if token not in tokens:
            return ""
        self.at += 1
        return token

    def expect(self, *tokens: str) -> None:
        if self.tokens[self.at][0] not in tokens:
            raise self.error(f"expected {tokens[0]!r}" if tokens[0] else "expected an operator or the end")
        self.at += 1

    def error(self, cause: str) -> InputError:
        return InputError(f"formula, character {self.tokens[self.at][1] + 1}: {cause}")
