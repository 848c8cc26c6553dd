"""Whether a condition, or `data.positive`, can mean the same at every site."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from starfed_core.base.errors import InputError, listing
from starfed_core.design.harmonise import Site
from starfed_core.design.value_labels import disagreement, values_in
from starfed_core.job.arguments import bare, columns_of, row_nodes
from starfed_core.job.conditions import EQUALITIES, comparisons_in, job_expressions, outcome_expression
from starfed_core.job.data_table import Selection
from starfed_core.job.expression import Node
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number, level_key, level_order
from starfed_core.protocol.documents import ColumnValues

_Values = frozenset[str]
_ZERO_ONE, _ONE_TWO = frozenset("01"), frozenset("12")
_TRUTHS = {"false": "0", "true": "1"}
_OPPOSITES = [
    frozenset(pair.split("/"))
    for pair in (
        *("0/1", "no/yes", "n/y", "false/true", "f/t", "nein/ja", "non/oui", "no/si", "nee/ja", "neg/pos"),
        *("negative/positive", "absent/present", "control/case", "alive/dead", "alive/died", "alive/deceased"),
        *("survived/died", "censored/event"),
    )
]
"""A rule that puts both of these in one class cannot be meant so."""
_MOST_OF_A_COLUMN, _MOST_KINDS = 3, 50


@dataclass(frozen=True)
class _Test:
    """What a job asks of one column."""

    column: str
    text: str
    """For messages."""
    constants: frozenset[str]
    is_equality: bool
    is_outcome: bool
    rule: LabelRule | None = None

    @property
    def is_by_number(self) -> bool:
        return any(as_number(each) is not None for each in self.constants)


@dataclass(frozen=True)
class _Holding:
    site: str
    shown: list[str]


def check_conditions(sites: list[Site], selection: Selection) -> Iterator[str]:
    """Stops where one cannot, and gives warnings where it may not."""
    sites = [site for site in sites if site.description.rows or site.description.unselected]
    for test in _tests(selection):
        held = {site.name: own for site in sites if (own := _values_at(site, test))}
        yield from _unlike_labels(test, held)
        yield from itertools.islice(_unlike_values(test, held, selection.letter_case == "keep"), _MOST_OF_A_COLUMN)
    yield from _dates_beside_numbers(sites)


def _tests(selection: Selection) -> Iterator[_Test]:
    keep_case, outcome = selection.letter_case == "keep", outcome_expression(selection.roles)
    if selection.positive:
        rule, text = LabelRule.parse(selection.positive), f"data.positive = {selection.positive!r}"
        constants = frozenset([level_key(rule.value, keep_case)])
        yield _Test(selection.label_name or "label", text, constants, rule.sign in EQUALITIES, True, rule)
    by_column = defaultdict(list)
    for each in comparisons_in(selection.roles):
        by_column[each.column, each.root == outcome].append(each)
    for (column, is_outcome), found in by_column.items():
        words = (level_key(word, keep_case) for each in found for word in each.constants)
        constants = frozenset(_TRUTHS.get(word.lower(), word) for word in words)
        yield _Test(column, found[0].node.text, constants, any(each.is_equality for each in found), is_outcome)


def _values_at(site: Site, test: _Test) -> ColumnValues | None:
    own, under_rule = values_in(site.description, test.column), site.description.label_values
    if own is None and test.rule and under_rule:
        are_numbers = all(as_number(each) is not None for each in under_rule.levels or ())
        return ColumnValues(name=test.column, kind="numbers" if are_numbers else "words", values=under_rule.levels)
    return own


def _unlike_labels(test: _Test, held: dict[str, ColumnValues]) -> Iterator[str]:
    if test.is_by_number and (label := disagreement(each.labels for each in held.values())):
        codes = {
            site: code
            for site, each in held.items()
            for code, own in each.labels.items()
            if level_key(own) == level_key(label)
        }
        found = ", ".join(
            f"{code} at site {site!r}" for code, site in {code: site for site, code in codes.items()}.items()
        )
        cause = f"column {test.column!r}: the label {label!r} has the code {found}, so {test.text} "
        if test.is_outcome:
            raise InputError(f"{cause}cannot mean the same at both; compare with the label, or use data.recode")
        yield f"{cause}may not mean the same at both; compare with the label instead"


def _unlike_values(test: _Test, held: dict[str, ColumnValues], keep_case: bool) -> Iterator[str]:
    """Sites with the same values are compared once."""
    kinds: dict[_Values, _Holding] = {}
    is_by_label = not test.is_by_number and not any(
        each.kind == "numbers" and not each.labels for each in held.values()
    )
    for site, found in held.items():
        shown = sorted(
            {found.labels.get(each, each) if is_by_label else each for each in found.values or ()}, key=level_order
        )
        keys = (level_key(each, keep_case) for each in shown)
        spelt = (each.removesuffix(".") if test.rule else _TRUTHS.get(each.lower(), each) for each in keys)
        if shown and len(kinds) < _MOST_KINDS:
            kinds.setdefault(frozenset(spelt), _Holding(site, shown))

    def contrast(one: _Values, other: _Values, verb: str = "may not") -> str:
        ours, theirs = kinds[one], kinds[other]
        return (
            f"site {ours.site!r}, column {test.column!r}: its values are {listing(ours.shown)}, but those of site "
            f"{theirs.site!r} are {listing(theirs.shown)}, so {test.text} {verb} mean the same at both; "
            f'if some mean the same, join them with recode under [data.sites."{ours.site}"]'
        )

    # A site with more values, or with both 0 and 2, shows that they are the steps of one scale.
    is_one_scale = any(own.values is None for own in held.values()) or any({"0", "2"} <= own for own in kinds)
    if _ZERO_ONE in kinds and _ONE_TWO in kinds:
        if test.is_outcome and not is_one_scale:
            raise InputError(contrast(_ONE_TWO, _ZERO_ONE, "cannot"))
        yield contrast(_ONE_TWO, _ZERO_ONE)
        return
    naming = [own for own in kinds if own & test.constants] if test.is_equality else []
    for own in kinds if naming else ():
        others = [each for each in naming if each != own]
        if not others or not (strange := own.difference(*others)):
            continue
        are_numbers = all(as_number(each) is not None for each in own | others[0])
        if test.rule and own not in naming and not are_numbers and {each.lower() for each in own} in _OPPOSITES:
            raise InputError(contrast(own, others[0], "cannot"))
        if own not in naming:
            is_odd = not are_numbers or max(map(len, others)) == 2
        else:  # a further word in an outcome may be another for the event; elsewhere it is usually just a rare level
            is_odd = not are_numbers and len(others[0]) > 1 and not strange <= test.constants
            is_odd = is_odd and (test.is_outcome or not others[0] <= own)
        if is_odd:
            yield contrast(own, others[0])


def _dates_beside_numbers(sites: list[Site]) -> Iterator[str]:
    dated = {own.name: site.name for site in sites for own in site.description.values if own.kind == "dates"}
    for column, site in dated.items():
        if plain := [
            each.name for each in sites if (own := values_in(each.description, column)) and own.kind == "numbers"
        ]:
            yield (
                f"column {column!r} holds dates at site {site!r}, which are days "
                "since 1970-01-01, but plain numbers at "
                f"site {listing(plain)}; if those count from another day, only their differences are alike"
            )


def one_sided_conditions(sites: list[Site], selection: Selection) -> Iterator[str]:
    """A site with rules says the same of a side that only a few rows are on."""
    nodes = {node.text: node for root in job_expressions(selection.roles) for node in row_nodes(root)}
    found: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for site in sites:
        own = {
            nodes[each.expression]: bool(each.holding)
            for each in site.description.conditions
            if each.expression in nodes
        }
        for node, holds in own.items():
            if not any(part in own for part in itertools.islice(row_nodes(node), 1, None)):  # the part says more
                found[node.text, holds].append(site.name)
    for (text, holds), names in found.items():
        node = nodes[text]
        if not (is_idle_bound(node, holds, selection) and len(names) == len(sites)):
            yield (
                f"site {listing(names)}, column {listing(columns_of(node))}: {text} is true for "
                f"{'all' if holds else 'none'} of the rows there, or as good as {'all' if holds else 'none'}; "
                "check how that site writes the column"
            )


def is_idle_bound(node: Node, holds: bool, selection: Selection) -> bool:
    """Such as `age >= 18` in `where`, if all rows are adults."""
    where = selection.roles.where
    return bool(holds and bare(node).kind not in EQUALITIES and where and node in row_nodes(where))
