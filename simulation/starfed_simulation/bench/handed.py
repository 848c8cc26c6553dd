"""Methods and functions that a caller hands to a benchmark in Python. Trials name them, and run in that process."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from starfed_agent.sources.function import FunctionSource, LocalFunction, starting_at
from starfed_core.base.errors import InputError, blamed_on, listing
from starfed_core.job.tables import Job
from starfed_core.solvers.own.finding import MethodFunction, handing_over
from starfed_core.solvers.registry import all_methods
from starfed_simulation.bench.instances import Instance


@dataclass(frozen=True)
class Handed:
    methods: Mapping[str, MethodFunction] = field(default_factory=dict)
    functions: Mapping[str, Mapping[str, LocalFunction]] = field(default_factory=dict)
    """By case, then by agent."""
    start: Mapping[str, ArrayLike] = field(default_factory=dict)
    """By case."""

    def __post_init__(self) -> None:
        if taken := [name for name in self.methods if name in all_methods()]:
            raise InputError(f"methods: {listing(taken)} is the name of a built-in method; choose another")
        for case, own in self.functions.items():
            if not (isinstance(own, Mapping) and own and all(isinstance(each, LocalFunction) for each in own.values())):
                raise InputError(f"functions[{case!r}] should be a LocalFunction for each agent's name")
        if not isinstance(self.start, Mapping) or not self.start.keys() <= self.functions.keys():
            raise InputError("start should be a point for each of some cases of `functions`, by the case's name")

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _in_use.set(self)
        try:
            with handing_over(self.methods):
                yield
        finally:
            _in_use.reset(token)

    def load(self, case: str, job: Job) -> tuple[Job, Instance]:
        with blamed_on(f"case {case!r}"):
            job = starting_at(job, self.start.get(case))
        return job, Instance({name: FunctionSource(name, each) for name, each in self.functions[case].items()})


_in_use: ContextVar[Handed] = ContextVar("handed")


def handed() -> Handed:
    return _in_use.get(Handed())
