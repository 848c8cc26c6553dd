"""A site that holds some columns of every row."""

from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.data.design import design_matrix, known_levels
from starfed_agent.data.ids import unique_ids
from starfed_agent.data.rows import Rows
from starfed_agent.data.suspect_columns import gappy_columns, row_counters, suspect_codes
from starfed_agent.findings.conditions import column_values
from starfed_agent.findings.doubts import doubts_about
from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.blinding import BlindingKey
from starfed_agent.sources.table import TableSource, describe_columns
from starfed_core.base.arrays import Mask
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.design.harmonise import Site, agree_on_design
from starfed_core.design.planning import scaled
from starfed_core.job.data_table import Selection
from starfed_core.maths.penalties import Penalty
from starfed_core.protocol.documents import Column, Description, Plan, ReleasedBlock, Setup
from starfed_core.protocol.operations.blocks.holding import Block, Cost, OwnColumns
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.matching import (
    IDS_PER_MESSAGE,
    POINT_BYTES,
    BlindedIds,
    MatchIds,
    from_numbers,
    to_numbers,
)
from starfed_core.results.site_coefficients import SiteCoefficients
from starfed_core.solvers.problems.server_data import digest_id

_OR_INTERSECT = 'data.ids = "intersect" fits on the ids that all files hold'


class ColumnSource(TableSource):
    own_solution: SiteCoefficients | None = None
    _order: tuple[Setup, Rows] | None = None
    _blinding: tuple[Selection, BlindingKey, list[str]] | None = None

    def _digests(self, setup: Setup) -> list[str]:
        return list(map(digest_id, unique_ids(self.frame(setup).everything, setup.selection.id or "")))

    def match_ids(self, setup: Setup, request: MatchIds) -> BlindedIds:
        if setup.selection.ids != "intersect":
            raise BadMessage("the job does not ask for an intersection of ids")
        if self._blinding is None or self._blinding[0] != setup.selection:
            self._blinding = (setup.selection, key := BlindingKey(), key.shuffled(self._digests(setup)))
        (_, key, ids), first = self._blinding, max(int(request.first), 0)
        returned = key.blind_again(from_numbers(request.offered, POINT_BYTES))
        own = key.blind_ids(ids[first : first + IDS_PER_MESSAGE])
        return BlindedIds(to_numbers(returned), to_numbers(own), len(ids), key.name)

    def _aligned(self, setup: Setup) -> Rows:
        """The rows that the server names, in its order."""
        if self._order is None or self._order[0].ids != setup.ids or self._order[0].selection != setup.selection:
            self._order = (setup, self._align(setup))
        return self._order[1]

    def _align(self, setup: Setup) -> Rows:
        rows, name, digests = self.frame(setup).everything, setup.selection.id or "", self._digests(setup)
        if len(known := set(setup.ids)) < len(setup.ids):
            raise BadMessage("its list of ids repeats one")
        if setup.selection.ids == "intersect":
            digests = [digest_id(setup.salt + each) for each in digests]
        else:
            is_known = np.array([each in known for each in digests], dtype=bool)
            rows.require(is_known, name, f"this id is not in the labels file; {_OR_INTERSECT}")
        row_of = {digest: row for row, digest in enumerate(digests)}
        if lacking := [at for at, digest in enumerate(setup.ids) if digest not in row_of]:
            raise InputError(
                f"{rows.table.source}, column {name!r}: {len(lacking):,} of the labels file's ids are missing, first "
                f"that of its row {lacking[0] + 1}; add the rows with empty cells, or {_OR_INTERSECT}"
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
            return Exposure(frame.usable, tables=[frame.usable.table], frame=frame)
        held_out = self._held_out(setup, setup.plan)
        return Exposure(self._kept(setup, setup.plan), held_out, frame.factors(), [frame.usable.table], frame)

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
            row_counters=row_counters(frame),
            suspect_codes=suspect_codes(frame, [variable.column for variable in frame.variables]),
            gappy_columns=gappy_columns(frame),
            # Such a site keeps its levels, so none is quoted.
            doubts=[each.model_copy(update={"value": ""}) for each in doubts_about(frame, frame.usable)],
            columns=[Column(name=variable.column) for variable in frame.variables],
        )
        return SiteDescription(description, incomplete=1.0 - complete)

    def prepare(self, setup: Setup, plan: Plan) -> Block:
        frame, rows = self.frame(setup), self._kept(setup, plan)
        # The levels and the scaling of its columns are this site's own affair: it agrees with itself.
        columns, moments = describe_columns(rows, frame.variables)
        own = Description(
            kind="table", rows=len(rows), columns=columns, width=len(columns), values=column_values(frame, rows)
        )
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
            self.own_solution = SiteCoefficients.of(solution, self.name, setup.selection.id, self.reading(setup))

        penalty = Penalty.of(setup.model, np.ones(design.width, dtype=bool), scale)
        kept, matrix = ~np.isin(np.arange(design.width), plan.aliased.get(self.name, [])), design_matrix(rows, own_plan)
        own_columns = OwnColumns(design, kept, scale, np.array(own_plan.center or 0.0) / scale, held_out)
        return Block(
            matrix if kept.all() else matrix @ sparse.diags_array(1.0 * kept), Cost(penalty), keep, own_columns
        )
