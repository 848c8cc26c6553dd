"""Value labels for the sites that hold a column's bare codes, as in a CSV beside a Stata file."""

from starfed_core.design.harmonise import Site, labels_of
from starfed_core.design.value_labels import LabelsByCode, codes_by_label, disagreement, values_in
from starfed_core.job.conditions import comparisons_in
from starfed_core.job.data_table import Selection
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.roles import Roles
from starfed_core.job.spelling import as_number, level_key, name_key
from starfed_core.protocol.documents import Column, ColumnValues, Design, SharedLabels


def labels_to_share(sites: list[Site], selection: Selection) -> dict[str, SharedLabels]:
    """Only where the job needs the labels: as levels, as classes, or to compare with. Sharing costs a pass."""
    shared = {}
    for column in dict.fromkeys(own.name for site in sites for own in site.description.values if own.labels):
        held = [own for site in sites if (own := values_in(site.description, column)) and own.labels]
        bare = [site for site in sites if _holds_bare_codes(site, column)]
        needs_codes = any(as_number(each) is not None for each in _constants_for(column, selection))
        worded = needs_codes and any(_holds_bare_labels(site, column, labels_of(sites, column)) for site in sites)
        if (
            not (bare or worded)
            or disagreement(each.labels for each in held)
            or any(_is_shifted(site, column, held) for site in bare)
        ):
            continue
        labels = labels_of(sites, column)
        are_levels = any(each.kind == "words" for each in held) and _is_a_factor(sites, column, selection)
        words = {level_key(each) for each in _constants_for(column, selection) if as_number(each) is None}
        if worded or are_levels or not codes_by_label(labels).keys().isdisjoint(words):
            shared[column] = SharedLabels(labels=labels, are_levels=are_levels)
    return shared


def _described(site: Site, column: str) -> Column | None:
    own = site.description
    return next((each for each in (*own.columns, own.label) if each and name_key(each.name) == name_key(column)), None)


def _holds_bare_codes(site: Site, column: str) -> bool:
    if own := values_in(site.description, column):
        return own.kind == "numbers" and not own.labels
    found = _described(site, column)
    if (under_rule := site.description.label_values) and name_key(under_rule.name) == name_key(column):
        found = under_rule
    return bool(site.description.rows and found and all(as_number(each) is not None for each in found.levels or ()))


def _holds_bare_labels(site: Site, column: str, labels: LabelsByCode) -> bool:
    """As in a CSV that was exported with the labels in place of the codes."""
    if own := values_in(site.description, column):
        return not own.labels and not codes_by_label(labels).keys().isdisjoint(map(level_key, own.values or ()))
    under_rule = site.description.label_values
    is_label = under_rule and name_key(under_rule.name) == name_key(column)
    return bool(
        under_rule
        and is_label
        and not codes_by_label(labels).keys().isdisjoint(map(level_key, under_rule.levels or ()))
    )


def _is_shifted(site: Site, column: str, held: list[ColumnValues]) -> bool:
    """With 0/1 at one site and 1/2 at the other, the labels would give 1 the wrong meaning."""
    own, found = values_in(site.description, column), _described(site, column)
    codes = set((own.values if own else found and found.levels) or ())
    return any({frozenset(codes), frozenset(each.labels)} == {frozenset("01"), frozenset("12")} for each in held)


def _is_a_factor(sites: list[Site], column: str, selection: Selection) -> bool:
    if selection.positive and name_key(column) == name_key(selection.label_name or ""):
        return False
    return any((found := _described(site, column)) and found.levels for site in sites)


def _constants_for(column: str, selection: Selection) -> list[str]:
    words = [
        word
        for each in comparisons_in(selection.roles)
        if name_key(each.column) == name_key(column)
        for word in each.constants
    ]
    if selection.positive and name_key(column) == name_key(selection.label_name or ""):
        words.append(LabelRule.parse(selection.positive).value)
    return words


def labels_in_use(sites: list[Site], design: Design, roles: Roles) -> dict[str, SharedLabels]:
    """For a model to keep, so that it can predict from a file that has the bare codes."""
    factors, found = [each for term in design.terms for each in term], {}
    labelled = {name_key(own.name) for site in sites for own in site.description.values if own.labels}
    for name in roles.sources(each.column for each in factors):
        if name_key(name) in labelled and (labels := labels_of(sites, name)):
            levels = {level_key(level) for each in factors if each.column == name for level in each.levels or ()}
            found[name] = SharedLabels(labels=labels, are_levels=not levels.isdisjoint(codes_by_label(labels)))
    return found
