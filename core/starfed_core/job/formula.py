"""Model formulas. They come from the server, so they are parsed against a fixed grammar and never evaluated."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import check_expression
from starfed_core.job.expression import ExpressionParser, Node, column
from starfed_core.job.functions import AS_LEVELS, BASES
from starfed_core.job.spelling import name_key
from starfed_core.job.tokens import Tokens
from starfed_core.job.variables import AS_FACTOR, Derivation, Product, Variable, Variables


@dataclass(frozen=True)
class Formula:
    label: str
    terms: tuple[Product, ...]
    intercept: bool = True
    categorical: frozenset[str] = frozenset()
    offsets: tuple[Node, ...] = ()
    mentioned: tuple[Variable, ...] = ()
    """In the order of the text, by which R orders the factors of a term."""
    has_dot: bool = False
    trials: str | None = None
    """From `cbind`; the label then counts successes."""
    times: tuple[str, ...] = ()
    """From `Surv`: the stop time, and before it any start time. The label is then the status."""
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    derived: Mapping[str, Derivation] = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)
    orders: Mapping[str, list[str]] = field(default_factory=dict)
    """Of the levels of derived columns that have one of their own."""
    numbered_references: frozenset[str] = frozenset()
    """The columns whose `relevel` gives a bare number, which in R is a position."""
    absorbed: tuple[Product, ...] = ()
    """Terms that a Cox model's baseline hazards take the place of. Interactions are coded as if they were there."""

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


@lru_cache(maxsize=16)
def parse_formula(text: str, dot: tuple[str, ...] = ()) -> Formula:
    """`dot` are the columns that `.` stands for, which only a site's header can say."""
    return _Parser(text, dot).formula()


def with_dot(text: str, columns: Iterable[str]) -> Formula:
    """With `.` as these columns, in the formula's own spelling where it has one, less those that it derives."""
    if not (bare := parse_formula(text)).has_dot:
        return bare
    spelling = {name_key(each.column): each.column for each in bare.mentioned}
    made = {name_key(name) for name in (*bare.derived, *(each.name for each in bare.mentioned if not each.is_plain))}
    exact = {each.column for each in bare.mentioned}
    found = (
        name if name in exact else spelling.get(name_key(name), name) for name in columns if name_key(name) not in made
    )
    return parse_formula(text, tuple(found))


class _Parser:
    def __init__(self, text: str, dot: tuple[str, ...]) -> None:
        self.tokens, self.dot, self.made = Tokens(text, "formula"), dot, Variables()
        self.work, self.intercept, self.has_dot = 0, True, False
        self.mentioned: dict[Variable, None] = {}
        self.offsets: dict[Node, None] = {}
        self.strata: list[str] = []
        self.stratum_terms: list[Product] = []
        self.cluster: str | None = None

    def formula(self) -> Formula:
        with self.placed():
            label, trials, times = self.outcome()
        self.tokens.expect("~")
        terms = sorted(self.sum(), key=len)
        if self.tokens.peek().word in ("|", "||"):
            raise self.tokens.error("a formula in parts is not supported; use strata(), site() or data.cluster")
        if self.tokens.peek().word in ("<", ">", "<=", ">=", "==", "!="):
            raise self.tokens.error("a comparison goes inside I(), as in I(age > 50)")
        self.tokens.expect("")
        if any(variable.column == label for term in terms for variable in term):
            raise InputError(f"formula: the label {label!r} is on both sides")
        in_baseline = [*self.stratum_terms, *[(Variable("site()"),)] * bool(times)]
        absorbed = [term for term in terms if any(set(term) <= set(each) for each in in_baseline)]
        terms = [term for term in terms if term not in absorbed]
        used = {variable for term in terms for variable in term}
        factors = {each.column for each in used if each.transform == AS_FACTOR and Variable(each.column) not in used}

        def settled(variables: Iterable[Variable]) -> Product:
            """A column that is never a plain number as well is simply read as levels."""
            return tuple(
                Variable(v.column) if v.transform == AS_FACTOR and v.column in factors else v for v in variables
            )

        needed = {label, trials, self.cluster, *times, *self.strata, *(each.column for each in used)}
        return Formula(
            label=label,
            terms=tuple(map(settled, terms)),
            intercept=self.intercept,
            categorical=frozenset(factors),
            offsets=tuple(self.offsets),
            mentioned=settled(self.mentioned),
            has_dot=self.has_dot,
            trials=trials,
            times=times,
            strata=tuple(self.strata),
            cluster=self.cluster,
            derived={name: each for name, each in self.made.derived.items() if name in needed},
            references=self.made.references,
            orders=self.made.orders,
            numbered_references=frozenset(self.made.numbered_references),
            absorbed=tuple(map(settled, absorbed + self.stratum_terms)),
        )

    @contextlib.contextmanager
    def placed(self) -> Iterator[None]:
        """Says where in the formula a fault of meaning lies."""
        start = self.tokens.peek()
        try:
            yield
        except InputError as error:
            raise error if str(error).startswith("formula") else self.tokens.error(str(error), start) from None

    def outcome(self) -> tuple[str, str | None, tuple[str, ...]]:
        if self.tokens.peek().word == "~":
            raise InputError("the outcome goes before the ~")
        is_named = self.tokens.peek().kind == "name" and self.tokens.peek(1).word == "~"
        node = column(self.tokens.next().text.strip("`")) if is_named else ExpressionParser(self.tokens).expression()
        if node.kind == "cbind":
            successes, failures = node.arguments["successes"], node.arguments["failures"]
            return self.made.column(successes), self.made.column(Node("+", (successes, Node("(", (failures,))))), ()
        if node.kind == "Surv":
            given = [node.arguments[name] for name in ("time", "time2", "event") if name in node.arguments]
            *times, status = given if given[1:] else [*given, Node("constant", value=True)]
            return self.made.column(status), None, tuple(map(self.made.column, times))
        if node.kind == "constant":
            raise InputError("expected a column name")
        return self.made.column(node), None, ()

    def sum(self) -> list[Product]:
        terms: dict[frozenset[Variable], Product] = {}
        adding = self.tokens.take("-", "+") != "-"
        while True:
            if constant := self.tokens.take("0", "1"):
                self.intercept = (constant == "1") == adding
            for term in [] if constant else self.product():
                if adding:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            self.limit(len(terms))
            if not (sign := self.tokens.take("+", "-")):
                return list(terms.values())
            adding = (sign == "+") != (self.tokens.take("-") == "-")

    def product(self) -> list[Product]:
        terms = self.interaction()
        while sign := self.tokens.take("*", "/"):
            other = self.interaction()
            if sign == "*":
                terms = self.distinct(terms + other + self.cross(terms, other))
            else:  # nested within all of the left side
                terms = self.distinct(terms + self.cross(self.whole(terms), other))
        return terms

    def whole(self, terms: list[Product]) -> list[Product]:
        every = tuple(dict.fromkeys(variable for term in terms for variable in term))
        if any(each.column in self.made.derived and self.made.derived[each.column].index for each in every):
            raise self.tokens.error("nesting within poly(), ns() or bs() is not supported; write the terms with :")
        return [every] if every else []

    def interaction(self) -> list[Product]:
        terms = self.atom()
        while sign := self.tokens.take(":", "%in%"):
            other = self.atom()
            terms = self.cross(terms, other if sign == ":" else self.whole(other))
        return terms

    def atom(self) -> list[Product]:
        tokens = self.tokens
        if tokens.take("("):
            tokens.descend()
            terms = self.sum()
            if tokens.peek().word in ("|", "||"):
                raise tokens.error(
                    "random effects are not supported; data.cluster gives cluster-robust errors, "
                    "and site() an intercept for each site"
                )
            if tokens.peek().word in ("<", ">", "<=", ">=", "==", "!="):
                raise tokens.error("a comparison goes inside I(), as in I(age > 50)")
            tokens.expect(")")
            tokens.ascend()
            return self.powered(terms)
        if tokens.take("."):
            self.has_dot = True
            self.limit(len(self.dot))
            self.mentioned |= dict.fromkeys(map(Variable, self.dot))
            return self.powered([(Variable(name),) for name in self.dot])
        terms = self.variables()
        if tokens.peek().word in ("^", "**"):
            raise tokens.error("a power goes inside I(), as in I(age^2)")
        return terms

    def powered(self, inside: list[Product]) -> list[Product]:
        terms = inside
        if self.tokens.take("^", "**"):
            if self.tokens.peek().kind != "number":
                raise self.tokens.error("expected a number")
            for _ in range(int(min(float(self.tokens.next().text.rstrip("L")), limits.NESTING)) - 1):
                terms = self.distinct(terms + self.cross(terms, inside))
        return terms

    def variables(self) -> list[Product]:
        tokens, is_in_product = self.tokens, self.tokens.previous().word in ("*", ":", "/", "%in%")
        if tokens.peek().kind != "name":
            raise tokens.error(
                "expected a column name" + "; arithmetic goes inside I()" * (tokens.peek().kind == "number")
            )
        tokens.quote_lone_name()
        with self.placed():
            node = ExpressionParser(tokens).operand() if tokens.is_call() else column(tokens.next().text.strip("`"))
            if node.kind in ("offset", "strata", "cluster"):
                interacts = is_in_product or tokens.peek().word in ("*", ":", "/", "%in%")
                if node.kind == "cluster" and interacts:
                    raise InputError("an interaction with cluster() is not supported")
                self.give_role(node)
                return [self.stratum_term(node)] if node.kind == "strata" and (interacts or tokens.is_nested) else []
            found = [Variable(str(node.value))] if node.kind == "column" else self.made.of(node)
        self.mentioned |= dict.fromkeys(found)
        return [(each,) for each in found]

    def stratum_term(self, strata: Node) -> Product:
        """In an interaction, the strata are a factor too."""
        term = tuple(each for part in strata.parts for each in self.made.of(Node("factor", (part,), names=("",))))
        self.mentioned |= dict.fromkeys(term)
        self.stratum_terms.append(term)
        return term

    def give_role(self, node: Node) -> None:
        if node.kind == "strata":
            found = (self.made.column(part) for part in node.parts if part.kind != "site")
            self.strata += [name for name in found if name not in self.strata]
        elif node.kind == "cluster":
            if self.cluster:
                raise InputError("only one cluster() is supported")
            self.cluster = self.made.column(node.parts[0])
        elif node.parts[0].kind in (*AS_LEVELS, *BASES, "cut", "site"):
            raise InputError("an offset is a number, not a factor")
        else:
            check_expression(node.parts[0])
            self.offsets[node.parts[0]] = None
            if len(self.offsets) > limits.NESTING:
                raise InputError(f"more than the limit of {limits.NESTING} offsets")

    def cross(self, left: list[Product], right: list[Product]) -> list[Product]:
        self.limit(len(left) * len(right) // 2)
        self.spend(len(left) * sum(map(len, right)) + len(right) * sum(map(len, left)))
        return self.distinct([each for a in left for b in right if (each := self.joined(a, b))])

    def joined(self, left: Product, right: Product) -> Product:
        """Empty for two columns of one basis, which R takes as one variable."""
        both = tuple(dict.fromkeys(left + right))
        bases = [own.expression for each in both if (own := self.made.derived.get(each.column)) and own.index]
        return both if len(set(bases)) == len(bases) else ()

    def distinct(self, terms: list[Product]) -> list[Product]:
        self.spend(sum(map(len, terms)))
        unique: dict[frozenset[Variable], Product] = {}
        for term in terms:
            unique.setdefault(frozenset(term), term)
        self.limit(len(unique))
        return list(unique.values())

    def limit(self, terms: int) -> None:
        if terms > limits.FORMULA_TERMS:
            raise self.tokens.error(f"it expands past the limit of {limits.FORMULA_TERMS:,} terms")

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > limits.FORMULA_WORK:
            raise self.tokens.error("it is too long to expand; write it with fewer products")
