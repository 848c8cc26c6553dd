"""Reading a file by the rules that a stored model was trained with."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from starfed_agent.data.clipping import clipped_table
from starfed_agent.data.derived import Evaluator, check_defined, with_derived
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, TextColumn, Wanted
from starfed_agent.data.value_labels import with_shared_labels
from starfed_agent.readers import read_table
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading, agent_name
from starfed_core.job.roles import Roles, compared_with_words
from starfed_core.job.spelling import level_key
from starfed_core.job.variables import Derivation
from starfed_core.protocol.documents import Design, Factor
from starfed_core.protocol.doubts import DoubtKind, in_words
from starfed_core.results.model import FittedModel

log = logging.getLogger("starfed")


_SITE = "site"
_OF_LAYOUT = (DoubtKind.DECIMAL_MARK.name, DoubtKind.HEADER_LIKE_DATA.name)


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


def pooled_design(model: FittedModel) -> Design:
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
    design = pooled_design(model)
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
