"""A site's label: what set-up is told of it, and the groups of rows that it makes."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import NumberColumn
from starfed_core.base.arrays import Indices, Mask, Vector
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import level_order
from starfed_core.job.variables import Variable
from starfed_core.maths.loss import LabelKind, Loss
from starfed_core.models.cox.likelihood import PartialLikelihood
from starfed_core.models.cox.risk_sets import RiskSets
from starfed_core.models.observations import Spans
from starfed_core.protocol.documents import Column, Plan


def describe_label(frame: ModelFrame, rows: Rows, loss: Loss) -> dict[str, Any]:
    name = frame.label
    assert name is not None
    if loss.is_by_class and frame.use.roles.offset:
        raise InputError(f"{loss.title} takes no offset")
    if frame.use.roles.times:
        spans_of(frame, rows)
    if has_proportions(frame, rows, loss):
        frame.proportions(rows)
        return {"label": Column(name=name, levels={"0": 1, "1": 1}), "has_proportions": True}
    if loss.has_classes:
        return {"label": Column(name=name, levels=dict.fromkeys(sorted(_classes(frame, rows, loss)), 1))}
    labels, weights, offsets = frame.labels(rows, []), frame.weights(rows), frame.offsets(rows)
    for holds, cause in loss.label_rules(labels):
        rows.require(holds, name, cause)
    if not len(rows):
        return {}
    mean = labels[0] + np.average(labels - labels[0], weights=weights)
    exposure = loss.exposure(weights, offsets)
    squares = weights @ (labels - mean) ** 2
    if not np.isfinite(exposure + squares):
        raise InputError("the label or the offset overflows; an offset is the logarithm of the exposure")
    return {"label_mean": float(mean), "label_squares": float(squares), "exposure": float(exposure)}


def class_sizes(frame: ModelFrame, rows: Rows, loss: Loss) -> list[float]:
    """In rows; for proportions, the successes and the failures."""
    if not has_proportions(frame, rows, loss):
        return list(_classes(frame, rows, loss).values())
    shares, trials = frame.proportions(rows), frame.use.roles.trials or frame.use.roles.weights
    counts = rows.numbers(Variable(trials)) if trials else np.ones(len(rows))
    return [max(round(float(counts @ each)), int(np.count_nonzero(each))) for each in (shares, 1 - shares)]


def has_proportions(frame: ModelFrame, rows: Rows, loss: Loss) -> bool:
    if not loss.takes_proportions(frame.use.selection):
        return False
    return bool(frame.use.roles.trials) or _are_shares(frame, rows)


def _are_shares(frame: ModelFrame, rows: Rows) -> bool:
    column = rows.column(frame.label or "")
    is_number = isinstance(column, NumberColumn) and not frame.use.selection.positive
    if not (isinstance(column, NumberColumn) and is_number and len(values := column.values)):
        return False
    least, most = values.min(), values.max()
    return bool(least >= 0 and most <= 1 and ((values > least) & (values < most)).any())


def _classes(frame: ModelFrame, rows: Rows, loss: Loss) -> dict[str, int]:
    name = frame.label or ""
    if frame.use.selection.positive:
        return {
            str(at): int(count) for at, count in enumerate(np.bincount(frame.labels(rows, []).astype(int))) if count
        }
    counts = rows.level_counts(name, warns=False)
    if loss.label_kind is LabelKind.TWO_CLASSES and len(counts) > 2:
        remedy = 'set data.positive, such as "> 0", or choose another model.loss'
        if frame.use.roles.times:
            time = ", ".join(frame.use.roles.times)
            remedy = f"say which is the event, as in Surv({time}, {name} == 1), which takes all others as censored"
        elif _are_shares(frame, rows):
            remedy = 'for proportions, give their trials as data.weights, or set model.dispersion = "estimated"'
        cause = f"the label has {len(counts)} values here, but {loss.title} takes two; {remedy}"
        rows.require(rows.codes(name, list(counts)[:2]) >= 0, name, cause)
    return counts


@dataclass(frozen=True)
class _AtZero:
    """What a site's rules need of the risk sets, for some of a frame's rows and with these events."""

    lines: Indices
    is_event: Mask
    compared: Mask
    residuals: Vector


_latest: WeakKeyDictionary[ModelFrame, _AtZero] = WeakKeyDictionary()
"""The rules are checked at every set-up, mostly on the same rows."""


def _at_zero(frame: ModelFrame, rows: Rows, plan: Plan | None) -> _AtZero:
    is_event, known = _event_rows(frame, rows, plan), _latest.get(frame)
    if known and np.array_equal(known.lines, rows.lines) and np.array_equal(known.is_event, is_event):
        return known
    sets, compared = RiskSets(spans_of(frame, rows), is_event, np.broadcast_to(1.0, len(rows)), False), is_event.copy()
    compared[sets.events] = sets.sizes() > 1
    residuals = -PartialLikelihood(sets, np.broadcast_to(0.0, len(rows))).slopes()
    found = _latest[frame] = _AtZero(rows.lines, is_event, compared, residuals)
    return found


def compared_events(frame: ModelFrame, rows: Rows, plan: Plan | None) -> Mask:
    """An event with no other row at risk adds nothing to any sum, and so hides no other."""
    return _at_zero(frame, rows, plan).compared


def martingale_residuals(frame: ModelFrame, rows: Rows, plan: Plan | None) -> Vector:
    return _at_zero(frame, rows, plan).residuals


def _event_rows(frame: ModelFrame, rows: Rows, plan: Plan | None) -> Mask:
    """Before there is a plan, a site whose status is 1 throughout takes that for an event."""
    selection, name = frame.use.selection, frame.label or ""
    if plan or selection.positive:
        return np.asarray(frame.labels(rows, plan.classes if plan else []) == 1)
    if (labelling := rows.column(name).labelling) and not selection.declared(selection.levels, name):
        codes = labelling.codes.as_numbers().values
        return np.asarray((codes == np.nanmax(codes, initial=0)) & (codes > 0))
    own = dict.fromkeys(sorted(rows.level_counts(name, warns=False), key=level_order), 1)
    classes = selection.declared(selection.levels, name) or [each for each in own if each.lower() not in ("0", "false")]
    return np.asarray(rows.narrow_codes(name, classes[-1:]) >= 0)


def spans_of(frame: ModelFrame, rows: Rows) -> Spans:
    roles = frame.use.roles
    *starts, stops = (
        rows.numbers(Variable(name)) if (days := rows.days(name)) is None else days for name in roles.times
    )
    are_dates = [rows.dates(name) is not None for name in roles.times if name not in roles.derived]
    if len(rows) and len(are_dates) == 1 == len(roles.times) and are_dates[0]:
        cause = "these are dates, and not times; write Surv(exit - entry, status), or Surv(entry, exit, status)"
        raise rows.error(0, roles.times[0], cause)
    if len(rows) and len(set(are_dates)) > 1:
        raise rows.error(0, roles.times[1], "of the start and the stop, only one is a date")
    if starts:
        rows.require(starts[0] < stops, roles.times[1], "a stop time that is not after its start")
    return Spans(starts[0] if starts else None, stops, frame.groups(rows, roles.strata))
