"""A site whose function is written by its user."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.maths.oracle import Oracle
from starfed_core.protocol.documents import Description, Plan, Setup
from starfed_core.protocol.operations.describing import SiteDescription

_PILOT_SAMPLES, _SAMPLES_AT_ONCE = 4096, 65536


@dataclass(frozen=True)
class LocalFunction:
    """One site's smooth function. The objective is the sum of the sites' functions plus the job's penalty.

    `value_and_gradient(x)` returns a number and a vector of length `size`. `lipschitz` bounds the gradient's
    Lipschitz constant; `steps = "paper"` needs it. With `convex=False` a run claims only a stationary point.
    """

    size: int
    value_and_gradient: Callable[[Vector], tuple[float, Any]]
    lipschitz: float | None = None
    convex: bool = True


@dataclass(frozen=True)
class SampleStream:
    """One site's endless supply of fresh samples, for the stochastic methods.

    `sample(x, count, rng)` draws `count` samples and returns their mean loss and mean gradient at x.
    """

    size: int
    sample: Callable[[Vector, int, np.random.Generator], tuple[float, Any]]
    lipschitz: float | None = None


def starting_at(job: Job, start: ArrayLike | None) -> Job:
    """Unlike a list in a job's text, it may be of any length."""
    if start is None:
        return job
    try:
        point = np.asarray(start, dtype=float)
    except TypeError, ValueError:
        point = np.zeros(0)
    if point.ndim != 1 or not len(point) or not np.isfinite(point).all():
        raise InputError("start: it should be a vector of finite numbers")
    return job.model_copy(update={"method": job.method.model_copy(update={"start_at": point.tolist()})})


class FunctionSource(Source):
    def __init__(self, name: str, function: LocalFunction | SampleStream) -> None:
        super().__init__(name, Policy())
        self._function = function

    def exposure(self, setup: Setup) -> None:
        return None

    def describe(self, setup: Setup) -> SiteDescription:
        if setup.privacy.epsilon:
            raise InputError("a private fit needs rows, and this site has a function")
        own = self._function
        kind = "stream" if isinstance(own, SampleStream) else "function" if own.convex else "nonconvex"
        fields = {"kind": kind, "width": own.size, "lacks_lipschitz": own.lipschitz is None}
        return SiteDescription(Description.model_validate(fields))

    def fingerprint(self, setup: Setup) -> str:
        return ""

    def prepare(self, setup: Setup, plan: Plan) -> Oracle:
        return UserFunction(self._function)


class UserFunction(Oracle):
    def __init__(self, function: LocalFunction | SampleStream) -> None:
        self._function, self.size = function, function.size

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        """A stream answers from one fixed pilot sample, which serves to choose steps and never to certify."""
        if isinstance(self._function, SampleStream):
            return self._checked(self._function.sample(x.copy(), _PILOT_SAMPLES, np.random.default_rng(0)))
        return self._checked(self._function.value_and_gradient(x.copy()))

    def value(self, x: Vector) -> float:
        """Outside the function's domain, where a job with a start of its own may have its origin, it is infinite."""
        return math.inf if math.isnan(value := super().value(x)) else value

    def sampled_gradient(self, x: Vector, count: int, rng: np.random.Generator) -> tuple[Vector, int]:
        if not isinstance(self._function, SampleStream):
            raise InputError("stochastic = true needs rows or a SampleStream, and this site has a LocalFunction")
        gradient = np.zeros(self.size)
        for done in range(0, count, _SAMPLES_AT_ONCE):
            part = min(_SAMPLES_AT_ONCE, count - done)
            gradient += part / count * self._checked(self._function.sample(x.copy(), part, rng))[1]
        return gradient, count

    def lipschitz(self) -> float:
        return super().lipschitz() if self._function.lipschitz is None else self._function.lipschitz

    def _checked(self, answer: tuple[float, Any]) -> tuple[float, Vector]:
        gradient = np.array(answer[1], dtype=float)
        if gradient.shape != (self.size,):
            raise InputError(f"its function returned a gradient of shape {gradient.shape}, not ({self.size},)")
        return float(answer[0]), gradient
