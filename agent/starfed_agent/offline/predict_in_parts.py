"""Prediction from a fit by columns: each site scores its own part of the rows, and the parts are joined by id."""

import itertools
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from starfed_agent.data.ids import unique_ids
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Wanted
from starfed_agent.offline.new_rows import read_rows, reading_for, wanted_for
from starfed_agent.offline.predict import Columns, Unseen, check_predicts, linear_part, predict, predictions
from starfed_agent.readers import require_file
from starfed_agent.readers.packing import DAMAGE, open_bytes
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, listing, without_controls
from starfed_core.base.version import Edition
from starfed_core.job.data_table import Reading, agent_name
from starfed_core.job.variables import Variable
from starfed_core.models.prediction_errors import Intervals
from starfed_core.protocol.documents import Design, Factor
from starfed_core.results.model import ColumnSplit, FittedModel
from starfed_core.results.site_coefficients import SiteCoefficients

log = logging.getLogger("starfed")

_PART = re.compile(r"part of (.+) in fit ([0-9a-f]{12})")
Part = dict[str, float]
"""By id."""


def predict_files(
    model: FittedModel | SiteCoefficients,
    paths: Sequence[Path],
    overrides: Reading,
    unseen: Unseen,
    site: str | None = None,
    intervals: Intervals | None = None,
) -> Columns:
    if intervals and not (isinstance(model, FittedModel) and model.split is None):
        raise InputError("a fit by columns stores no covariance, so its predictions have no standard errors")
    if isinstance(model, FittedModel) and model.split and (paths[1:] or model.withheld or _holds_part(paths[0])):
        return _joined(model, model.split, paths, overrides, unseen)
    if paths[1:]:
        raise InputError("only the model.json of a fit by columns takes several files; give one at a time")
    if isinstance(model, FittedModel):
        return predict(model, paths[0], overrides, unseen, site, intervals)
    return _own_part(model, paths[0], overrides, unseen)


def _own_part(own: SiteCoefficients, path: Path, overrides: Reading, unseen: Unseen) -> Columns:
    if not (own.design and own.id and own.fit):
        raise InputError(
            "these coefficients cannot score rows: they are a block's, or from before sites could; fit again"
        )
    wanted = wanted_for(
        [Factor(column=own.id, levels=[]), *itertools.chain(*own.design.terms)],
        own.design.keep_case,
        own.edition or Edition.SECOND,
    )
    rows = read_rows(path, own.reading or Reading(), overrides, wanted)
    ids, coefficients = unique_ids(rows, own.id), np.array(list(own.coefficients.values()))[:, None]
    values = linear_part(rows, own.design, coefficients, unseen)[:, 0].tolist()
    return {own.id: ids, f"part of {own.site} in fit {own.fit}": [None if math.isnan(v) else v for v in values]}


def _holds_part(path: Path) -> bool:
    require_file(path)
    try:
        with open_bytes(path) as file:
            return bool(_PART.search(file.readline(4096).replace(b"\0", b"").decode(errors="replace")))
    except DAMAGE:  # reading it as a table will say what is wrong
        return False


def _by_id(rows: Rows, id: str, values: Vector) -> Part:
    # A part's file has an apostrophe before an id that a spreadsheet would take for a formula, and no controls.
    ids = (each[1:] if re.match(r"' *[=+\-@]", each) else each for each in unique_ids(rows, id))
    return dict(zip(map(without_controls, ids), values.tolist(), strict=True))


def _read_parts(path: Path, split: ColumnSplit) -> Iterator[tuple[str, Part]]:
    rows = read_rows(path, Reading(), Reading(), Wanted((split.id,), others=True, as_text=(split.id,)))
    for column in rows.table.columns.values():
        if found := _PART.fullmatch(column.name):
            if found[2] != split.fit:
                raise InputError(
                    f"{path.name}: {found[1]!r} scored it under the fit {found[2]}, not this one, {split.fit}"
                )
            values, present = np.full(len(rows), np.nan), rows.complete([column.name])
            values[present] = rows.where(present).numbers(Variable(column.name))
            yield found[1], _by_id(rows, split.id, values)


def _joined(
    model: FittedModel, split: ColumnSplit, paths: Sequence[Path], overrides: Reading, unseen: Unseen
) -> Columns:
    """Each file is a site's part, or holds the columns of a site that released its coefficients, or the offset."""
    check_predicts(model)
    parts: dict[str, Part] = {}
    for site, part in (each for path in filter(_holds_part, paths) for each in _read_parts(path, split)):
        if parts.setdefault(site, part) is not part:
            raise InputError(f"two files hold the part of {site!r}")
    if lacking := [site for site in model.withheld if site not in parts]:
        raise InputError(
            f"the model lacks the coefficients that {listing(lacking)} kept (see --release); each can score its own "
            "part with `starfed predict coefficients.json FILE`, and you can then give those parts as the files here"
        )
    factors = [*itertools.chain(*model.design.terms), *filter(None, [model.offset])]
    named = wanted_for(factors, model.design.keep_case, model.reading_edition)
    wanted = replace(named, required=(split.id,), optional=named.required, as_text=(split.id, *named.as_text))
    readings = {path: reading_for(model, path) for path in paths if not _holds_part(path)}
    tables = {path: read_rows(path, reading, overrides, wanted, layout) for path, (reading, layout) in readings.items()}
    found, terms, (intercept, weights) = list(parts.values()), iter(model.design.terms), model.weights()
    for site, count in split.terms.items():
        design = model.design.model_copy(update={"terms": list(itertools.islice(terms, count))})
        own, weights = weights[: design.width], weights[design.width :]
        if site not in parts:
            rows = _table_with(list(itertools.chain(*design.terms)), site, tables)
            found.append(_by_id(rows, split.id, linear_part(rows, design, own, unseen)[:, 0]))
    if model.offset:
        rows, offset = _table_with([model.offset], None, tables), Design(terms=[[model.offset]])
        found.append(_by_id(rows, split.id, linear_part(rows, offset, np.ones((1, 1)), unseen)[:, 0]))
    ids = list(dict.fromkeys(itertools.chain(*found)))
    if absent := sum(any(each not in part for part in found) for each in ids):
        log.warning("%d ids are not in every file, and are left blank", absent)
    predictor = np.array([[part.get(each, np.nan) for part in found] for each in ids]).reshape(len(ids), len(found))
    return {split.id: ids} | predictions(model, predictor.sum(axis=1, keepdims=True) + intercept)


def _table_with(factors: list[Factor], site: str | None, tables: Mapping[Path, Rows]) -> Rows:
    """Where sites share a column's name, only the file's name can tell whose it is."""
    names = [factor.column for factor in factors]
    able = [path for path, rows in tables.items() if all(rows.wanted.key(n) in rows.table.columns for n in names)]
    if not able:
        raise InputError(
            f"no file has {f'the part of {site!r}, or all its columns' if site else 'the offset'}: {listing(names)}"
        )
    if site and (able[1:] or any(factor.site for factor in factors)):
        exact = [path for path in able if agent_name(path.name) == site]
        able = exact or [path for path in able if site in re.split(r"[\W_]", agent_name(path.name))]
    if len(able) != 1:
        raise InputError(
            f"cannot tell which file holds {listing(names)}"
            + (f" of {site!r}; name it after that site" if site else "")
        )
    return tables[able[0]]
