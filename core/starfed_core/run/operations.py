"""The fixed list of everything that a server can ask of an agent."""

from typing import Any

from starfed_core.base.errors import BadMessage
from starfed_core.certificate.block_check import BlockCheck
from starfed_core.methods.baselines.averaging import LocalSteps, ScaledLocalSteps
from starfed_core.methods.papers.rapdual_agent import BlockStep
from starfed_core.methods.tuned.along_curvature import GradientWithCurvature
from starfed_core.methods.tuned.along_secants import GradientDifference
from starfed_core.methods.tuned.block_directions import ProposeDirection
from starfed_core.methods.tuned.implicit_steps import ImplicitGradient
from starfed_core.methods.tuned.on_span import PlaceBlock
from starfed_core.problems.block_operations import BlockNorm, BlockProjection
from starfed_core.problems.dual import DualSolution
from starfed_core.problems.span import SpanBasis
from starfed_core.problems.span_terms import FindColumns
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.derivatives import Gradient, HessianVector, Lipschitz, Value, ValuesAlongLine
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.design_sums import DesignGram, MovesARow, WeightedMoments
from starfed_core.protocol.operations.evaluating import Evaluate, EvaluateOnSet
from starfed_core.protocol.operations.matching import MatchIds
from starfed_core.protocol.operations.reports import DesignMoments, ScoreHeldOut
from starfed_core.protocol.operations.tracking import PreviewTrack, Track
from starfed_core.results.column_reports import BlockErrors, HeldOutPart

OPERATIONS: tuple[type[Operation[Any]], ...] = (
    Describe,
    DesignMoments,
    WeightedMoments,
    DesignGram,
    MovesARow,
    Evaluate,
    EvaluateOnSet,
    Gradient,
    Value,
    ValuesAlongLine,
    Lipschitz,
    HessianVector,
    Track,
    PreviewTrack,
    GradientWithCurvature,
    GradientDifference,
    ImplicitGradient,
    LocalSteps,
    ScaledLocalSteps,
    ScoreHeldOut,
    DualSolution,
    BlockStep,
    BlockCheck,
    BlockNorm,
    BlockProjection,
    FindColumns,
    SpanBasis,
    PlaceBlock,
    ProposeDirection,
    BlockErrors,
    HeldOutPart,
    MatchIds,
)
OPERATION_NAMES = frozenset(operation.wire_name for operation in OPERATIONS)


def operation_for(request: Request) -> type[Operation[Any]]:
    for kind in OPERATIONS:
        if kind.wire_name == request.operation and (kind.selected_by is None or kind.selected_by in request.vectors):
            return kind
    raise BadMessage(f"unknown operation {request.operation[:40]!r}; is the agent older than the server?")
