"""Split by columns, the server's file of labels that the sites' rows are matched to."""

import logging
import math
from pathlib import Path

import numpy as np

from starfed_agent.data.ids import unique_ids
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Wanted
from starfed_agent.findings.conditions import values_of
from starfed_agent.privacy.blinding import BlindingKey
from starfed_agent.sources.table import Loader, file_loader
from starfed_core.base.errors import InputError
from starfed_core.design.coding import in_job_order
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import level_order
from starfed_core.job.tables import Job
from starfed_core.job.variables import Variable
from starfed_core.maths.families import family_of
from starfed_core.protocol.doubts import in_words
from starfed_core.solvers.problems.server_data import Labels, digest_id

log = logging.getLogger("starfed")


def read_labels(path: Path, job: Job) -> Labels:
    return labels_from(file_loader(path), job)


def labels_from(load: Loader, job: Job) -> Labels:
    data, family = job.data, family_of(job.model)
    assert data.id and data.label
    used = [data.label, *filter(None, [data.offset])]
    wanted = Wanted(required=(data.id, *used), as_text=(data.id,), keep_case=data.letter_case == "keep")
    reading = data.reading_at("")
    rows = Rows(
        recoded(load(reading, for_recoding(wanted, reading)), reading, wanted), wanted, slice(None), data.letter_case
    )
    for doubt in rows.table.doubts:
        log.warning("%s", in_words(doubt, rows.table.source))
    ids, complete = list(map(digest_id, unique_ids(rows, data.id))), rows.complete(used)
    labelled, values, classes, offsets = rows.where(complete), np.full(len(rows), np.nan), [], None
    if data.positive:
        values[complete], classes = labelled.rule_holds(data.label, LabelRule.parse(data.positive)), ["0", "1"]
    elif family.has_classes:
        found = dict.fromkeys(sorted(labelled.level_counts(data.label), key=level_order), 1)
        labels = values_of(labelled, data.label).labels if labelled.is_text(data.label) else {}
        classes = list(in_job_order(data.label, found, data, labels, by_code=True) or ())
        if len(classes) > 2:
            raise InputError(
                f"{rows.table.source}: the label has {len(classes)} values; set data.positive or model.loss"
            )
        values[complete] = labelled.codes(data.label, classes)
    else:
        values[complete] = labelled.numbers(Variable(data.label))
    for holds, cause in family.label_rules(values[complete]):
        labelled.require(holds, data.label, cause)
    if data.offset:
        offsets = np.zeros(len(rows))
        offsets[complete] = labelled.numbers(Variable(data.offset))
        with np.errstate(over="ignore"):
            if not math.isfinite(family.exposure(np.ones(len(rows)), offsets)):
                raise InputError(
                    f"{rows.table.source}: the offset overflows; an offset is the logarithm of the exposure"
                )
    return Labels(ids, values, classes, offsets, BlindingKey() if data.ids == "intersect" else None)
