"""A site that holds some columns of every row, and the server's file of labels that the rows are matched to."""

from pathlib import Path
from typing import Any

import numpy as np

from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.frame import Rows
from starfed_agent.data.table import Wanted
from starfed_agent.privacy.gate import Exposure
from starfed_agent.readers import read_table
from starfed_agent.sources.rows import TableSource, describe_columns
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.formula import Variable
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import level_order
from starfed_core.job.tables import Job
from starfed_core.maths.families import family_of
from starfed_core.maths.penalties import Penalty
from starfed_core.problems.blocks import Block, Cost, Labels, OwnColumns, digest_id
from starfed_core.protocol.documents import Column, Description, Plan, ReleasedBlock, Setup
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.setup.harmonise import Site, agree_on_design
from starfed_core.setup.planning import scaled


def _id_digests(rows: Rows, name: str) -> list[str]:
    column = rows.column(name).as_text()
    rows.require(~column.missing, name, "the id is missing")
    by_level = [digest_id(level) for level in column.levels]
    digests = [by_level[code] for code in column.codes.tolist()]
    first_row: dict[str, int] = {}
    for row, digest in enumerate(digests):
        if first_row.setdefault(digest, row) != row:
            raise rows.error(row, name, f"this id is repeated; it is also on line {rows.lines[first_row[digest]]}")
    return digests


def read_labels(path: Path, job: Job) -> Labels:
    data = job.data
    assert data.id and data.label
    wanted = Wanted(required=(data.id, data.label), as_text=(data.id,), keep_case=data.letter_case == "keep")
    rows = Rows(read_table(path, data.reading_at(""), wanted), wanted, slice(None), data.letter_case)
    ids, complete = _id_digests(rows, data.id), rows.complete([data.label])
    labelled, values, classes = rows.where(complete), np.full(len(rows), np.nan), []
    if data.positive:
        values[complete], classes = labelled.rule_holds(data.label, LabelRule.parse(data.positive)), ["0", "1"]
    elif family_of(job.model).has_classes:
        classes = sorted(labelled.level_counts(data.label), key=level_order)
        if len(classes) > 2:
            raise InputError(f"{path.name}: the label has {len(classes)} values; set data.positive or model.loss")
        values[complete] = labelled.codes(data.label, classes)
    else:
        values[complete] = labelled.numbers(Variable(data.label))
    return Labels(ids, values, classes)


class ColumnSource(TableSource):
    own_solution: ReleasedBlock | None = None

    def _aligned(self, setup: Setup) -> Rows:
        """Every row, in the order of the server's labels."""
        rows, name = self.frame(setup).everything, setup.selection.id or ""
        digests, known = _id_digests(rows, name), set(setup.ids)
        rows.require(np.array([d in known for d in digests], dtype=bool), name, "this id is not in the labels file")
        row_of = {digest: row for row, digest in enumerate(digests)}
        if lacking := [at for at, digest in enumerate(setup.ids) if digest not in row_of]:
            raise InputError(
                f"{rows.table.source}, column {name!r}: {len(lacking):,} of the labels file's ids are missing, first "
                f"that of its row {lacking[0] + 1}; add the rows, with empty cells if the values are unknown"
            )
        return rows.where(np.array([row_of[digest] for digest in setup.ids], dtype=int))

    def _kept(self, setup: Setup, plan: Plan) -> Rows:
        rows = self._aligned(setup)
        return self._complete(setup, rows.where(~np.isin(np.arange(len(rows)), plan.dropped_rows)))

    def _held_out(self, setup: Setup, plan: Plan) -> Rows:
        rows = self._aligned(setup)
        return self._complete(setup, rows.where(np.isin(np.arange(len(rows)), plan.held_out_rows)))

    def _complete(self, setup: Setup, rows: Rows) -> Rows:
        if not rows.complete(self.frame(setup).names).all():
            raise BadMessage("its plan keeps rows that lack values here")
        return rows

    def exposure(self, setup: Setup) -> Exposure:
        """The levels count once the plan says which rows are complete everywhere."""
        frame = self.frame(setup)
        if setup.plan is None:
            return Exposure(frame.usable, tables=[frame.usable.table])
        held_out = len(set(setup.plan.held_out_rows))
        return Exposure(self._kept(setup, setup.plan), held_out, frame.factors(), [frame.usable.table])

    def describe(self, setup: Setup) -> SiteDescription:
        frame, rows = self.frame(setup), self._aligned(setup)
        if not frame.variables:
            raise InputError(f"{rows.table.source} holds none of the features")
        complete = rows.complete(frame.names)
        description = Description(
            kind="block",
            fingerprint=self.fingerprint(setup),
            rows=int(complete.sum()),
            dropped=frame.dropped,
            excluded=frame.excluded,
            columns=[Column(name=variable.column) for variable in frame.variables],
        )
        return SiteDescription(description, incomplete=1.0 - complete)

    def prepare(self, setup: Setup, plan: Plan) -> Block:
        frame, rows = self.frame(setup), self._kept(setup, plan)
        # The levels and the scaling of its columns are this site's own affair: it agrees with itself.
        columns, moments = describe_columns(rows, frame.variables)
        own = Description(kind="table", rows=len(rows), columns=columns, width=len(columns))
        selection = setup.selection.model_copy(update={"features": None})
        site = Site(self.name, own, np.arange(len(columns)), moments)
        design, design_moments = agree_on_design([site], selection, intercept=True)
        if not design.width or design_moments is None:
            raise InputError(f"{rows.table.source}: no column has more than one level")
        own_plan = scaled(Plan(design=design, intercept=plan.intercept), design_moments, setup.model.standardize)
        own_plan, scale = (
            own_plan.model_copy(update={"intercept": False}),
            np.ones(design.width) * (own_plan.scale or 1),
        )

        def held_out() -> tuple[Any, Mask]:
            tested = self._held_out(setup, plan)
            return design_matrix(tested, own_plan), known_levels(tested, design)

        def keep(solution: ReleasedBlock) -> None:
            self.own_solution = solution

        penalty = Penalty.of(setup.model, np.ones(design.width, dtype=bool), scale)
        own_columns = OwnColumns(design, scale, np.array(own_plan.center or 0.0) / scale, held_out)
        return Block(design_matrix(rows, own_plan), Cost(penalty), keep, own_columns)
