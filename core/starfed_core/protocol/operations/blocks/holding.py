"""A site's block, as its operations see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Matrix, Vector
from starfed_core.maths.penalties import Penalty
from starfed_core.maths.prox import DenseMetric, project
from starfed_core.maths.spectra import top_eigenvalue, whitener
from starfed_core.protocol.documents import Design, ReleasedBlock
from starfed_core.protocol.ledger import State


@dataclass
class Cost:
    """`x' quadratic x / 2 + linear' x + penalty(x)`."""

    penalty: Penalty
    quadratic: Matrix | None = None
    linear: Vector | None = None

    def value(self, x: Vector) -> float:
        smooth = 0.5 * (self.slope(x) + self.slope(0 * x)) @ x
        return float(smooth) + self.penalty.value(x)

    def slope(self, x: Vector) -> Vector:
        """The gradient of the quadratic and linear terms."""
        slope = np.zeros(len(x)) if self.quadratic is None else self.quadratic @ x
        return slope if self.linear is None else slope + self.linear

    def smooth_gradient(self, x: Vector) -> Vector:
        """The gradient of all that a prox step leaves out."""
        return self.slope(x) + self.penalty.folded.gradient(x) if self.penalty.folded else self.slope(x)

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """The quadratic term's least and greatest eigenvalue."""
        values = np.zeros(1) if self.quadratic is None else np.linalg.eigvalsh(self.quadratic)
        return max(float(values[0]), 0.0), float(values[-1])


@dataclass(frozen=True)
class OwnColumns:
    """Split by columns: how a site's block came from its table."""

    design: Design
    kept: Mask
    """The others are aliased, and are 0 in A_i."""
    scale: Vector
    centring: Vector
    """What a unit of each coefficient takes from the intercept, since the site has centred its columns."""
    held_out: Callable[[], tuple[Any, Mask]]
    """The held-out rows of A_i, and which of them have only levels that the training rows have."""

    @property
    def column_of(self) -> Indices:
        """For each coefficient, the position of its column in the site's description."""
        return np.repeat(np.arange(len(self.design.terms)), self.design.term_widths)


@dataclass
class Block:
    """An agent's A_i and f_i."""

    matrix: Any
    """A NumPy array or a SciPy sparse one."""
    cost: Cost
    keep: Callable[[ReleasedBlock], None]
    """Takes the site's own copy of its solution."""
    columns: OwnColumns | None = None
    metrics: dict[float, DenseMetric] = field(default_factory=dict)
    _spans: dict[float, Matrix] = field(default_factory=dict)

    def solution(self, x: Vector, **more: Any) -> ReleasedBlock:
        """On the data's scale. The site keeps a copy."""
        values, design = (x / self.columns.scale, self.columns.design) if self.columns else (x, Design())
        aliased = np.flatnonzero(~self.columns.kept).tolist() if self.columns else []
        self.keep(released := ReleasedBlock(values=values.tolist(), design=design, aliased=aliased, **more))
        return released

    def centring(self, x: Vector) -> float:
        return float(self.columns.centring @ x) if self.columns else 0.0

    def span_coefficients(self, seed: float) -> Matrix:
        """C such that A_i C is the Gram-Schmidt basis of seeded random vectors' projections on the span of A_i.
        That basis depends on nothing but the span, and a restarted agent finds it again."""
        if seed not in self._spans:
            rng, rank = np.random.default_rng(abs(int(seed))), self.whitener.shape[1]
            pulls = np.array([self.transposed @ rng.standard_normal(self.size) for _ in range(rank)])
            rotation, triangle = np.linalg.qr((pulls.reshape(rank, self.width) @ self.whitener).T)
            self._spans = {seed: self.whitener @ (rotation * np.sign(triangle.diagonal()))}
        return self._spans[seed]

    @property
    def size(self) -> int:
        """The length of A_i x_i."""
        return int(self.matrix.shape[0])

    @property
    def width(self) -> int:
        """The length of x_i."""
        return int(self.matrix.shape[1])

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def gram(self) -> Matrix:
        gram = self.transposed @ self.matrix
        return gram if isinstance(gram, np.ndarray) else gram.toarray()

    @cached_property
    def column_squares(self) -> Vector:
        squares = np.asarray((self.matrix * self.matrix).sum(axis=0))
        return np.where(squares > 0, squares, 1.0)

    @cached_property
    def whitener(self) -> Matrix:
        """T such that A_i T has orthonormal columns and the span of A_i."""
        return np.asarray(whitener(self.gram) * (self.gram.diagonal() > 0)[:, None])

    @cached_property
    def norm_squared(self) -> float:
        return top_eigenvalue(lambda x: self.transposed @ (self.matrix @ x), self.width)

    @cached_property
    def diagonal_bound(self) -> Vector:
        """A diagonal that lies above the Gram matrix, for blocks too wide to form it."""
        root = np.sqrt(self.column_squares)
        top = top_eigenvalue(lambda x: self.transposed @ (self.matrix @ (x / root)) / root, self.width, 1e-2)
        return max(top, 1.0) * self.column_squares


def block_origin(block: Block) -> Vector:
    return project(block.cost.penalty, np.zeros(block.width))


def recall_block(block: Block, state: State, image: Vector | None) -> Vector:
    """x_i or, after a restart, the nearest one that gives the contribution which the server holds."""
    x = state["block"] if "block" in state and len(state["block"]) == block.width else block_origin(block)
    if image is None:
        return x
    noise, lengths = 1e-12 * np.linalg.norm(image), np.sqrt(block.column_squares)
    if np.linalg.norm(lost := image - block.matrix @ x) <= noise:
        return x
    from scipy.sparse.linalg import lsqr  # slow to import, and needed only here

    x = x + lsqr(block.matrix * (1 / lengths), lost, atol=1e-15, btol=1e-15, iter_lim=4 * block.width + 50)[0] / lengths
    return project(block.cost.penalty, np.where(np.abs(x) * lengths > noise, x, 0.0))
