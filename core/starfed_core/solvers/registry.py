"""The methods by name, and a job with their keys."""

from functools import cache
from typing import Any

from pydantic import create_model

from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job, Method
from starfed_core.solvers.baselines.averaging import FedAvg, Scaffold
from starfed_core.solvers.baselines.lbfgs import LimitedMemoryBfgs
from starfed_core.solvers.baselines.newton import Newton
from starfed_core.solvers.baselines.saga import Saga
from starfed_core.solvers.driver.solver import Solver
from starfed_core.solvers.own.method import Own
from starfed_core.solvers.papers.gem import Gem
from starfed_core.solvers.papers.katyusha import Katyusha
from starfed_core.solvers.papers.pdg import Pdg
from starfed_core.solvers.papers.rapdual import RapDual
from starfed_core.solvers.papers.rapgrad import RapGrad
from starfed_core.solvers.papers.rgem import Rgem
from starfed_core.solvers.papers.rpdg import Rpdg
from starfed_core.solvers.papers.ssnm import Ssnm
from starfed_core.solvers.papers.varag import Varag
from starfed_core.solvers.relay.method import Relay

METHODS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (
        *(Rgem, Gem, Pdg, Rpdg, Varag, Ssnm, Katyusha, RapGrad, RapDual),
        *(FedAvg, Scaffold, Saga, LimitedMemoryBfgs, Newton, Relay),
    )
}
"""In order of preference."""


def all_methods() -> dict[str, type[Solver]]:
    """With the one that stands for any of a user's own."""
    return METHODS | {Own.name: Own}


_DIGEST_ORDER = (
    *("start", "extrapolation", "sampling", "geometry", "stochastic", "horizon", "batch", "late_batch", "full_batch"),
    *("inner", "estimator", "strong_convexity", "error_bound", "step", "local_steps", "incremental"),
)
"""A checkpoint names its job by a digest of the keys in this order. Newer keys follow, and need no entry."""


@cache
def job_with_method_keys() -> type[Job]:
    own = {key: spec for solver in all_methods().values() for key, spec in solver.model_fields.items()}
    keys: dict[str, Any] = {key: (own[key].annotation, own[key]) for key in (*_DIGEST_ORDER, *sorted(own))}
    table = create_model("Method", __base__=Method, **keys)
    return create_model("Job", __base__=Job, method=(table, table()))


def solver_of(job: Job) -> Solver:
    """The job's method, with its options."""
    kind, options = (
        all_methods()[job.method.name],
        job.method.model_dump(exclude_defaults=True, exclude=set(Method.model_fields)),
    )
    for key in options:
        if key not in kind.model_fields:
            readers = ", ".join(name for name, other in all_methods().items() if key in other.model_fields)
            raise InputError(f"method.{key} means nothing to {kind.name!r}; it belongs to {readers}")
    return kind(**options)
