"""A site that holds some rows of the table."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from starfed_agent.data.cells_left_out import in_cell, outcomes_by_cell, without_cells
from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.design import design_matrix, known_levels, libsvm_rows
from starfed_agent.data.folds import Folds
from starfed_agent.data.frame import ModelFrame
from starfed_agent.data.rows import Rows
from starfed_agent.data.suspect_columns import gappy_columns, label_values, row_counters, suspect_codes
from starfed_agent.data.table import Table
from starfed_agent.findings.conditions import column_values, condition_counts
from starfed_agent.findings.doubts import doubts_about
from starfed_agent.findings.other_readings import check_read_alike, differences
from starfed_agent.guards.exposure import Exposure
from starfed_agent.sources.folds import FoldDealer
from starfed_agent.sources.outcomes import (
    class_sizes,
    compared_events,
    describe_label,
    has_proportions,
    martingale_residuals,
    spans_of,
)
from starfed_agent.sources.private import private_regression, private_rows
from starfed_agent.sources.table import TableSource, describe_columns
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.design.private_plan import declared_formula, private_plan
from starfed_core.job.expression import Node
from starfed_core.job.spelling import name_order
from starfed_core.job.variables import AS_FACTOR, Variable
from starfed_core.maths.loss import LabelKind
from starfed_core.maths.oracle import Oracle
from starfed_core.models.observations import Observations
from starfed_core.models.registry import model_of
from starfed_core.models.site_sums import SiteFolds, SiteRows
from starfed_core.protocol.documents import Description, Design, Plan, Setup
from starfed_core.protocol.moments import matrix_moments
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.noisy import ClippedRows
from starfed_core.protocol.operations.outcomes import Grouping


class RowSource(TableSource):
    _dealer: FoldDealer | None = None

    def for_analysis(self) -> RowSource:
        return RowSource(self.name, self._load, self.policy, self._load_test)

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

    def _fold_dealer(self, setup: Setup) -> FoldDealer:
        frame = self.own_frame(setup)
        if self._dealer is None or self._dealer.frame is not frame:
            self._dealer = FoldDealer(frame, self._load, self.policy, self.secret + self.name.encode())
        return self._dealer

    def _folds(self, setup: Setup, rows: Rows) -> Folds | None:
        return self._fold_dealer(setup).folds(self.frame(setup), rows) if setup.selection.folds else None

    def fingerprint(self, setup: Setup) -> str:
        """Drawn folds also rest on the columns that are not in use, and on the site's secret."""
        folds = self._folds(setup, self.frame(setup).usable) if isinstance(setup.selection.folds, int) else None
        return super().fingerprint(setup) + (f"-{zlib.crc32(folds.numbers.astype('u1').data):08x}" if folds else "")

    def exposure(self, setup: Setup) -> Exposure:
        if setup.purpose == "describe":
            return Exposure(rows := self._profiled(setup), tables=[rows.table])
        if setup.privacy.epsilon:
            return self._noisy_exposure(setup)
        frame, (rows, tested, held_out) = self.frame(setup), self._split(setup)
        exposure = _exposure(setup, frame, rows, held_out, [frame.table, tested.table])
        if folds := self._folds(setup, rows):
            exposure = replace(
                exposure, folds=folds, part=lambda kept: _exposure(setup, frame, rows.where(kept), None, [frame.table])
            )
        if setup.value_labels:
            changed = differences(frame, self.own_frame(setup)) + (
                differences(tested, self._tested) if self._tested else []
            )
            exposure = replace(exposure, changed_by_labels=list(dict.fromkeys(changed)))
        return replace(exposure, left_out=[in_cell(self._whole_split(setup)[0], cell) for cell in setup.left_out])

    def _noisy_exposure(self, setup: Setup) -> Exposure:
        plan, rows = private_plan(setup.selection, setup.model), self._private_rows(setup)
        if self.policy.is_excused_by(setup.privacy):
            return Exposure(rows, tables=[rows.table], is_private=True)
        frame = _frame_of_noisy_sums(rows, setup, plan)
        return _exposure(setup, frame, frame.usable, None, [rows.table])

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
        loss, has_rule = model_of(setup.model).loss, bool(setup.selection.positive)
        numbers = [each.column for each in frame.variables] + [frame.label or ""] * (not loss.has_classes or has_rule)
        if rows.table.matrix is None:
            columns, moments = describe_columns(rows, frame.variables)
        else:
            columns, moments = [], matrix_moments(libsvm_rows(rows))
        if not np.isfinite(moments.squares).all():
            raise InputError(f"{rows.table.source}: a column's values are too large to square; rescale it")
        values, weights, cluster = column_values(frame, rows), frame.weights(rows), frame.use.roles.cluster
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
            rows_key=zlib.crc32(self.name.encode(), zlib.crc32(rows.lines.astype("<i8").data)),
            clusters=int(frame.groups(rows, [cluster]).max(initial=-1)) + 1 if cluster else 0,
            held_out=len(held_out),
            weight=float(weights.sum()),
            squared_weights=_squared_weights(frame, rows),
            has_fractional_weights=bool(frame.use.roles.times and (weights % 1).any()),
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
            folds=(folds.names or []) if (folds := self._folds(setup, rows)) else [],
            **describe_label(frame, rows, loss),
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

        site = SiteRows(_observations(frame, rows, plan), plan, held_out_data, self.policy.row_minimums())
        if setup.selection.folds or plan.without_fold is not None:
            numbers = cache(partial(self._fold_dealer(setup).numbers_in, plan, frame, rows))
            # A fold is scored, like any held-out rows, at points that have all coordinates.
            whole = partial(_observations, frame, rows, plan.model_copy(update={"compact": False}))
            site = replace(site, folds=SiteFolds(site.data, numbers, cache(whole) if plan.compact else None))
        return model_of(setup.model).site_sums(site if plan.without_fold is None else site.without(plan.without_fold))


def _exposure(setup: Setup, frame: ModelFrame, rows: Rows, held_out: Rows | None, tables: list[Table]) -> Exposure:
    factors, loss = frame.factors(), model_of(setup.model).loss
    if frame.label and loss.label_kind is LabelKind.MANY_CLASSES and not setup.selection.positive:
        factors.append(frame.label)
    classes, are_shares = (
        class_sizes(frame, rows, loss) if loss.has_classes else None,
        has_proportions(frame, rows, loss),
    )
    exposure = Exposure(rows, held_out, factors, tables, frame, classes, are_shares)
    if not frame.use.roles.times:
        return exposure
    events = compared_events(frame, rows, setup.plan)
    return replace(
        exposure,
        events=events,
        residuals=martingale_residuals(frame, rows, setup.plan) if events.any() else np.zeros(len(rows)),
    )


def _squared_weights(frame: ModelFrame, rows: Rows) -> float:
    """Their sum, in which each trial counts as a row."""
    roles = frame.use.roles
    return float(frame.weights(rows) @ rows.numbers(Variable(roles.weights or ""))) if roles.has_fitted_weights else 0.0


def _frame_of_noisy_sums(rows: Rows, setup: Setup, plan: Plan) -> ModelFrame:
    """The clipped rows that count in a private fit, as if they were all that an exact one read."""
    selection, formula = setup.selection, declared_formula(setup.selection)
    rows = rows.where(known_levels(rows, plan.design))
    if levels := selection.declared(selection.levels, formula.label):
        rows = rows.where(rows.codes(formula.label, levels) >= 0)
    names = [each.column for each in formula.variables]
    table = rows.table.take(np.arange(len(rows.table))[rows.index])
    table = replace(table, columns={key: table.columns[key] for key in map(rows.wanted.key, [formula.label, *names])})
    chosen = {"where": None, "letter_case": rows.letter_case} | ({} if selection.formula else {"features": names})
    return ModelFrame(table, ColumnUse(selection.model_copy(update=chosen)))


def _observations(frame: ModelFrame, rows: Rows, plan: Plan) -> Observations:
    roles = frame.use.roles
    labels = frame.proportions(rows) if plan.has_proportions else frame.labels(rows, plan.classes) - plan.label_center
    return Observations(
        design_matrix(rows, plan, may_be_lazy=not roles.cluster),
        labels,
        frame.weights(rows),
        frame.offsets(rows),
        trials=rows.numbers(Variable(roles.trials)) if roles.trials else None,
        clusters=frame.groups(rows, [roles.cluster]) if roles.cluster else None,
        spans=spans_of(frame, rows) if roles.times else None,
    )
