"""The fixed list of everything that a server can ask of an agent. All of it is defined under `operations/`."""

from functools import cache
from typing import Any

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operation import Kinds, Operation
from starfed_core.protocol.operations.blocks.check import BlockCheck, BlockErrors, HeldOutPart
from starfed_core.protocol.operations.blocks.directions import ProposeDirection
from starfed_core.protocol.operations.blocks.dual import DualSolution
from starfed_core.protocol.operations.blocks.products import BlockNorm, BlockProjection
from starfed_core.protocol.operations.blocks.spans import FindColumns, PlaceBlock, SpanBasis
from starfed_core.protocol.operations.blocks.steps import BlockStep
from starfed_core.protocol.operations.counting import AddCounts
from starfed_core.protocol.operations.derivatives import Gradient, HessianVector, Lipschitz, Value, ValuesAlongLine
from starfed_core.protocol.operations.describing import Describe, SumPowers
from starfed_core.protocol.operations.design_sums import DesignGram, MovesARow, WeightedMoments
from starfed_core.protocol.operations.evaluating import Evaluate, EvaluateOnSet
from starfed_core.protocol.operations.findings import CompareWithPooled, CountDoubts
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.protocol.operations.floors import EvaluateWithFloor
from starfed_core.protocol.operations.folds import ScorePoints, SumFolds
from starfed_core.protocol.operations.keys import ExchangeKeys
from starfed_core.protocol.operations.local_steps import LocalSteps, ScaledLocalSteps
from starfed_core.protocol.operations.many_points import EvaluatePoints
from starfed_core.protocol.operations.margins import SumPredictions, SumVariable
from starfed_core.protocol.operations.matching import MatchIds
from starfed_core.protocol.operations.noisy import NoisyGradient, NoisyMatrix, NoisyMoments
from starfed_core.protocol.operations.of_models import FirthTerms, NullModel, ScoreShapes, SumSurvival
from starfed_core.protocol.operations.outcomes import OutcomesByCell
from starfed_core.protocol.operations.own_estimate import EstimateAlone
from starfed_core.protocol.operations.profile_sums import SumProfile
from starfed_core.protocol.operations.profiling import ProfileColumns
from starfed_core.protocol.operations.quantiles import CountUpTo, SendHistograms, SumHistograms
from starfed_core.protocol.operations.relaying import SolveWithOthers, SumOwnPowers
from starfed_core.protocol.operations.reports import DesignMoments, ScoreHeldOut
from starfed_core.protocol.operations.scoring import ScorePredictions, SumCalibration
from starfed_core.protocol.operations.table_sums import SumDesign, SumTable
from starfed_core.protocol.operations.tabulating import SumTabulation, Tabulate
from starfed_core.protocol.operations.tracking import (
    GradientDifference,
    GradientWithCurvature,
    ImplicitGradient,
    PreviewTrack,
    Track,
)

ON_A_SUM: Kinds = (Evaluate, EvaluateOnSet, Gradient, Value, ValuesAlongLine, Lipschitz, HessianVector)
"""What any method may ask about a sum of the sites' functions."""
TRACKING: Kinds = (Track, PreviewTrack, GradientWithCurvature, GradientDifference, ImplicitGradient)
"""The same, where it may see single sites' replies."""
ON_ROWS: Kinds = (WeightedMoments, DesignGram, MovesARow, EvaluateWithFloor)
ON_A_BLOCK: Kinds = (BlockStep, BlockCheck, BlockNorm, BlockProjection, ProposeDirection)
ON_A_SPAN: Kinds = (FindColumns, SpanBasis, PlaceBlock, BlockErrors)
NOISY: Kinds = (NoisyGradient, NoisyMatrix, NoisyMoments)

OPERATIONS: Kinds = (
    *(ProfileColumns, Describe, DescribeWithSums, DesignMoments, SumPowers, OutcomesByCell, MatchIds),
    *(ExchangeKeys, AddCounts, SumProfile, SumTable, CompareWithPooled, CountDoubts, SumDesign),
    *(LocalSteps, ScaledLocalSteps, NullModel, FirthTerms, ScoreShapes, SumSurvival, ScoreHeldOut),
    *(DualSolution, HeldOutPart, SolveWithOthers, SumOwnPowers),
    EstimateAlone,
    *(Tabulate, SumTabulation, SendHistograms, SumHistograms, CountUpTo),
    *(EvaluatePoints, SumFolds, ScorePoints, ScorePredictions, SumCalibration),
    *(SumVariable, SumPredictions),
    *(ON_A_SUM + TRACKING + ON_ROWS + NOISY + ON_A_BLOCK + ON_A_SPAN),
)
OPERATION_NAMES = frozenset(operation.wire_name for operation in OPERATIONS)


def operation_for(request: Request) -> type[Operation[Any]]:
    for kind in _named(request.operation):
        if kind.selected_by is None or kind.selected_by in request.vectors:
            return kind
    raise _unknown(request.operation)


@cache
def _named(wire_name: str) -> Kinds:
    """It raises for an unknown name, so those take no room in the cache."""
    if kinds := tuple(kind for kind in OPERATIONS if kind.wire_name == wire_name):
        return kinds
    raise _unknown(wire_name)


def _unknown(wire_name: str) -> BadMessage:
    return BadMessage(f"unknown operation {wire_name[:40]!r}; is the agent older than the server?")
