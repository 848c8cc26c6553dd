"""Penalties and constraint sets."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from starfed_core.base.arrays import Mask, Vector
from starfed_core.job.tables import ModelSettings


@dataclass(frozen=True)
class Folded:
    """SCAD or MCP, split into `kink * |x|` and a differentiable rest. Smoothing reads |x| as sqrt(x^2 + smoothing)."""

    kind: str
    threshold: float
    gamma: float
    smoothing: float
    weight: Vector

    @property
    def kink(self) -> Vector:
        return self.weight * (0.0 if self.smoothing else self.threshold)

    @cached_property
    def _taper(self) -> tuple[float, float]:
        """Where the slope starts to fall, and how fast it falls from there to `gamma * threshold`."""
        return (self.threshold, 1 / (self.gamma - 1)) if self.kind == "scad" else (0.0, 1 / self.gamma)

    @property
    def concavity(self) -> float:
        return float(self.weight.max()) * self._taper[1]

    @property
    def lipschitz(self) -> float:
        peak = self.threshold / math.sqrt(self.smoothing) if self.smoothing else 0.0
        return max(float(self.weight.max()) * peak, self.concavity)

    def _size_and_slope(self, x: Vector) -> tuple[Vector, Vector]:
        size = np.sqrt(x * x + self.smoothing)
        falling = (self.gamma * self.threshold - size) * self._taper[1]
        slope = np.maximum(np.minimum(falling, self.threshold), 0)
        return size, self.weight * slope

    def value(self, x: Vector) -> float:
        """Of the differentiable rest."""
        start, rate = self._taper
        size = np.minimum(np.sqrt(x * x + self.smoothing), self.gamma * self.threshold)
        whole = self.threshold * size - 0.5 * rate * np.maximum(size - start, 0) ** 2
        return float(self.weight @ whole - self.kink @ np.abs(x))

    def gradient(self, x: Vector) -> Vector:
        size, slope = self._size_and_slope(x)
        return slope * x / size if self.smoothing else np.sign(x) * (slope - self.kink)

    def convex_curvature(self, x: Vector) -> Vector:
        """The second derivative without its concave part."""
        size, slope = self._size_and_slope(x)
        return slope * self.smoothing / size**3 if self.smoothing else np.zeros(len(x))

    def smoothed_derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        """`gradient` and `convex_curvature` at the cost of one, given some smoothing."""
        size, slope = self._size_and_slope(x)
        return slope * x / size, slope * self.smoothing / size**3

    def majorant(self, x: Vector) -> tuple[Vector, Vector]:
        """Curvature c and slope s such that `c z^2 / 2 + s z` lies above the rest and touches it at x."""
        if not self.smoothing:
            return np.zeros(len(x)), self.gradient(x)
        size, slope = self._size_and_slope(x)
        return slope / size, np.zeros(len(x))


@dataclass(frozen=True)
class Penalty:
    """`l1 |x| + l2 x^2 / 2` by coordinate, on a box, perhaps cut by a ball or a simplex over `penalised`.

    Prox steps handle those parts. `folded` is smooth, and callers add its gradient to the loss's.
    """

    penalised: Mask
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector
    ball: float | None = None
    simplex: float | None = None
    folded: Folded | None = None
    has_free_blocks: bool = False
    """Parameters other than intercepts go unpenalised."""

    @classmethod
    def of(cls, model: ModelSettings, penalised: Mask, scale: Vector | float = 1.0) -> Penalty:
        """`scale` carries bounds on the data's own scale into the coordinates of the fit."""
        ones = penalised.astype(float)
        lower = 0.0 if model.constraint in ("nonnegative", "simplex") else model.lower
        folded = None
        if model.penalty != "l1":
            gamma = model.gamma or (3.7 if model.penalty == "scad" else 3.0)
            folded = Folded(model.penalty, model.l1, gamma, model.smoothing or 0.0, model.penalty_weight * ones)
        return cls(
            penalised,
            l1=folded.kink if folded else model.l1 * model.penalty_weight * ones,
            l2=model.l2 * ones,
            lower=np.where(penalised, (-np.inf if lower is None else lower) * scale, -np.inf),
            upper=np.where(penalised, (np.inf if model.upper is None else model.upper) * scale, np.inf),
            ball=model.radius if model.constraint == "ball" else None,
            simplex=model.radius if model.constraint == "simplex" else None,
            folded=folded,
        )

    @cached_property
    def has_l1(self) -> bool:
        return bool(self.l1.any())

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def is_separable(self) -> bool:
        return self.ball is None and self.simplex is None

    @property
    def is_constrained(self) -> bool:
        return self.has_bounds or not self.is_separable

    @cached_property
    def strong_convexity(self) -> float:
        return 0.0 if self.folded else float(self.l2.min())

    @cached_property
    def lets_escape(self) -> bool:
        """Whether coefficients can grow without end at a bounded cost."""
        open_ended = np.isinf(self.lower) | np.isinf(self.upper)
        free = self.is_separable and not self.l2.any() and bool(self.folded or not self.has_l1)
        return free and bool(open_ended.all())

    def on(self, chosen: Mask) -> Penalty:
        """A convex, separable penalty on some of its coordinates."""
        assert self.is_separable and not self.folded
        parts = (each[chosen] for each in (self.penalised, self.l1, self.l2, self.lower, self.upper))
        return Penalty(*parts, has_free_blocks=self.has_free_blocks)  # type: ignore[misc, arg-type]

    def slack_at_zero(self, gradient: Vector) -> Vector:
        """How far the loss's gradient may change before a coordinate at 0 would leave it; negative if it would now."""
        rising, falling = self.l1 + gradient, self.l1 - gradient
        above, below = np.where(self.upper > 0, rising, np.inf), np.where(self.lower < 0, falling, np.inf)
        return np.minimum(above, below)

    def free_coordinates(self, x: Vector) -> Mask:
        """Those that no bound or kink holds."""
        return np.asarray((x > self.lower) & (x < self.upper) & ((x != 0) | (self.l1 == 0)))

    def value(self, x: Vector) -> float:
        convex = float(self.l1 @ np.abs(x) + 0.5 * self.l2 @ (x * x))
        return convex + self.folded.value(x) if self.folded else convex

    def change(self, x: Vector, step: Vector) -> float:
        """The convex part at `x + step` less that at x, without the cancellation of two sums."""
        return float(self.l1 @ (np.abs(x + step) - np.abs(x)) + self.l2 @ (step * (x + 0.5 * step)))

    def majorant(self, x: Vector) -> tuple[Penalty, Vector]:
        """A convex penalty and a linear term that together lie above this one and touch it at x."""
        if not self.folded:
            return self, np.zeros(len(x))
        curvature, slope = self.folded.majorant(x)
        return replace(self, l2=self.l2 + curvature, folded=None), slope

    def shrink(self, pull: Vector, curvature: Vector, where: slice | np.ndarray = slice(None)) -> Vector:
        """Minimise `curvature x^2 / 2 - pull x` plus the separable parts, on the coordinates `where`."""
        if self.has_l1:
            l1 = self.l1[where]
            excess = np.abs(pull) - l1
            size = np.maximum(excess, 0)
            pull = np.sign(pull) * size
        l2 = self.l2[where]
        x = pull / (curvature + l2)
        if not self.has_bounds:
            return x
        lower, upper = self.lower[where], self.upper[where]
        return np.clip(x, lower, upper)
