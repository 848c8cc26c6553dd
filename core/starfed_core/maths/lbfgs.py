"""L-BFGS as a generator of points, so that it serves both across the network and inside an agent."""

from collections import deque
from collections.abc import Callable, Generator

from starfed_core.base.arrays import Vector
from starfed_core.maths.rounding import is_level
from starfed_core.maths.spectra import Operator


class Lbfgs:
    def __init__(self, x: Vector, value: float, gradient: Vector, precondition: Operator, memory: int = 10) -> None:
        """`precondition` is a first guess at the inverse Hessian."""
        self.x, self.value, self.gradient, self._precondition = x, value, gradient, precondition
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=memory)

    def decrement(self) -> float:
        """Twice what the next step promises to gain."""
        return float(self.gradient @ self._inverse_times(self.gradient))

    def step(self) -> Generator[Vector, tuple[float, Vector], bool]:
        """Yield trial points and take their values and gradients; return whether one was accepted."""
        direction = -self._inverse_times(self.gradient)
        slope = float(self.gradient @ direction)
        low, high, length = 0.0, None, 1.0
        for _ in range(40 if slope < 0 else 0):
            value, gradient = yield self.x + length * direction
            new_slope = float(gradient @ direction)
            # Near the end values differ by less than their rounding, and only the slope can tell.
            level = is_level(value, self.value) and new_slope <= -0.8 * slope
            if not (value <= self.value + 1e-4 * length * slope or level):
                high = length
            elif new_slope < 0.9 * slope:
                low = length
            else:
                move, change = length * direction, gradient - self.gradient
                self._pairs.append((move, change, float(move @ change)))
                self.x, self.value, self.gradient = self.x + move, value, gradient
                return True
            if high is None:
                length *= 4
            else:
                secant = slope / (slope - new_slope) if new_slope > slope else 0.1
                length = low + (high - low) * (0.5 if low else min(max(secant, 0.1), 0.5))
        self._pairs.clear()
        return False

    def step_with(self, evaluate: Callable[[Vector], tuple[float, Vector]]) -> bool:
        """`step`, for a function that is at hand."""
        trials = self.step()
        try:
            point = next(trials)
            while True:
                point = trials.send(evaluate(point))
        except StopIteration as finished:
            return bool(finished.value)

    def _inverse_times(self, vector: Vector) -> Vector:
        weights = []
        for move, change, product in reversed(self._pairs):
            weights.append(move @ vector / product)
            vector = vector - weights[-1] * change
        vector = self._precondition(vector)
        if self._pairs:
            _, change, product = self._pairs[-1]
            vector *= product / (change @ self._precondition(change))
        for (move, change, product), weight in zip(self._pairs, reversed(weights), strict=True):
            vector += (weight - change @ vector / product) * move
        return vector
