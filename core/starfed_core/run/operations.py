"""The fixed list of everything that a server can ask of an agent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from starfed_core.base.errors import BadMessage
from starfed_core.job.tables import Job
from starfed_core.maths.families import family_of
from starfed_core.protocol.disclosure import MATRICES, Disclosure
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.blocks.check import BlockCheck, BlockErrors, HeldOutPart
from starfed_core.protocol.operations.blocks.directions import ProposeDirection
from starfed_core.protocol.operations.blocks.dual import DualSolution
from starfed_core.protocol.operations.blocks.products import BlockNorm, BlockProjection
from starfed_core.protocol.operations.blocks.spans import FindColumns, PlaceBlock, SpanBasis
from starfed_core.protocol.operations.blocks.steps import BlockStep
from starfed_core.protocol.operations.derivatives import Gradient, HessianVector, Lipschitz, Value, ValuesAlongLine
from starfed_core.protocol.operations.describing import Describe, SumPowers
from starfed_core.protocol.operations.design_sums import DesignGram, MovesARow, WeightedMoments
from starfed_core.protocol.operations.evaluating import Evaluate, EvaluateOnSet
from starfed_core.protocol.operations.findings import CompareWithPooled, CountDoubts
from starfed_core.protocol.operations.keys import ExchangeKeys
from starfed_core.protocol.operations.local_steps import LocalSteps, ScaledLocalSteps
from starfed_core.protocol.operations.matching import MatchIds
from starfed_core.protocol.operations.noisy import NoisyGradient, NoisyMatrix, NoisyMoments
from starfed_core.protocol.operations.of_models import FirthTerms, NullModel, ScoreShapes, SumSurvival
from starfed_core.protocol.operations.outcomes import OutcomesByCell
from starfed_core.protocol.operations.profile_sums import SumProfile
from starfed_core.protocol.operations.profiling import ProfileColumns
from starfed_core.protocol.operations.reports import DesignMoments, ScoreHeldOut
from starfed_core.protocol.operations.table_sums import SumDesign, SumTable
from starfed_core.protocol.operations.tracking import (
    GradientDifference,
    GradientWithCurvature,
    ImplicitGradient,
    PreviewTrack,
    Track,
)
from starfed_core.solvers.baselines.averaging import FedAvg, Scaffold
from starfed_core.solvers.driver.solver import BlockSolver, Solver, SumSolver


@dataclass(frozen=True)
class JobAtSite:
    """A job at one site."""

    job: Job
    solver: Solver
    is_fit: bool
    has_held_out_rows: bool

    @property
    def is_sum(self) -> bool:
        return self.is_exact_fit and isinstance(self.solver, SumSolver)

    @property
    def is_private(self) -> bool:
        return self.job.privacy.epsilon is not None

    @property
    def is_exact_fit(self) -> bool:
        return self.is_fit and not self.is_private

    @property
    def is_masked(self) -> bool:
        return self.job.privacy.secure_sums

    @property
    def is_block(self) -> bool:
        return self.is_fit and isinstance(self.solver, BlockSolver)

    def splits(self, partition: str) -> bool:
        return self.is_exact_fit and self.job.data.partition == partition

    @property
    def infers(self) -> bool:
        return self.uses_matrices and any(model.inference and model.is_unpenalised for model in self.job.models())

    @property
    def uses_matrices(self) -> bool:
        are_needed = isinstance(self.solver, SumSolver) and self.solver.needs_matrices
        return self.job.method.curvature != "none" or are_needed


Kinds = tuple[type[Operation[Any]], ...]
_WHEN: list[tuple[Callable[[JobAtSite], bool], Kinds]] = [
    (lambda on: not (on.is_fit or on.is_masked or on.is_private), (ProfileColumns,)),
    (lambda on: on.is_fit and not on.is_masked, (Describe,)),
    (lambda on: on.is_masked, (ExchangeKeys,)),
    (lambda on: on.is_masked and not (on.is_fit or on.is_private), (SumProfile,)),
    (lambda on: on.is_masked and on.splits("rows"), (SumTable, CompareWithPooled, CountDoubts, SumDesign)),
    (lambda on: on.is_fit and on.is_private, (NoisyGradient, NoisyMatrix, NoisyMoments)),
    (lambda on: on.splits("rows") and not on.is_masked, (DesignMoments,)),
    (lambda on: on.splits("rows"), (WeightedMoments, DesignGram, MovesARow)),
    (lambda on: on.is_sum, (Evaluate, EvaluateOnSet, Gradient, Value, ValuesAlongLine, Lipschitz, HessianVector)),
    (
        lambda on: on.is_sum and not on.is_masked,
        (Track, PreviewTrack, GradientWithCurvature, GradientDifference, ImplicitGradient),
    ),
    (lambda on: isinstance(on.solver, FedAvg | Scaffold) and on.is_fit, (LocalSteps, ScaledLocalSteps)),
    (lambda on: on.splits("rows") and bool(on.job.data.roles.moment_calls), (SumPowers,)),
    (lambda on: on.splits("rows") and on.infers and bool(on.job.data.roles.offset), (NullModel,)),
    (lambda on: on.splits("rows") and family_of(on.job.model).can_separate, (OutcomesByCell,)),
    (lambda on: on.splits("rows") and on.job.model.firth, (FirthTerms,)),
    (lambda on: on.splits("rows") and family_of(on.job.model).has_free_shape, (ScoreShapes,)),
    (lambda on: on.splits("rows") and family_of(on.job.model).has_risk_sets, (SumSurvival,)),
    (lambda on: on.splits("rows") and on.has_held_out_rows, (ScoreHeldOut,)),
    (lambda on: on.splits("blocks") and on.is_sum, (DualSolution,)),
    (lambda on: on.is_block, (BlockStep, BlockCheck, BlockNorm, BlockProjection, ProposeDirection)),
    (
        lambda on: on.splits("columns") and on.job.model.is_unpenalised,
        (FindColumns, SpanBasis, PlaceBlock, BlockErrors),
    ),
    (lambda on: on.splits("columns") and on.has_held_out_rows, (HeldOutPart,)),
    (lambda on: on.splits("columns") and on.job.data.ids == "intersect", (MatchIds,)),
]
"""Each operation, with the jobs that may ask for it. A site shows these for review, and refuses any other."""

OPERATIONS: Kinds = tuple(kind for _, kinds in _WHEN for kind in kinds)
OPERATION_NAMES = frozenset(operation.wire_name for operation in OPERATIONS)


def operations_on(job_at_site: JobAtSite) -> Kinds:
    return tuple(kind for applies, kinds in _WHEN if applies(job_at_site) for kind in kinds)


def disclosures_on(job_at_site: JobAtSite) -> set[Disclosure]:
    """What those operations' replies can hold, less the optional parts that this job never asks for."""
    found = {Disclosure.ERROR}.union(*(kind.reply.may_disclose() for kind in operations_on(job_at_site)))
    if job_at_site.is_private:  # its description holds nothing of the rows
        found -= {Disclosure.DESCRIPTION, Disclosure.NAMES}
    if not job_at_site.uses_matrices:
        found -= MATRICES
    if not (job_at_site.infers and job_at_site.splits("rows")):
        found -= {Disclosure.SQUARED_GRADIENTS, Disclosure.LIKELIHOOD_SUMS, Disclosure.TIMED_MATRICES}
    if not job_at_site.splits("columns"):
        found -= {Disclosure.INCOMPLETE_ROWS}
    if not job_at_site.splits("rows"):
        found -= {Disclosure.MOMENTS, Disclosure.EXTREME_ROWS}
    return found


def operation_for(request: Request) -> type[Operation[Any]]:
    for kind in OPERATIONS:
        if kind.wire_name == request.operation and (kind.selected_by is None or kind.selected_by in request.vectors):
            return kind
    raise BadMessage(f"unknown operation {request.operation[:40]!r}; is the agent older than the server?")
