"""A site that holds some rows of the table."""

import logging
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from starfed_agent.data.cells_left_out import in_cell, outcomes_by_cell, without_cells
from starfed_agent.data.derived import Evaluator
from starfed_agent.data.design import design_matrix, known_levels, libsvm_rows, matrix_moments
from starfed_agent.data.frame import ColumnUse, ModelFrame
from starfed_agent.data.oddities import gappy_columns, label_values, row_counters, suspect_codes
from starfed_agent.data.recoding import for_recoding, recoded
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.data.threads import map_columns
from starfed_agent.data.value_labels import with_shared_labels
from starfed_agent.findings.conditions import column_values, condition_counts
from starfed_agent.findings.doubts import doubts_about
from starfed_agent.findings.other_readings import check_read_alike, differences
from starfed_agent.oracles.cox import CoxRegression
from starfed_agent.oracles.multinomial import MultinomialRegression
from starfed_agent.oracles.observations import Observations
from starfed_agent.oracles.regression import Regression
from starfed_agent.privacy.exposure import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table
from starfed_agent.sources.base import Source
from starfed_agent.sources.outcomes import class_sizes, compared_events, describe_label, spans_of
from starfed_agent.sources.private import private_regression, private_rows
from starfed_agent.sources.profiles import profile_of, wanted_for_profile
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.base.version import CURRENT
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.expression import Node
from starfed_core.job.spelling import name_order
from starfed_core.job.variables import AS_FACTOR, Variable
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import LabelKind
from starfed_core.maths.oracle import Oracle
from starfed_core.protocol.documents import Column, Description, Design, Plan, Setup, SharedLabels
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.noisy import ClippedRows
from starfed_core.protocol.operations.profiling import SiteProfile
from starfed_core.setup.meaning.one_outcome import Grouping
from starfed_core.setup.moments import Moments
from starfed_core.setup.pooled_constants import Constants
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
        self._cached: tuple[tuple[Selection, Constants], ModelFrame, str] | None = None
        self._labelled: tuple[ModelFrame, dict[str, SharedLabels], ModelFrame] | None = None

    def own_frame(self, setup: Setup) -> ModelFrame:
        """Without what other sites share."""
        key = (setup.selection, setup.constants)
        if self._cached is None or self._cached[0] != key:
            same = self._cached[1] if self._cached and self._cached[0][0] == setup.selection else None
            self._cached = self._tested = self._labelled = None
            frame = (
                ModelFrame(same.table, same.use, self.name, setup.constants) if same else self._read(self._load, setup)
            )
            self._cached = (key, frame, frame.fingerprint())
        return self._cached[1]

    def frame(self, setup: Setup) -> ModelFrame:
        own = self.own_frame(setup)
        if setup.value_labels and (self._labelled is None or self._labelled[:2] != (own, setup.value_labels)):
            self._labelled = (own, setup.value_labels, self._with_shared_labels(own, setup))
        return self._labelled[2] if setup.value_labels and self._labelled else own

    def fingerprint(self, setup: Setup) -> str:
        self.own_frame(setup)
        assert self._cached is not None
        return self._cached[2]

    def _with_shared_labels(self, own: ModelFrame, setup: Setup) -> ModelFrame:
        if not setup.value_labels or setup.selection.partition != "rows":
            return own
        table = with_shared_labels(own.table, own.as_read.wanted, setup.value_labels)
        return ModelFrame(table, own.use, self.name, setup.constants)

    def _read(self, load: Loader, setup: Setup, edition: int = CURRENT) -> ModelFrame:
        use, table = ColumnUse.read(setup.selection, partial(self._table, load, setup), edition)
        return ModelFrame(table, use, self.name, setup.constants)

    def _table(self, load: Loader, setup: Setup, wanted: Wanted) -> Table:
        self.policy.check_columns(list(wanted.required), wanted.keep_case)
        reading, wanted = self.policy.reading(self.reading(setup)), self.policy.offered(wanted)
        table = recoded(load(reading, for_recoding(wanted, reading)), reading, wanted)
        if table.guessed_encoding and wanted.edition == CURRENT:
            log.warning("%s is not UTF-8; it is read as Windows-1252 unless data.encoding is set", table.source)
        return table

    def _profiled(self, setup: Setup) -> Rows:
        wanted = wanted_for_profile(setup)
        rows = Rows(self._table(self._load, setup, wanted), wanted, slice(None), setup.selection.letter_case)
        where = setup.selection.roles.where
        return rows.where(Evaluator(rows, self.name, {}).holds(where)) if where else rows

    def profile(self, setup: Setup) -> SiteProfile:
        return SiteProfile(profile_of(self._profiled(setup)))


class RowSource(TableSource):
    def _split(self, setup: Setup) -> tuple[Rows, ModelFrame, Rows]:
        """The training rows, and the held-out rows with the frame that they belong to."""
        rows, tested, held_out = self._whole_split(setup)
        for cell in setup.left_out:
            held_out = held_out.where(~in_cell(held_out, cell))
        return without_cells(self.frame(setup), rows, setup) if setup.left_out else rows, tested, held_out

    def _whole_split(self, setup: Setup) -> tuple[Rows, ModelFrame, Rows]:
        frame = self.frame(setup)
        is_held = np.zeros(len(frame.usable), dtype=bool)
        if self._load_test:
            self._tested = self._tested or self._read(self._load_test, setup)
            tested = self._with_shared_labels(self._tested, setup)
            return frame.usable, tested, tested.usable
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
        family, tables = family_of(setup.model), [rows.table, tested.usable.table]
        classes = class_sizes(frame, rows, family) if family.has_classes else None
        events = compared_events(frame, rows, setup.plan) if family.has_risk_sets else None
        exposure = Exposure(rows, held_out, factors, tables, frame, classes, events)
        if setup.value_labels:
            changed = differences(frame, self.own_frame(setup)) + (
                differences(tested, self._tested) if self._tested else []
            )
            exposure = replace(exposure, changed_by_labels=list(dict.fromkeys(changed)))
        return replace(exposure, left_out=[in_cell(self._whole_split(setup)[0], cell) for cell in setup.left_out])

    def check_read_alike(self, setup: Setup, oldest_edition: int) -> None:
        if setup.plan and not setup.privacy.epsilon:  # there, a refusal would be an exact answer
            check_read_alike(self.frame(setup), partial(self._read, self._load, setup), setup.plan, oldest_edition)

    def outcomes_by_cell(self, setup: Setup, groupings: list[Grouping]) -> Vector:
        assert setup.plan is not None
        return outcomes_by_cell(self.frame(setup), self._split(setup)[0], setup.plan, groupings)

    def moment_values(self, setup: Setup) -> Mapping[Node, Vector]:
        return self.frame(setup).moment_values(self._split(setup)[0])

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
        values, weights = column_values(frame, rows), frame.weights(rows)
        description = Description(
            kind="table" if rows.table.matrix is None else "sparse",
            fingerprint=self.fingerprint(setup),
            rows=len(rows),
            dropped=frame.dropped,
            empty_columns=[]
            if len(rows) or not frame.dropped
            else [n for n in frame.names if frame.everything.column(n).missing.all()],
            excluded=frame.excluded,
            unselected=frame.unselected,
            has_words=frame.rows_with_words(),
            rows_key=zlib.crc32(rows.lines.astype("<i8").tobytes() + self.name.encode()),
            clusters=len(np.unique(frame.groups(rows, [cluster]))) if (cluster := frame.use.roles.cluster) else 0,
            held_out=len(held_out),
            weight=float(weights.sum()),
            has_fractional_weights=family.has_risk_sets and bool((weights % 1).any()),
            doubts=doubts_about(frame, rows),
            values=values,
            conditions=list(condition_counts(frame, rows, values)),
            columns=columns,
            width=len(moments.mean),
            guessed_encoding=rows.table.guessed_encoding,
            label_values=label_values(rows, frame.label or "") if has_rule else None,
            row_counters=row_counters(frame),
            suspect_codes=suspect_codes(frame, numbers),
            gappy_columns=gappy_columns(frame),
            held_out_dropped=0 if tested is frame else tested.dropped,
            held_out_gappy_columns=[] if tested is frame else gappy_columns(tested),
            **describe_label(frame, rows, family),
        )
        return SiteDescription(description, moments.message())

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
            has_classes = plan.classes and not plan.has_proportions
            known.append(tested.labels(held_out, plan.classes) >= 0 if has_classes else np.ones(len(held_out), bool))
            usable, unseen = held_out.where(np.all(known, axis=0)), np.array([(~each).sum() for each in known])
            # Held-out rows may use columns that the training rows lack, so they take the whole point.
            data = _observations(tested, usable, plan.model_copy(update={"compact": False}))
            return replace(data, unseen=1.0 * (unseen > 0.05 * len(held_out)))

        family, data = family_of(setup.model).with_shape(plan.shape), _observations(frame, rows, plan)
        if family.has_risk_sets:
            return CoxRegression(data, setup.model, plan, held_out_data)
        kind = MultinomialRegression if family.label_kind is LabelKind.MANY_CLASSES else Regression
        return kind(data, family, plan, held_out_data, self.policy.floors())


def _observations(frame: ModelFrame, rows: Rows, plan: Plan) -> Observations:
    roles = frame.use.roles
    labels = frame.proportions(rows) if plan.has_proportions else frame.labels(rows, plan.classes) - plan.label_center
    return Observations(
        design_matrix(rows, plan),
        labels,
        frame.weights(rows),
        frame.offsets(rows),
        trials=rows.numbers(Variable(roles.trials)) if roles.trials else None,
        clusters=frame.groups(rows, [roles.cluster]) if roles.cluster else None,
        spans=spans_of(frame, rows) if roles.times else None,
    )
