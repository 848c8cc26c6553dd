"""Applying a stored model to a file."""

import json
import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.frame import Rows
from starfed_agent.data.table import Wanted
from starfed_agent.readers import read_table, require_file
from starfed_core.base.arrays import Matrix
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.job.tables import Model, Reading
from starfed_core.maths.families import FAMILIES, family_of
from starfed_core.maths.families.base import Family, LabelKind
from starfed_core.protocol.documents import Plan
from starfed_core.results.model import MODEL_FORMAT, FittedModel

log = logging.getLogger("starfed")

Unseen = Literal["blank", "reference", "error"]


def read_model(path: Path) -> FittedModel:
    require_file(path)
    try:
        text = path.read_text(encoding="utf-8-sig")
        if (format := json.loads(text)["format"]) > MODEL_FORMAT:
            raise InputError(f"{path} has format {format}, from a later Starfed; this one reads up to {MODEL_FORMAT}")
        model = FittedModel.parse(text)
        if model.kind == "regression":
            if model.loss not in FAMILIES:
                raise ValueError(f"unknown loss {model.loss!r}")
            model.weights()
    except (ValueError, KeyError, TypeError, BadMessage) as error:
        raise InputError(f"{path} is not a Starfed model.json ({type(error).__name__}: {error})") from None
    return model


def predict(model: FittedModel, path: Path, overrides: Reading, unseen: Unseen) -> dict[str, list[Any]]:
    """Columns with an entry for each row of the file; None where a row cannot be predicted."""
    if model.kind != "regression" or model.loss is None:
        raise InputError("this model is the solution of a problem that has no rows, so there is nothing to predict")
    if model.withheld:
        raise InputError(f"the model lacks the coefficients that {listing(model.withheld)} kept (see --release)")
    if model.status != "converged":
        log.warning("this model is not certified: its run ended as %s", model.status)
    factors = [factor for term in model.design.terms for factor in term] + [*filter(None, [model.offset])]
    names = list(dict.fromkeys(factor.column for factor in factors))
    as_text = tuple(factor.column for factor in factors if factor.levels is not None)
    wanted = Wanted(tuple(names), as_text=as_text, keep_case=model.design.keep_case)
    require_file(path)
    reading = model.reading.model_copy(update=overrides.model_dump(exclude_none=True))
    rows = Rows(read_table(path, reading, wanted), wanted, slice(None))
    if (rows.table.matrix is None) != (model.design.indices is None):
        raise InputError(f"{path.name} is not of the model's kind: one is LIBSVM data and the other a table")
    usable, known = rows.complete(names), known_levels(rows, model.design)
    if (strangers := usable & ~known).any():
        if unseen == "error":
            for factor in factors:
                codes = rows.codes(factor.column, factor.levels) if factor.levels else np.zeros(len(rows))
                rows.require((codes >= 0) | ~usable, factor.column, "a level that the model has not seen (--unseen)")
        fate = "left blank" if unseen == "blank" else "given the reference level"
        log.warning("%d rows have a level that the model has not seen, and are %s (--unseen)", strangers.sum(), fate)
    if not usable.all():
        log.warning("%d rows lack a value, and are left blank", (~usable).sum())
    usable &= known | (unseen == "reference")
    rows, (intercepts, coefficients) = rows.where(usable), model.weights()
    predictor = design_matrix(rows, Plan(design=model.design)) @ coefficients + intercepts
    if model.offset:
        predictor += rows.numbers(model.offset.variable)[:, None]
    columns = {}
    for name, values in _outputs(family_of(Model(loss=model.loss)), model, predictor).items():
        spread = np.full(len(usable), None, dtype=object)
        spread[usable] = values.tolist()
        columns[name] = spread.tolist()
    return columns


@np.errstate(over="ignore")
def _outputs(family: Family, model: FittedModel, predictor: Matrix) -> dict[str, NDArray[Any]]:
    by_class = family.label_kind is LabelKind.MANY_CLASSES
    return family.predictions(predictor if by_class else predictor[:, 0], np.array(model.classes, dtype=object))
