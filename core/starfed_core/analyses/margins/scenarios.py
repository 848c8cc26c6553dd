"""Which values a variable is set to, and whether its slope is asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri

from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.arguments import columns_of
from starfed_core.job.expression import Node, column
from starfed_core.job.spelling import as_number, level_key, name_key, spell_number
from starfed_core.job.steps import smooth_columns, steps_in
from starfed_core.job.variables import Derivation
from starfed_core.protocol.documents import Factor, Varied
from starfed_core.protocol.operations.margins import MOST_SCENARIOS, VariableSums
from starfed_core.results.model import FittedModel

_ENDS = np.array([0.05, 0.95])
_FEWEST_STEPS = 20
_FEWEST_LISTED = 4
"""Numbers in `at`, for a curve through them."""
_NEARLY_NORMAL = 1e6
"""The shape of a gamma distribution."""


@dataclass(frozen=True)
class Layout:
    varied: Varied
    name: str
    """What the values are values of."""
    is_compared: bool = True
    """Each value with the first. If not, they are only a curve's points."""
    has_curve: bool = False
    jumps: Sequence[str] = ()
    """The expressions that the slope takes as fixed."""

    @property
    def labels(self) -> list[str]:
        return [each if isinstance(each, str) else spell_number(each) for each in self.varied.values]


type _Use = tuple[Factor, Node]
"""A factor of some term, or the offset, with the expression behind its column."""


def layout_for(asked: Varied, at: Sequence[str], model: FittedModel, sums: VariableSums | None) -> Layout:
    """`sums` are needed unless the variable is a factor, or `at` gives its values."""
    name, uses = asked.variable, _uses_of(asked.variable, model)
    if own := next((each for each, _ in uses if each.levels and _is_same(each.column, name, model)), None):
        return _by_levels(asked, own, at, name, model)
    if at:
        return _at_values(asked, uses, at, model)
    first, node = uses[0]
    if first.levels and all(each.column == first.column for each, _ in uses) and len(columns_of(node)) == 1:
        return _by_levels(asked, first, (), name if node.kind in ("factor", "cut") else first.column, model)
    if sums is None or sums.has_words:
        raise InputError(f'{name!r} holds words and is no factor by itself; list its values, as in at = ["a", "b"]')
    if not sums.has_other_numbers:
        return Layout(asked.model_copy(update={"values": [0.0, 1.0]}), name)
    return _of_number(asked, uses, sums, model)


def _is_same(one: str, other: str, model: FittedModel) -> bool:
    return name_key(one, model.design.keep_case) == name_key(other, model.design.keep_case)


def _uses_of(name: str, model: FittedModel) -> list[_Use]:
    derived, uses, known = model.derived or {}, list[_Use](), list[str]()
    for factor in (*(each for term in model.design.terms for each in term), *filter(None, [model.offset])):
        is_made = factor.column in derived and not _is_same(factor.column, name, model)
        node = Derivation.parse(derived[factor.column]).expression if is_made else column(factor.column)
        known += (columns := columns_of(node))
        if any(_is_same(each, name, model) for each in columns):
            uses.append((factor, node))
    if not uses:
        raise InputError(f"the model has no variable {name[:200]!r}{suggestion(name, known)}")
    return uses


def _by_levels(asked: Varied, factor: Factor, at: Sequence[str], name: str, model: FittedModel) -> Layout:
    levels, keep_case = factor.levels or [], model.design.keep_case
    by_key = {level_key(level, keep_case): level for level in levels}
    if strangers := [each for each in at if level_key(each, keep_case) not in by_key]:
        raise InputError(f"at: the fit has no level {strangers[0][:200]!r} of {name!r}; it has {listing(levels, 40)}")
    values = [by_key[level_key(each, keep_case)] for each in at] or levels
    if len(values) > MOST_SCENARIOS:
        raise InputError(f"{name!r} has {len(values):,} levels; list up to {MOST_SCENARIOS} of them in `at`")
    return Layout(asked.model_copy(update={"values": values, "column": factor.column}), name)


def _at_values(asked: Varied, uses: list[_Use], at: Sequence[str], model: FittedModel) -> Layout:
    name, numbers = asked.variable, [as_number(each) for each in at]
    if None not in numbers:
        return Layout(asked.model_copy(update={"values": numbers}), name, has_curve=len(at) >= _FEWEST_LISTED)
    if _has_slope(name, uses, model):
        raise InputError(f"at: {name!r} is a number in the fit, and {at[numbers.index(None)][:200]!r} is none")
    return Layout(asked.model_copy(update={"values": list(at)}), name)


def _has_slope(name: str, uses: list[_Use], model: FittedModel) -> bool:
    smooth = (each for factor, node in uses if factor.levels is None for each in smooth_columns(node))
    return any(_is_same(each, name, model) for each in smooth)


def _of_number(asked: Varied, uses: list[_Use], sums: VariableSums, model: FittedModel) -> Layout:
    name, has_slope = asked.variable, _has_slope(asked.variable, uses, model)
    is_curved = any(node.kind != "column" or not factor.variable.is_plain for factor, node in uses)
    values = _grid(sums) if is_curved else []
    if not (values or has_slope):
        raise InputError(f"{name!r} has no slope, and the sites do not tell its range; list its values in `at`")
    steps = (each for _, node in uses for each in steps_in(node) if each.kind != "is.na")
    jumps = [each.text for each in steps if any(_is_same(own, name, model) for own in columns_of(each))]
    varied = asked.model_copy(update={"values": values, "has_slope": has_slope})
    return Layout(varied, name, False, is_curved, list(dict.fromkeys(jumps)))


def _grid(sums: VariableSums) -> list[float]:
    """Round numbers between the percentiles of a normal distribution with these moments, or for a variable that is
    never negative those of a gamma distribution. True percentiles would cost visits."""
    count, first, second = sums.powers.tolist()
    mean = first / max(count, 1)
    if not (variance := second / max(count, 1) - mean**2) > 1e-14 * mean**2:
        return []
    ends = mean + math.sqrt(variance) * ndtri(_ENDS)
    if not sums.has_negatives and (shape := mean**2 / variance) < _NEARLY_NORMAL:
        ends = gammaincinv(shape, _ENDS) * mean / shape
    low, high = ends.tolist()
    if not (longest := (high - low) / _FEWEST_STEPS) > 0:
        return []
    power = math.floor(math.log10(longest))
    step = max((each for each in (2, 5) if each * 10.0**power <= longest), default=1)
    places = range(math.ceil(low / (step * 10.0**power)), math.floor(high / (step * 10.0**power)) + 1)
    return [float(f"{at * step}e{power}") for at in places]
