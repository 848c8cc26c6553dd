"""The sites' value labels, united."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping

from starfed_core.job.spelling import level_key, level_order, name_key
from starfed_core.protocol.documents import ColumnValues, Description

LabelsByCode = Mapping[str, str]
"""By code."""


def values_in(description: Description, column: str) -> ColumnValues | None:
    """Letter case is ignored only where it must be."""
    alike = [each for each in description.values if name_key(each.name) == name_key(column)]
    return next((each for each in alike if each.name == column), next(iter(alike), None))


def united_labels(descriptions: Iterable[Description], column: str) -> dict[str, str]:
    """Empty if the sites put two labels in opposite orders. Where they only use other codes, one site's are taken."""
    found = [own.labels for each in descriptions if (own := values_in(each, column)) and own.labels]
    found = sorted({tuple(sorted(each.items())): each for each in found}.values(), key=len, reverse=True)
    if any(_are_opposed(*pair) for pair in itertools.combinations(found, 2)):
        return {}
    if disagreement(found):
        return dict(found[0])
    return {code: label for each in reversed(found) for code, label in each.items()}


def disagreement(found: Iterable[LabelsByCode]) -> str | None:
    """A label that has different codes at two sites."""
    codes: dict[str, set[str]] = {}
    for labels in found:
        own = defaultdict(set)
        for code, label in labels.items():
            own[level_key(label)].add(code)
        for label in labels.values():
            if codes.setdefault(level_key(label), own[level_key(label)]).isdisjoint(own[level_key(label)]):
                return label
    return None


def codes_by_label(labels: LabelsByCode) -> dict[str, str]:
    """By the label's key. Of two codes with one label, the lower."""
    return {level_key(labels[code]): code for code in sorted(labels, key=level_order, reverse=True)}


def _are_opposed(one: LabelsByCode, other: LabelsByCode) -> bool:
    codes = [codes_by_label(one), codes_by_label(other)]
    orders = [sorted(codes[0].keys() & codes[1].keys(), key=lambda label: level_order(own[label])) for own in codes]
    return orders[0] != orders[1]


def in_code_order(levels: Iterable[str], labels: LabelsByCode) -> list[str]:
    """A level that is no label stands for itself."""
    codes = codes_by_label(labels)
    return sorted(levels, key=lambda level: level_order(codes.get(level_key(level)) or level))
