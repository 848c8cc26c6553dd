"""The arguments of a formula's functions that must be constants, and the checks on a whole expression."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from starfed_core.base import limits
from starfed_core.base.errors import InputError, listing
from starfed_core.job.expression import Constant, Node
from starfed_core.job.functions import BASES, DAYS_IN, ELEMENTWISE, FROM_MOMENTS, ROLES
from starfed_core.job.spelling import spell_level

ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
ARITHMETIC |= {"%%": np.mod, "%/%": np.floor_divide}
_ROW_WISE = ("cut", "factor", "relevel", "C", "scale", *BASES)
"""Of these, only the first argument is about the row."""


@np.errstate(all="ignore")
def constants(node: Node) -> list[Constant]:
    """A number, a text, or a list of them."""
    if node.kind == "constant":
        return [node.value]
    if node.kind == "column" and node.value in ("T", "F"):
        return [node.value == "T"]
    if node.kind in ("c", "("):
        found = [value for part in node.parts for value in constants(part)]
    elif node.kind in ("seq", ":"):
        given = [
            number(each)
            for each in (node.parts if node.kind == ":" else map(node.arguments.get, ("from", "to", "by")))
            if each
        ]
        step = given[2] if given[2:] else math.copysign(1, given[1] - given[0])
        count = (given[1] - given[0]) / step if step else -1
        if not 0 <= count < limits.CONSTANT_LIST:
            raise InputError(f"{node.text} is no list of 1 to {limits.CONSTANT_LIST:,} values")
        found = [given[0] + at * step for at in range(int(count + 1e-10) + 1)]
    elif node.kind in ARITHMETIC and len(node.parts) == 2:
        found = [float(ARITHMETIC[node.kind](value, number(node.parts[1]))) for value in numbers(node.parts[0])]
    elif node.kind in ("+", "-"):
        found = [-value if node.kind == "-" else value for value in numbers(node.parts[0])]
    elif node.kind in ELEMENTWISE and len(node.parts) == 1:
        found = ELEMENTWISE[node.kind](np.array(numbers(node.parts[0]))).tolist()
    else:
        raise InputError(f"{node.text} stands where a number or a list such as c(1, 2) is needed")
    if len(found) > limits.CONSTANT_LIST or any(each != each for each in found):
        raise InputError(f"{node.text} is no list of 1 to {limits.CONSTANT_LIST:,} values")
    return found


def numbers(node: Node) -> list[float]:
    found = constants(node)
    if any(isinstance(each, str) for each in found):
        raise InputError(f"{node.text} stands where numbers are needed")
    return list(map(float, found))


def number(node: Node) -> float:
    if len(found := numbers(node)) != 1:
        raise InputError(f"{node.text} stands where one number is needed")
    return found[0]


def flag(call: Node, name: str, default: bool) -> bool:
    return bool(number(call.arguments[name])) if name in call.arguments else default


def level_names(node: Node) -> list[str]:
    return [str(each).upper() if isinstance(each, bool) else spell_level(str(each)) for each in constants(node)]


def bare(node: Node) -> Node:
    """Without the brackets, or the `I()`, around it."""
    return bare(node.parts[0]) if node.kind in ("(", "I") else node


def row_parts(node: Node) -> tuple[Node, ...]:
    """The arguments that are worked out for each row."""
    if node.kind == "%in%":
        return node.parts[:1]
    if node.kind == "difftime":
        return node.arguments["time1"], node.arguments["time2"]
    return (node.arguments["x"],) if node.kind in _ROW_WISE else node.parts


def row_nodes(node: Node) -> Iterator[Node]:
    yield node
    for part in row_parts(node):
        yield from row_nodes(part)


def columns_of(node: Node) -> list[str]:
    return list(dict.fromkeys(str(each.value) for each in row_nodes(node) if each.kind == "column"))


@dataclass(frozen=True)
class Intervals:
    breaks: list[float]
    names: list[str]
    is_right_closed: bool
    includes_end: bool

    @classmethod
    def of(cls, call: Node) -> Intervals:
        breaks, is_right = sorted(numbers(call.arguments["breaks"])), flag(call, "right", True)
        if len(breaks) < 2 or len(set(breaks)) < len(breaks):
            raise InputError(
                "cut() needs distinct breaks, such as c(0, 40, 65, Inf); a count would need the rows' range"
            )
        # R shows three digits, and more only to tell breaks apart.
        spellings = ([f"{each:.{digits}g}".replace("inf", "Inf") for each in breaks] for digits in range(3, 18))
        ends = next(each for each in spellings if len(set(each)) == len(breaks))
        names = [f"({low},{high}]" if is_right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
        if includes_end := flag(call, "include.lowest", False):
            names[0 if is_right else -1] = f"[{names[0 if is_right else -1][1:-1]}]"
        if "labels" in call.arguments:
            names = level_names(call.arguments["labels"])
            if len(set(map(str.casefold, names))) != len(names) or len(names) != len(breaks) - 1:
                raise InputError(f"cut() needs {len(breaks) - 1} different labels for these breaks")
        return cls(breaks, names, is_right, includes_end)


@dataclass(frozen=True)
class Spline:
    knots: tuple[float, ...]
    boundary: tuple[float, ...]
    degree: int
    is_natural: bool

    @classmethod
    def of(cls, call: Node) -> Spline:
        given = call.arguments
        if "df" in given or "Boundary.knots" not in given:
            raise InputError(
                f"{call.kind}() with df, or without Boundary.knots, is not supported: quantiles and extremes are "
                f"single rows' values. Write {call.kind}(x, knots = c(50, 65), Boundary.knots = c(20, 90))"
            )
        knots, boundary = (
            sorted(numbers(given["knots"])) if "knots" in given else [],
            sorted(numbers(given["Boundary.knots"])),
        )
        every = [*boundary[:1], *knots, *boundary[1:]]
        if len(boundary) != 2 or not np.isfinite(every).all() or (np.diff(every) <= 0).any() or len(knots) > 100:
            raise InputError(f"{call.kind}() needs two Boundary.knots, and up to 100 different knots between them")
        return cls(tuple(knots), tuple(boundary), degree_of(call, 3), call.kind == "ns")

    @property
    def width(self) -> int:
        return len(self.knots) + (1 if self.is_natural else self.degree)


def degree_of(call: Node, default: int = 1) -> int:
    if "degree" not in call.arguments:
        return default
    if call.arguments["degree"].kind == "column":
        raise InputError("poly() of several variables is not supported; write poly(a, 2) * poly(b, 2)")
    if (degree := number(call.arguments["degree"])) not in range(1, limits.POLYNOMIAL_DEGREE + 1):
        raise InputError(f"the degree in {call.kind}() is a whole number from 1 to {limits.POLYNOMIAL_DEGREE}")
    return int(degree)


def basis_width(call: Node) -> int:
    return degree_of(call) if call.kind == "poly" else Spline.of(call).width


def unit_of(call: Node) -> float:
    """Of a `difftime`, in days."""
    units = constants(call.arguments["units"]) if "units" in call.arguments else ["days"]
    if len(units) != 1 or units[0] not in DAYS_IN:
        raise InputError(f"the units of difftime() are one of {listing(DAYS_IN)}; for years, divide days by 365.25")
    return DAYS_IN[str(units[0])]


def needs_moments(node: Node) -> bool:
    return node.kind == "scale" or (node.kind == "poly" and not flag(node, "raw", False))


def reference_of(call: Node) -> str | None:
    """From `relevel(x, ref)` or `C(x, Treatment(ref))`."""
    given = call.arguments.get("ref") or call.arguments.get("contrast")
    if call.kind == "C" and given is not None:
        if given.kind != "Treatment" and given.value not in ("Treatment", "treatment", "contr.treatment"):
            raise InputError("only treatment contrasts are supported; relevel() chooses their reference")
        given = given.parts[0] if given.parts else None
    if given is not None and len(level_names(given)) != 1:
        raise InputError(f"{call.kind}() takes one reference level")
    return None if given is None else level_names(given)[0]


def check_expression(root: Node) -> None:
    """Of one that gives a value for each row. Only the root may give several."""
    for node in row_nodes(root):
        if node.kind in (*ROLES, "c", "seq", ":", "Treatment") or (node.kind in BASES and node is not root):
            raise InputError(f"{node.text} cannot stand there, where each row needs one value")
        if node.kind in FROM_MOMENTS and any(each.kind in FROM_MOMENTS for each in list(row_nodes(node))[1:]):
            raise InputError("scale() and poly() cannot lie within each other")
        if node.kind == "cut":
            Intervals.of(node)
        elif node.kind in BASES:
            basis_width(node)
            needs_moments(node)
        elif node.kind in ("relevel", "C"):
            reference_of(node)
        elif node.kind == "%in%" or (node.kind == "factor" and "levels" in node.arguments):
            constants(node.parts[1] if node.kind == "%in%" else node.arguments["levels"])
        elif node.kind == "difftime":
            unit_of(node)
        elif node.kind == "scale":
            for given in map(node.arguments.get, ("center", "scale")):
                if given is not None:
                    number(given)
