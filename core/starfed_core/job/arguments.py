"""The arguments of a formula's functions that must be constants, and the checks on a whole expression."""

import itertools
import math
from collections.abc import Iterator, Mapping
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
class Quantile:
    """Of a call's own variable, over all sites' rows."""

    probability: float


Point = float | Quantile
Constants = Mapping[str, list[float]]
_BOUNDARY = (Quantile(0.05), Quantile(0.95))
"""In place of the extremes, which are single rows' values."""


def _points(node: Node, call: Node) -> list[Point]:
    if node.kind in ("c", "("):
        return [each for part in node.parts for each in _points(part, call)]
    if node.kind not in ("quantile", "median"):
        return [*numbers(node)]
    if node.arguments["x"].text != (x := call.arguments["x"].text):
        raise InputError(f"{call.kind}() of {x} takes only the quantiles of {x}")
    given = numbers(node.arguments["probs"]) if "probs" in node.arguments else [0.0, 0.25, 0.5, 0.75, 1.0]
    given = [0.5] if node.kind == "median" else [round(each, 12) for each in given]
    if not all(each in (0, 1) or 0.01 <= each <= 0.99 for each in given):
        raise InputError("a quantile is from 0.01 to 0.99, since those beyond are a few rows' values; or 0 or 1")
    return [{0.0: -math.inf, 1.0: math.inf}.get(each, Quantile(each)) for each in given]


def _knots(call: Node) -> list[Point]:
    """With the boundary at both ends."""
    given = call.arguments
    boundary: list[Point] = _points(given["Boundary.knots"], call) if "Boundary.knots" in given else [*_BOUNDARY]
    if len(boundary) != 2:
        raise InputError(f"{call.kind}() takes two Boundary.knots")
    if "knots" in given or "df" not in given:
        knots: list[Point] = _points(given["knots"], call) if "knots" in given else []
    else:
        least = 1 if call.kind == "ns" else degree_of(call, 3)
        if (count := number(given["df"]) - least) not in range(limits.QUANTILES - 1):
            raise InputError(
                f"df in this {call.kind}() is a whole number from {least} to {least + limits.QUANTILES - 2}"
            )
        knots = [Quantile(at / (count + 1)) for at in range(1, int(count) + 1)]
    low, high = _in_order(boundary)
    return [low, *_in_order(knots), high]


def _in_order(points: list[Point]) -> list[Point]:
    """Numbers and quantiles together stay as they are written."""
    is_mixed = len({isinstance(each, Quantile) for each in points}) > 1
    return (
        points
        if is_mixed
        else sorted(points, key=lambda each: each.probability if isinstance(each, Quantile) else each)
    )


def _points_of(call: Node) -> list[Point]:
    return _in_order(_points(call.arguments["breaks"], call)) if call.kind == "cut" else _knots(call)


def quantiles_in(node: Node) -> list[float]:
    """The probabilities behind a spline's knots or the breaks of a `cut`, in the order of its constants."""
    points = _points_of(node) if node.kind in ("cut", "ns", "bs") else []
    return [each.probability for each in points if isinstance(each, Quantile)]


def _placed(call: Node, constants: Constants | None) -> list[float]:
    """A quantile that is not known yet is NaN."""
    points, wanted = _points_of(call), quantiles_in(call)
    fixed = [each for each in points if not isinstance(each, Quantile)]
    if len(wanted) > limits.QUANTILES or any(a >= b for own in (wanted, fixed) for a, b in itertools.pairwise(own)):
        what = "breaks" if call.kind == "cut" else "knots, between its Boundary.knots"
        raise InputError(
            f"{call.kind}() needs distinct {what}, of which up to {limits.QUANTILES} may be rising quantiles"
        )
    if len(known := (constants or {}).get(call.text, [math.nan] * len(wanted))) != len(wanted):
        raise InputError(f"the constants of {call.text} are not those of its quantiles")
    values = iter(known)
    return [next(values) if isinstance(each, Quantile) else each for each in points]


@dataclass(frozen=True)
class Intervals:
    breaks: list[float]
    names: list[str]
    is_right_closed: bool
    includes_end: bool

    @classmethod
    def of(cls, call: Node, constants: Constants | None = None) -> Intervals:
        points, breaks, is_right = _points_of(call), _placed(call, constants), flag(call, "right", True)
        inner = {isinstance(each, Quantile) for each in points[1:-1]}
        if len(inner) > 1 or any(isinstance(each, Quantile) for each in points[:1] + points[-1:]):
            raise InputError("cut() takes quantiles only for all its inner breaks, as in quantile(x, c(0, 0.5, 1))")
        if len(breaks) < 2:
            raise InputError(
                "cut() needs distinct breaks, such as c(0, 40, 65, Inf); a count would need the rows' range"
            )
        # R shows three digits, and more only to tell breaks apart.
        spellings = ([f"{each:.{digits}g}".replace("inf", "Inf") for each in breaks] for digits in range(3, 18))
        ends = _percentiles(points) if True in inner else next(e for e in spellings if len(set(e)) == len(breaks))
        names = [f"({low},{high}]" if is_right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
        if includes_end := flag(call, "include.lowest", False):
            names[0 if is_right else -1] = f"[{names[0 if is_right else -1][1:-1]}]"
        if "labels" in call.arguments:
            names = level_names(call.arguments["labels"])
            if len(set(map(str.casefold, names))) != len(names) or len(names) != len(breaks) - 1:
                raise InputError(f"cut() needs {len(breaks) - 1} different labels for these breaks")
        return cls(breaks, names, is_right, includes_end)


def _percentiles(points: list[Point]) -> list[str]:
    """A level is named by these, so that a job can name it before any site is asked."""
    ends: dict[Point, str] = {-math.inf: "0%", math.inf: "100%"}
    return [f"{100 * e.probability:.4g}%" if isinstance(e, Quantile) else ends.get(e, f"{e:g}") for e in points]


@dataclass(frozen=True)
class Spline:
    knots: tuple[float, ...]
    boundary: tuple[float, ...]
    degree: int
    is_natural: bool

    @classmethod
    def of(cls, call: Node, constants: Constants | None = None) -> Spline:
        low, *knots, high = _placed(call, constants)
        if np.isinf([low, *knots, high]).any() or len(knots) > 100:
            raise InputError(
                f"{call.kind}() takes up to 100 knots, and none that is infinite or an extreme of the rows"
            )
        return cls(tuple(knots), (low, high), degree_of(call, 3), call.kind == "ns")

    @property
    def every_knot(self) -> list[float]:
        return [self.boundary[0], *self.knots, self.boundary[1]]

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


def needs_constants(node: Node) -> bool:
    return needs_moments(node) or bool(quantiles_in(node))


def _rests_on_all_rows(node: Node) -> bool:
    return node.kind in FROM_MOMENTS or bool(quantiles_in(node))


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
        if node.kind in ("quantile", "median"):
            raise InputError(
                f"{node.kind}() gives only a spline's knots or breaks, as in cut(x, quantile(x, c(0, 0.5, 1)))"
            )
        if _rests_on_all_rows(node) and any(map(_rests_on_all_rows, list(row_nodes(node))[1:])):
            raise InputError("scale(), poly() and calls that take quantiles cannot lie within each other")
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
