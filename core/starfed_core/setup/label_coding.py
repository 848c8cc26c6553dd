"""Whether `data.positive` can mean the same at every site. A site that truly has one class uses the others' words."""

from starfed_core.base.errors import InputError, listing
from starfed_core.job.data_table import Selection
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number, level_key, level_order
from starfed_core.setup.harmonise import Site

_Values = frozenset[str]


def check_positive_rule(sites: list[Site], selection: Selection) -> list[str]:
    """Stops where it cannot, and returns warnings where it may not."""
    if not selection.positive:
        return []
    rule, keep_case = LabelRule.parse(selection.positive), selection.letter_case == "keep"
    described = [(site, site.description.label_values) for site in sites if site.description.rows]
    by_values: dict[_Values, tuple[str, list[str]]] = {}
    for site, column in described:
        if column and column.levels:
            keys = frozenset(level_key(value, keep_case).removesuffix(".") for value in column.levels)
            by_values.setdefault(keys, (site.name, sorted(column.levels, key=level_order)))
    value, are_all_known = level_key(rule.value, keep_case), all(c and c.levels is not None for _, c in described)

    def contrast(one: _Values, other: _Values, verb: str = "cannot") -> str:
        (name, values), (other_name, other_values) = by_values[one], by_values[other]
        return (
            f"site {name!r}, column {selection.label_name or 'label'!r}: its values are {listing(values)}, but those "
            f"of site {other_name!r} are {listing(other_values)}, so data.positive = {selection.positive!r} {verb} "
            f'mean the same at both; give them the same values with recode under [data.sites."{name}"]'
        )

    pairs, warnings = [values for values in by_values if len(values) == 2], []
    if are_all_known and len(pairs) == 2 and max(map(len, by_values)) == 2:
        for one, other in (pairs, pairs[::-1]):
            if _clash(rule, value, one, other):
                raise InputError(contrast(one, other))
    naming = [values for values in by_values if value in values] if rule.sign in ("==", "!=") else []
    for own in by_values if naming else ():
        strange = own.difference(*naming)
        are_numbers = all(as_number(each) is not None for each in own | naming[0])
        if strange == own and not are_numbers:
            raise InputError(contrast(own, naming[0]))
        if strange and (not are_numbers or max(map(len, naming)) == 2):
            warnings.append(contrast(own, naming[0], "may not"))
    return warnings[:3]


def _clash(rule: LabelRule, value: str, one: _Values, other: _Values) -> bool:
    """Between two sites' two values: the rule parts only the other's, or it takes the low one at just one site."""

    def classes(values: _Values) -> list[bool]:
        ordered = sorted(values, key=level_order)
        if rule.sign in ("==", "!="):
            return [rule.compare(each, value) for each in ordered]
        return [rule.compare(as_number(each) or 0.0, float(rule.value)) for each in ordered]

    ours, theirs = classes(one), classes(other)
    are_numbers = all(as_number(each) is not None for each in one | other)
    return len(set(theirs)) == 2 and (len(set(ours)) == 1 or (are_numbers and ours != theirs))
