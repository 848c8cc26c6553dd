"""A site that holds some rows of the table."""

import logging
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from starfed_agent.data.design import design_matrix, known_levels, libsvm_rows, matrix_moments
from starfed_agent.data.frame import ColumnUse, ModelFrame, Rows
from starfed_agent.data.oddities import gappy_columns, label_values, row_counters, suspect_codes
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.table import Table, Wanted
from starfed_agent.data.threads import map_columns
from starfed_agent.oracles.regression import Observations, regression
from starfed_agent.privacy.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table
from starfed_agent.sources.base import Source
from starfed_agent.sources.private import private_regression, private_rows
from starfed_agent.sources.profiles import profile_of, wanted_for_profile
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.formula import AS_FACTOR, Variable
from starfed_core.job.spelling import name_order
from starfed_core.job.tables import Reading, Selection
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import Family, LabelKind
from starfed_core.maths.oracle import Oracle
from starfed_core.problems.objective import Roles, objective_of
from starfed_core.protocol.documents import Column, Description, Design, Plan, Setup
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.noisy import ClippedRows
from starfed_core.protocol.operations.profiling import SiteProfile
from starfed_core.setup.moments import Moments
from starfed_core.setup.private_plan import private_plan

log = logging.getLogger("starfed")

Loader = Callable[[Reading, Wanted], Table]
"""Gives the site's own table. The job says how to read it, never which file it is."""


def file_loader(path: Path) -> Loader:
    return lambda reading, wanted: read_table(path, reading, wanted)


def table_loader(table: Table) -> Loader:
    return lambda reading, wanted: table


def describe_columns(rows: Rows, variables: list[Variable]) -> tuple[list[Column], Moments]:
    @np.errstate(all="ignore")
    def describe(variable: Variable) -> tuple[Column, Moments]:
        name = replace(variable, column=rows.spelling(variable.column)).name
        if not rows.has_levels(variable):
            return Column(name=name), Moments.of_columns(len(rows), [rows.numbers(variable)])
        return Column(name=name, levels=rows.level_counts(variable.column)), Moments.empty(1)

    described = map_columns(describe, variables, len(rows))
    return [column for column, _ in described], Moments.side_by_side(len(rows), [part for _, part in described])


class TableSource(Source):
    """Reads its table once, and only the columns that the site offers."""

    def __init__(self, name: str, load: Loader, policy: Policy, load_test: Loader | None = None) -> None:
        super().__init__(name, policy)
        self._load, self._load_test = load, load_test
        self._tested: ModelFrame | None = None
        self._cached: tuple[tuple[Selection, Roles], ModelFrame, str] | None = None

    def frame(self, setup: Setup) -> ModelFrame:
        key = (setup.selection, objective_of(setup.model).roles(setup.selection))
        if self._cached is None or self._cached[0] != key:
            self._cached = self._tested = None
            frame = self._read(self._load, setup)
            self._cached = (key, frame, frame.fingerprint())
        return self._cached[1]

    def fingerprint(self, setup: Setup) -> str:
        self.frame(setup)
        assert self._cached is not None
        return self._cached[2]

    def _read(self, load: Loader, setup: Setup) -> ModelFrame:
        use = ColumnUse(setup.selection, setup.model)
        return ModelFrame(self._table(load, setup, use.wanted), use)

    def _table(self, load: Loader, setup: Setup, wanted: Wanted) -> Table:
        reading, wanted = self.policy.reading(self.reading(setup)), self.policy.offered(wanted)
        table = recoded(load(reading, for_recoding(wanted, reading)), reading, wanted)
        if table.guessed_encoding:
            log.warning("%s is not UTF-8; it is read as Windows-1252 unless data.encoding is set", table.source)
        return table

    def _profiled(self, setup: Setup) -> Rows:
        wanted = wanted_for_profile(setup)
        return Rows(self._table(self._load, setup, wanted), wanted, slice(None), setup.selection.letter_case)

    def profile(self, setup: Setup) -> SiteProfile:
        return SiteProfile(profile_of(self._profiled(setup)))


class RowSource(TableSource):
    def _split(self, setup: Setup) -> tuple[Rows, ModelFrame, Rows]:
        """The training rows, and the held-out rows with the frame that they belong to."""
        frame = self.frame(setup)
        is_held = np.zeros(len(frame.usable), dtype=bool)
        if self._load_test:
            self._tested = self._tested or self._read(self._load_test, setup)
            return frame.usable, self._tested, self._tested.usable
        if setup.selection.holdout:
            order = np.random.default_rng([setup.seed, zlib.crc32(self.name.encode())]).permutation(len(is_held))
            is_held[order[: round(setup.selection.holdout * len(order))]] = True
        return frame.usable.where(~is_held), frame, frame.usable.where(np.flatnonzero(is_held))

    def exposure(self, setup: Setup) -> Exposure:
        if setup.purpose == "describe":
            return Exposure(rows := self._profiled(setup), tables=[rows.table])
        if setup.privacy.epsilon:
            private_plan(setup.selection, setup.model)
            return Exposure(rows := self._private_rows(setup), tables=[rows.table], is_private=True)
        frame, (rows, tested, held_out) = self.frame(setup), self._split(setup)
        factors = frame.factors()
        if frame.label and family_of(setup.model).label_kind is LabelKind.MANY_CLASSES and not setup.selection.positive:
            factors.append(frame.label)
        if (family := family_of(setup.model)).label_kind is LabelKind.TWO_CLASSES:
            self._classes(frame, rows, family)  # too many classes is a better cause than a rare one
        return Exposure(rows, held_out, factors, [rows.table, tested.usable.table], frame, family.has_classes)

    def _private_rows(self, setup: Setup) -> Rows:
        return private_rows(partial(self._table, self._load, setup), setup)

    def describe(self, setup: Setup) -> SiteDescription:
        if setup.privacy.epsilon:
            self._private_rows(setup)
            return SiteDescription(Description(kind="table"))
        frame, (rows, tested, held_out) = self.frame(setup), self._split(setup)
        family, has_rule = family_of(setup.model), bool(setup.selection.positive)
        numbers = [each.column for each in frame.variables] + [frame.label or ""] * (not family.has_classes or has_rule)
        if rows.table.matrix is None:
            columns, moments = describe_columns(rows, frame.variables)
        else:
            columns, moments = [], matrix_moments(libsvm_rows(rows))
        if not np.isfinite(moments.squares).all():
            raise InputError(f"{rows.table.source}: a column's values are too large to square; rescale it")
        description = Description(
            kind="table" if rows.table.matrix is None else "sparse",
            fingerprint=self.fingerprint(setup),
            rows=len(rows),
            dropped=frame.dropped,
            empty_columns=[] if len(rows) else [n for n in frame.names if frame.everything.column(n).missing.all()],
            excluded=frame.excluded,
            held_out=len(held_out),
            weight=float(frame.weights(rows).sum()),
            columns=columns,
            width=len(moments.mean),
            guessed_encoding=rows.table.guessed_encoding,
            label_values=label_values(rows, frame.label or "") if has_rule else None,
            row_counters=row_counters(frame),
            suspect_codes=suspect_codes(frame, numbers),
            gappy_columns=gappy_columns(frame),
            held_out_dropped=0 if tested is frame else tested.dropped,
            held_out_gappy_columns=[] if tested is frame else gappy_columns(tested),
            **self._describe_label(frame, rows, family),
        )
        return SiteDescription(description, moments.message())

    def _describe_label(self, frame: ModelFrame, rows: Rows, family: Family) -> dict[str, Any]:
        name = frame.label
        assert name is not None
        if family.label_kind is LabelKind.MANY_CLASSES and frame.use.roles.offset:
            raise InputError(f"{family.title} takes no offset")
        if family.has_classes:
            return {"label": Column(name=name, levels=dict.fromkeys(sorted(self._classes(frame, rows, family)), 1))}
        labels, weights, offsets = frame.labels(rows, []), frame.weights(rows), frame.offsets(rows)
        for holds, cause in family.label_rules(labels):
            rows.require(holds, name, cause)
        if not len(rows):
            return {}
        mean = labels[0] + np.average(labels - labels[0], weights=weights)
        exposure = family.exposure(weights, offsets)
        squares = weights @ (labels - mean) ** 2
        if not np.isfinite(exposure + squares):
            raise InputError("the label or the offset overflows; an offset is the logarithm of the exposure")
        return {"label_mean": float(mean), "label_squares": float(squares), "exposure": float(exposure)}

    def _classes(self, frame: ModelFrame, rows: Rows, family: Family) -> list[str]:
        name = frame.label or ""
        if frame.use.selection.positive:
            return [str(int(label)) for label in np.unique(frame.labels(rows, []))]
        counts = rows.level_counts(name)
        if family.label_kind is LabelKind.TWO_CLASSES and len(counts) > 2:
            cause = (
                f"the label has {len(counts)} values here, but {family.title} takes two; set data.positive, "
                'such as "> 0", or choose another model.loss'
            )
            rows.require(rows.codes(name, list(counts)[:2]) >= 0, name, cause)
        return list(counts)

    def prepare(self, setup: Setup, plan: Plan) -> Oracle | ClippedRows:
        if setup.privacy.epsilon:
            return private_regression(self._private_rows(setup), setup, plan)
        frame, (rows, tested, held_out) = self.frame(setup), self._split(setup)
        described = {rows.wanted.key(variable.name) for variable in frame.variables}
        asked = {rows.wanted.key(factor.variable.name) for term in plan.design.terms for factor in term}
        if asked - described or (plan.design.indices is None) != (rows.table.matrix is None):
            raise BadMessage("its plan uses columns that the job does not name")
        if any(each.transform == AS_FACTOR and rows.wanted.key(each.name) not in asked for each in frame.variables):
            raise InputError("the server is too old for a column that is both a factor and a number; upgrade it")
        if described - asked and len({name_order(key, keep_case=True)[0] for key in described}) < len(described):
            raise InputError("the server is too old to tell REDCap's field___1 from field____1; upgrade it")

        def held_out_data() -> Observations:
            known = [known_levels(held_out, Design(terms=[term])) for term in plan.design.terms]
            known.append(tested.labels(held_out, plan.classes) >= 0 if plan.classes else np.ones(len(held_out), bool))
            usable, unseen = held_out.where(np.all(known, axis=0)), np.array([(~each).sum() for each in known])
            # Held-out rows may use columns that the training rows lack, so they take the whole point.
            data = _observations(tested, usable, plan.model_copy(update={"compact": False}))
            return replace(data, unseen=1.0 * (unseen > 0.05 * len(held_out)))

        family = family_of(setup.model)
        return regression(_observations(frame, rows, plan), family, plan, held_out_data, self.policy.floors())


def _observations(frame: ModelFrame, rows: Rows, plan: Plan) -> Observations:
    labels = frame.labels(rows, plan.classes) - plan.label_center
    return Observations(design_matrix(rows, plan), labels, frame.weights(rows), frame.offsets(rows))
