"""Applying a stored model to a file."""

import json
import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from starfed_agent.data.cells_left_out import in_cell
from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.rows import Rows
from starfed_agent.offline.new_rows import pooled_design, rows_for_model
from starfed_agent.readers import require_file
from starfed_core.base.arrays import Mask, Matrix, Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.job.data_table import Reading
from starfed_core.job.variables import Derivation
from starfed_core.models.prediction_errors import Intervals, PredictionErrors
from starfed_core.models.registry import all_losses, model_behind
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.results.model import MODEL_FORMAT, FittedModel
from starfed_core.results.site_coefficients import COEFFICIENTS_FORMAT, SiteCoefficients
from starfed_core.runtime.outcome import SUCCESSES

log = logging.getLogger("starfed")

Unseen = Literal["blank", "reference", "error"]


Columns = dict[str, list[Any]]
"""With an entry for each row; None where a row cannot be predicted."""


def read_model(path: Path) -> FittedModel | SiteCoefficients:
    """A model.json or a site's coefficients.json, or the folder that holds it."""
    if path.is_dir():
        is_state = (path / "coefficients.json").exists() and not (path / "model.json").exists()
        path /= "coefficients.json" if is_state else "model.json"
    if not path.is_fifo():  # it is read only once
        require_file(path)
    try:
        tables = json.loads(text := path.read_text(encoding="utf-8-sig"))
        is_part = "coefficients" in tables and "status" not in tables
        if (format := tables["format"]) > (latest := COEFFICIENTS_FORMAT if is_part else MODEL_FORMAT):
            raise InputError(f"{path} has format {format}, from a later Starfed; this one reads up to {latest}")
        if is_part:
            if (part := SiteCoefficients.parse(text)).design and part.design.names() != list(part.coefficients):
                raise ValueError("its coefficients are not those of its design")
            return part
        model = FittedModel.parse(text)
        if model.kind == "regression":
            if model.loss not in all_losses():
                raise ValueError(f"unknown loss {model.loss!r}")
            model.weights()
            list(map(Derivation.parse, (model.derived or {}).values()))
    except (ValueError, KeyError, TypeError, BadMessage) as error:
        raise InputError(f"{path} is not a Starfed model.json ({type(error).__name__}: {error})") from None
    return model


def check_predicts(model: FittedModel) -> None:
    if model.kind != "regression" or model.loss is None:
        raise InputError("this model is the solution of a problem that has no rows, so there is nothing to predict")
    if model.status not in SUCCESSES:
        log.warning("this model is not certified: its run ended as %s", model.status)
    if model.without_sites:
        log.warning("this model is partial: it was fitted without the rows of %s", listing(model.without_sites))


def intervals_asked(
    se_fit: bool, kind: Literal["confidence", "prediction"] | None, level: float | None
) -> Intervals | None:
    """Any of the three asks for standard errors and intervals."""
    if not se_fit and kind is None and level is None:
        return None
    return Intervals(kind or Intervals.kind, Intervals.level if level is None else level)


def predict(
    model: FittedModel,
    path: Path,
    overrides: Reading,
    unseen: Unseen,
    site: str | None = None,
    intervals: Intervals | None = None,
) -> Columns:
    """From one file with all the columns."""
    check_predicts(model)
    if model.withheld:
        raise InputError(f"the model lacks the coefficients that {listing(model.withheld)} kept (see --release)")
    errors = PredictionErrors(model, intervals) if intervals else None
    design, rows = pooled_design(model), rows_for_model(model, path, overrides, site=site)
    intercepts, coefficients = model.weights()
    is_left_out = np.any([np.zeros(len(rows), bool), *(in_cell(rows, cell) for cell in model.left_out or ())], axis=0)
    if is_left_out.any():
        log.warning(
            "%d rows are in a level that had one outcome (model.separation), and are left blank", is_left_out.sum()
        )
    predictor = np.full((len(rows), coefficients.shape[1]), np.nan)
    predictor[~is_left_out] = linear_part(
        rows.where(~is_left_out), design, coefficients, unseen, model.offset, intercepts
    )
    columns = predictions(model, predictor)
    return columns | _error_columns(errors, rows, design, predictor) if errors else columns


def _error_columns(errors: PredictionErrors, rows: Rows, design: Design, predictor: Matrix) -> Columns:
    usable = ~np.isnan(predictor[:, 0])
    found, are_estimable = errors.of(design_matrix(rows.where(usable), Plan(design=design)), predictor[usable])
    if not are_estimable.all():
        log.warning(
            "%d rows' predictions depend on which collinear terms were dropped, and have no standard error",
            (~are_estimable).sum(),
        )
    blank = np.array(None)
    shown = {name: np.where(are_estimable & ~np.isnan(own), own, blank) for name, own in found.items()}
    return {name: _with_blanks(own, usable) for name, own in shown.items()}


def linear_part(
    rows: Rows,
    design: Design,
    coefficients: Matrix,
    unseen: Unseen,
    offset: Factor | None = None,
    intercepts: Vector | float = 0.0,
) -> Matrix:
    """NaN for a row that cannot be predicted."""
    factors = [factor for term in design.terms for factor in term] + [*filter(None, [offset])]
    usable, known = rows.complete([factor.column for factor in factors]), known_levels(rows, design)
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
    rows, part = rows.where(usable), np.full((len(usable), coefficients.shape[1]), np.nan)
    part[usable] = design_matrix(rows, Plan(design=design)) @ coefficients + intercepts
    if offset:
        part[usable] += rows.numbers(offset.variable)[:, None]
    return part


@np.errstate(over="ignore")
def predictions(model: FittedModel, predictor: Matrix) -> Columns:
    own, usable = model_behind(model), ~np.isnan(predictor[:, 0])
    assert own is not None
    columns = own.predictions(model, predictor[usable])
    chances = columns.get("probability", np.zeros(0))
    if outside := np.count_nonzero((chances < 0) | (chances > 1)):
        log.warning("%d rows have a probability outside 0 to 1, which the %s link allows", outside, model.link)
    return {name: _with_blanks(values, usable) for name, values in columns.items()}


def _with_blanks(values: NDArray[Any], usable: Mask) -> list[Any]:
    spread = np.full(len(usable), None, dtype=object)
    spread[usable] = values.tolist()
    return list(spread.tolist())
