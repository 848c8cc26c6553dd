"""Notes on the classes and reference levels that another program would choose differently."""

from collections.abc import Iterator

from starfed_core.design.harmonise import Site, labels_of
from starfed_core.design.value_labels import in_code_order, values_in
from starfed_core.job.data_table import Data
from starfed_core.job.formula import Formula, parse_formula
from starfed_core.job.spelling import level_order
from starfed_core.protocol.documents import Plan
from starfed_core.runtime.progress import WARNING


def notes_on_references(sites: list[Site], plan: Plan, data: Data) -> Iterator[str]:
    formula = parse_formula(data.formula) if data.formula else Formula("", ())
    chosen = {**data.reference, **formula.references, **dict.fromkeys(data.levels, "")}
    factors = {each.column: each.levels for term in plan.design.terms for each in term if each.levels and each.first}
    label = (
        {data.label_name or "": plan.classes} if plan.classes and not (data.positive or plan.has_proportions) else {}
    )
    for column, levels in (factors | label).items():
        in_order = in_code_order(levels, codes := labels_of(sites, column))
        if column in formula.numbered_references:
            yield from _positions(column, formula.references[column], levels[0], in_order)
        if data.declared(chosen, column) is not None:
            continue
        if column in label and len(levels) == 2:
            yield from _classes(column, levels, bool(codes), sites)
        elif codes and in_order[0] != levels[0] and "level_order" not in data.model_fields_set:
            yield (
                f"the reference level of {column!r} is {levels[0]!r}, the first of its value labels by alphabet; "
                f'data.level_order = "codes" takes {in_order[0]!r}, which has the lowest code, as Stata and haven do'
            )


def _positions(column: str, number: str, reference: str, in_order: list[str]) -> Iterator[str]:
    in_r = next((level for at, level in enumerate(in_order, 1) if str(at) == number), reference)
    if in_r != reference:
        yield (
            f"{WARNING}relevel() with ref = {number} makes {reference!r} the "
            f"reference of {column!r}. In R that number is "
            f'a position, and gives {in_r!r}; quote the level that you mean, as in ref = "{in_r}"'
        )


def _classes(column: str, classes: list[str], has_codes: bool, sites: list[Site]) -> Iterator[str]:
    if has_codes and sorted(classes, key=level_order) != classes:
        yield (
            f"the class modelled is {classes[1]!r}, which has the higher code in {column!r}; data.levels can order them"
        )
    elif not has_codes and any((own := values_in(site.description, column)) and own.labels for site in sites):
        yield (
            f"{WARNING}column {column!r}: the sites give its value labels codes in "
            f"opposite orders, so {classes[1]!r} is "
            "modelled, the later by alphabet; data.levels can order them"
        )
