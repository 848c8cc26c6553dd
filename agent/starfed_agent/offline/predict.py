"""Applying a stored model to a file."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np

from starfed_agent.data.cells_left_out import in_cell
from starfed_agent.data.clipping import clipped_table
from starfed_agent.data.derived import Evaluator, check_defined, with_derived
from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, TextColumn, Wanted
from starfed_agent.data.value_labels import with_shared_labels
from starfed_agent.readers import read_table, require_file
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.job.data_table import Reading, agent_name
from starfed_core.job.roles import Roles, compared_with_words
from starfed_core.job.spelling import level_key
from starfed_core.job.variables import Derivation
from starfed_core.maths.families import FAMILIES
from starfed_core.maths.families.base import LabelKind
from starfed_core.protocol.documents import Design, Factor, Plan
from starfed_core.protocol.doubts import DoubtKind, in_words
from starfed_core.results.model import MODEL_FORMAT, FittedModel
from starfed_core.results.site_coefficients import COEFFICIENTS_FORMAT, SiteCoefficients
from starfed_core.runtime.outcome import SUCCESSES

log = logging.getLogger("starfed")

_SITE = "site"
_OF_LAYOUT = (DoubtKind.DECIMAL_MARK.name, DoubtKind.HEADER_LIKE_DATA.name)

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
            if model.loss not in FAMILIES:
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


def wanted_for(factors: Sequence[Factor], keep_case: bool, edition: int) -> Wanted:
    names, as_text = (
        dict.fromkeys(each.column for each in factors),
        (each.column for each in factors if each.levels is not None),
    )
    return Wanted(tuple(names), as_text=tuple(as_text), keep_case=keep_case, edition=edition)


def read_rows(path: Path, reading: Reading, overrides: Reading, wanted: Wanted, layout: Reading | None = None) -> Rows:
    """A new file need not be laid out like those of the fit, so `layout` is tried only if it is in doubt without."""
    wanted = replace(wanted, purpose="predict")

    def read(*settings: Reading) -> Table:
        merged = reduce(Reading.overridden_by, [*settings, overrides])
        return recoded(read_table(path, merged, for_recoding(wanted, merged)), merged, wanted)

    try:
        table = read(reading)
    except InputError as error:
        if layout is None:
            raise
        try:
            table = read(reading, layout)
        except InputError:
            raise error from None
    else:
        if layout and (table.guessed_encoding or any(each.kind in _OF_LAYOUT for each in table.doubts)):
            table = read(reading, layout)
    for doubt in table.doubts:
        log.warning("%s", in_words(doubt, table.source))
    return Rows(table, wanted, slice(None))


def predict(model: FittedModel, path: Path, overrides: Reading, unseen: Unseen, site: str | None = None) -> Columns:
    """From one file with all the columns."""
    check_predicts(model)
    if model.withheld:
        raise InputError(f"the model lacks the coefficients that {listing(model.withheld)} kept (see --release)")
    design, rows = _pooled_design(model), rows_for_model(model, path, overrides, site=site)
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
    return predictions(model, predictor)


def _pooled_design(model: FittedModel) -> Design:
    return model.design.model_copy(update={"terms": [[each.pooled for each in term] for term in model.design.terms]})


def reading_for(model: FittedModel, path: Path, site: str | None = None) -> tuple[Reading, Reading | None]:
    """With the layout to fall back on. A site's own file is read as that site read it."""
    if (own := (model.site_readings or {}).get(name := site or agent_name(path.name))) is None:
        return model.reading, model.layout
    log.info("%s is read with the job's settings for site %r", path.name, name)
    return own, None


def rows_for_model(
    model: FittedModel, path: Path, overrides: Reading, with_label: bool = False, site: str | None = None
) -> Rows:
    design = _pooled_design(model)
    factors = [factor for term in design.terms for factor in term] + [*filter(None, [model.offset])]
    label = [Factor(column=model.label or "")] * with_label
    roles = Roles(derived={name: Derivation.parse(text) for name, text in (model.derived or {}).items()})
    named = wanted_for(factors + label, design.keep_case, model.reading_edition)
    is_site_unknown = site is None and _lacks_site(model, agent_name(path.name))
    wanted = replace(
        named,
        required=roles.sources(named.required),
        optional=(_SITE,) * is_site_unknown,
        as_text=(*named.as_text, *compared_with_words(roles.expressions), *(_SITE,) * is_site_unknown),
    )
    reading, layout = reading_for(model, path, site)
    rows = read_rows(path, reading, overrides, wanted, layout)
    rows = replace(rows, table=with_shared_labels(rows.table, rows.wanted, model.value_labels or {}))
    sites = _sites_of(rows, agent_name(path.name)) if is_site_unknown else site or agent_name(path.name)
    rows = with_derived(Evaluator(rows, sites, model.constants or {}), rows, roles.derived)
    check_defined(rows.where(rows.complete(list(named.required))), roles.derived)
    if (rows.table.matrix is None) != (design.indices is None):
        raise InputError(f"{path.name} is not of the model's kind: one is LIBSVM data and the other a table")
    if model.privacy is None:
        return rows
    numbers = {rows.wanted.key(factor.column) for factor in factors if not factor.levels}
    bounds = {name: each for name, each in model.privacy.bounds.items() if rows.wanted.key(name) in numbers}
    return replace(rows, table=clipped_table(rows.table, rows.wanted, bounds))


def _lacks_site(model: FittedModel, name: str) -> bool:
    """Whether the model has a level for each of its sites, and none of this name."""
    known = [
        level for term in model.design.terms for each in term if each.column == "site()" for level in each.levels or ()
    ]
    known += [cell["site()"] for cell in model.left_out or () if "site()" in cell]
    return bool(known) and level_key(name) not in map(level_key, known)


def _sites_of(rows: Rows, stem: str) -> str | TextColumn:
    if rows.wanted.key(_SITE) in rows.table.columns:
        log.info("each row's site is taken from the column %r", rows.spelling(_SITE))
        return rows.column(_SITE).as_text()
    log.warning("the model has no site %r; say whose rows these are with --site NAME, or in a column named site", stem)
    return stem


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
    family, usable = model.family, ~np.isnan(predictor[:, 0])
    assert family is not None
    known = predictor[usable] if family.label_kind is LabelKind.MANY_CLASSES else predictor[usable, 0]
    columns = {}
    for name, values in family.predictions(known, np.array(model.classes, dtype=object)).items():
        spread = np.full(len(usable), None, dtype=object)
        spread[usable] = values.tolist()
        columns[name] = spread.tolist()
    return columns
