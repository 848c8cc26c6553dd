"""The server's view of `F(x) = sum of f_i(x) + penalty(x)`, where agent i holds f_i."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.design.planning import PooledSummary
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Piecewise
from starfed_core.maths.loss import Loss
from starfed_core.maths.moment_matrix import MomentMatrix
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import project
from starfed_core.protocol.coordinates import is_intercept, penalty_for
from starfed_core.protocol.ledger import Layout
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import StopRule
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites
from starfed_core.solvers.problems.measurements import Measurements
from starfed_core.solvers.problems.objective import Objective, objective_of
from starfed_core.solvers.problems.tangents import Tangents


class Expansion(NamedTuple):
    """The loss's derivatives at a point."""

    point: Vector
    gradient: Vector
    hessian: Matrix


@dataclass
class Gathered:
    """What the sites need to be asked only once for one problem."""

    references: tuple[float, float] | None = None
    """F at zero and at the natural start, which the gap is measured against."""
    gram: Matrix | None = None
    """The Hessian at zero."""
    measurements: Measurements = field(default_factory=Measurements)
    constant_hessians: list[PackedMatrix] | None = None
    """Where F is quadratic."""
    guess: Vector | None = None
    """A start that no site has seen yet, and that may be worse than the natural one."""
    at_hand: Any = None
    """The `Totals` at which a search was stopped for nothing. The next search begins with them."""
    tangents: Tangents = field(default_factory=Tangents)
    _expansions: list[Expansion] = field(default_factory=list)

    def before(self, here: Expansion) -> Expansion | None:
        """The last one at another point. This one is kept in its turn."""
        earlier = [each for each in self._expansions if not np.array_equal(each.point, here.point)][-1:]
        self._expansions = [*earlier, here]
        return earlier[0] if earlier else None


@dataclass(frozen=True)
class Problem:
    pooled: PooledSummary
    settings: ModelSettings
    loss: Loss | None
    """None where the sites hold functions of their own."""
    sites: Sites
    rng: np.random.Generator
    progress: Progress
    rule: StopRule
    follows_paper: bool
    """`steps = "paper"`."""
    counts_samples: bool = False
    in_flight: int = 1
    smoothing: float | None = None
    """The size of a piecewise loss's quadratic zone."""
    wants_inference: bool = False
    least_trusted: float = 0.0
    """A Hessian with less than this share of its diagonal in some direction ends the search, so that the design's
    rank and basis can be looked into."""
    sees_replies: bool = False
    """They are not masked, whatever the method needs."""
    expected_hessian: Matrix | None = None
    """At the start, roughly, from the first replies."""
    typical_offset: float = 0.0
    null_guess: float | None = None
    """With offsets: about where the null model's intercept lies."""
    has_separated_level: Callable[[], Flow[bool]] | None = None
    """Asks the sites, once, whether some level's rows all have one outcome."""
    level_spans: Callable[[], list[Matrix]] = list
    """Of the levels that have slopes of their own, where the sites can be asked whether those separate them."""
    gathered: Gathered = field(default_factory=Gathered)

    def smoothed(self, smoothing: float, tolerance: float) -> Problem:
        return replace(self, smoothing=smoothing, rule=replace(self.rule, tolerance=tolerance), gathered=Gathered())

    @property
    def tolerance(self) -> float:
        return self.rule.tolerance

    @property
    def is_stream(self) -> bool:
        return self.pooled.kind == "stream"

    @property
    def layout(self) -> Layout:
        return self.pooled.layout

    @property
    def agents(self) -> int:
        return self.pooled.layout.agents

    @property
    def size(self) -> int:
        return self.pooled.layout.size

    @cached_property
    def penalty(self) -> Penalty:
        return penalty_for(self.settings, self.pooled.plan)

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.settings)

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic if self.loss else self.pooled.kind == "block"

    @property
    def has_changing_curvature(self) -> bool:
        """A smooth sum over rows that takes several steps, which need not be a paper's."""
        is_smooth = self.loss is not None and not isinstance(self.loss, Piecewise) and self.objective.is_sum
        return is_smooth and not self.is_quadratic and not self.follows_paper

    @property
    def can_separate(self) -> bool:
        return self.loss is not None and self.loss.can_separate and self.penalty.lets_escape

    @cached_property
    def units(self) -> Vector:
        """A typical Hessian diagonal, known before any agent has been asked."""
        pooled = self.pooled
        return pooled.second_moments * (self.loss.typical_curvature(pooled.label_spread) if self.loss else 1.0)

    @cached_property
    def moment_matrix(self) -> MomentMatrix:
        """`units`, with the columns' means. With fewer rows than coefficients the penalty shapes the problem more
        than the columns' scales do, so all columns get the same: the curvature to be expected along a gradient."""
        pooled, penalised = self.pooled, self.penalty.penalised
        means = pooled.means * np.ones(self.size)
        central, least = pooled.second_moments - means**2, 1e-8 * pooled.second_moments
        variance = np.maximum(central, least)
        if pooled.is_wide and penalised.any():
            spreads = variance[penalised & (means != 0) if means[penalised].any() else penalised]
            variance[penalised] = spreads @ spreads / spreads.sum() + spreads.sum() / pooled.plan.outputs / sum(
                pooled.rows
            )
        typical = self.loss.typical_curvature(pooled.label_spread) if self.loss else 1.0
        return MomentMatrix(variance, means, pooled.plan.outputs).scaled(typical)

    def combine(self, values: Vector) -> tuple[float, Vector]:
        return self.objective.combine(values, self.pooled.shares)

    @cached_property
    def origin(self) -> Vector:
        """The model that predicts zero, or the nearest feasible one."""
        return project(self.penalty, np.where(is_intercept(self.pooled.plan), -self.pooled.plan.label_center, 0.0))

    @cached_property
    def natural_start(self) -> Vector:
        """The origin, with the intercept at the label's mean; or the job's own start."""
        if self.pooled.start is not None:
            return project(self.penalty, self.pooled.start)
        x = self.origin.copy()
        x[is_intercept(self.pooled.plan)] = self.pooled.plan.start_intercept
        return x

    def shuffled(self) -> list[int]:
        return list(self.rng.permutation(self.agents).tolist())

    def drawn(self, count: int, probabilities: Vector | None = None) -> list[int]:
        if probabilities is None:
            return list((self.rng.random(count) * self.agents).astype(int).tolist())
        cumulative = probabilities.cumsum()
        return list(cumulative.searchsorted(self.rng.random(count) * cumulative[-1], "right").tolist())
