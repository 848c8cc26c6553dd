"""Value labels under a recoding, and those that other sites share with one that holds the bare codes or labels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from starfed_agent.data.table import Labelling, Table, TextColumn, Wanted
from starfed_core.base.errors import InputError
from starfed_core.design.value_labels import codes_by_label
from starfed_core.job.spelling import as_number, level_key
from starfed_core.protocol.documents import SharedLabels


def recoded_labels(column: TextColumn, changes: Mapping[str, str], keep_case: bool) -> TextColumn:
    """`changes` are by the key of a label or a code. A new word is a new label, and a new number a new code."""
    labelling = column.labelling
    assert labelling is not None and labelling.are_levels

    def change_of(spelling: str) -> str | None:
        return changes.get(level_key(spelling, keep_case)) if spelling else None

    codes, labels = [], {code: label for code, label in labelling.labels.items() if change_of(code) is None}
    shown = []
    for code, other in zip(labelling.codes.levels, labelling.other_spellings(), strict=True):
        label = labelling.labels.get(code, code)
        is_by_code = change_of(label) is None
        new = change_of(other if is_by_code else label)
        is_number = new is not None and as_number(new) is not None
        codes.append(new if new and is_number else code)
        shown.append(label if new is None else labels.get(new, new) if is_number and is_by_code else new)
    positions = np.where(column.missing, -1, labelling.codes.codes)
    if labelling.is_fixed:
        fixed = replace(labelling, codes=TextColumn.of(column.name, positions, codes))
        return replace(TextColumn.of(column.name, positions, shown), labelling=fixed)
    relabelled = {code: label for code, label in zip(codes, shown, strict=True) if label and label != code}
    untouched = {code: label for code, label in labels.items() if code not in codes and change_of(label) is None}
    kept = Labelling(TextColumn.of(column.name, positions, codes), untouched | relabelled, are_levels=True)
    return replace(TextColumn.of(column.name, positions, shown), labelling=kept if relabelled else None)


def with_shared_labels(table: Table, wanted: Wanted, shared: Mapping[str, SharedLabels]) -> Table:
    """A column may hold the bare codes or the bare labels. One that has labels of its own stays as it is."""
    columns = dict(table.columns)
    for name, each in shared.items():
        column = columns.get(key := wanted.key(name))
        if column is None or column.labelling:
            continue
        codes = column.as_text()
        counts = codes.counts()
        known = sum(count for code, count in counts.items() if code in each.labels)
        if not known and any(as_number(code) is None for code in counts):
            by_label = codes_by_label(each.labels)
            behind = TextColumn.of(
                column.name, codes.codes, (by_label.get(level_key(word), word) for word in codes.levels)
            )
            columns[key] = replace(codes, labelling=Labelling(behind, each.labels, are_levels=True))
            continue
        if each.are_levels and 2 * known < sum(counts.values()):
            raise InputError(
                f"{table.source}, column {column.name!r}: another site has labelled codes there, and most of this "
                "one's numbers are none of them; join them with data.recode, or set "
                'the column to "number" in data.codes'
            )
        labels = (each.labels.get(code, code) for code in codes.levels)
        spelt = TextColumn.of(column.name, codes.codes, labels) if each.are_levels else column
        columns[key] = replace(spelt, labelling=Labelling(codes, each.labels, each.are_levels))
    return replace(table, columns=columns)
