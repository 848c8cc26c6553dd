"""The methods by name: reading a job with their keys, choosing one, and checking it against the job."""

import itertools
from collections.abc import Mapping
from functools import cache
from typing import Any

from pydantic import create_model

from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.tables import Job, Method
from starfed_core.maths.families import family_of
from starfed_core.solvers.baselines.averaging import FedAvg, Scaffold
from starfed_core.solvers.baselines.lbfgs import LimitedMemoryBfgs
from starfed_core.solvers.baselines.newton import Newton
from starfed_core.solvers.baselines.saga import Saga
from starfed_core.solvers.driver.solver import BlockSolver, Need, Solver, SumSolver
from starfed_core.solvers.needs import model_refusals, needs_of, privacy_refusals
from starfed_core.solvers.papers.gem import Gem
from starfed_core.solvers.papers.katyusha import Katyusha
from starfed_core.solvers.papers.pdg import Pdg
from starfed_core.solvers.papers.rapdual import RapDual
from starfed_core.solvers.papers.rapgrad import RapGrad
from starfed_core.solvers.papers.rgem import Rgem
from starfed_core.solvers.papers.rpdg import Rpdg
from starfed_core.solvers.papers.ssnm import Ssnm
from starfed_core.solvers.papers.varag import Varag

METHODS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (
        *(Rgem, Gem, Pdg, Rpdg, Varag, Ssnm, Katyusha, RapGrad, RapDual),
        *(FedAvg, Scaffold, Saga, LimitedMemoryBfgs, Newton),
    )
}
"""In order of preference."""

_SUMS_ONLY = ("newton", "lbfgs", "gem", "pdg")

_DIGEST_ORDER = (
    *("start", "extrapolation", "sampling", "geometry", "stochastic", "horizon", "batch", "late_batch", "full_batch"),
    *("inner", "estimator", "strong_convexity", "error_bound", "step", "local_steps", "incremental"),
)
"""A checkpoint names its job by a digest of the keys in this order. Newer keys follow, and need no entry."""


@cache
def _job_with_method_keys() -> type[Job]:
    own = {key: spec for solver in METHODS.values() for key, spec in solver.model_fields.items()}
    keys: dict[str, Any] = {key: (own[key].annotation, own[key]) for key in (*_DIGEST_ORDER, *sorted(own))}
    table = create_model("Method", __base__=Method, **keys)
    return create_model("Job", __base__=Job, method=(table, table()))


def read_job(tables: Mapping[str, Any], source: str) -> Job:
    """A job whose every key and name is known. Whether they go together is for `settle_method`."""
    job = _job_with_method_keys().check(tables, source)
    with blamed_on(source):
        family_of(job.model)
        if (name := job.method.name) not in METHODS:
            raise InputError(f"method.name: unknown method {name!r}{suggestion(name, METHODS)} ({', '.join(METHODS)})")
    return job


def settle_method(job: Job) -> tuple[Job, Solver]:
    """The job with its method and tolerance chosen, where it names none, and that method with its options."""
    kind = _choose(job)
    changes: dict[str, object] = {"name": kind.name}
    if (tolerance := family_of(job.model).default_tolerance) and "tolerance" not in job.method.model_fields_set:
        changes["tolerance"] = tolerance
    job = job.model_copy(update={"method": job.method.model_copy(update=changes)})
    options = job.method.model_dump(exclude_defaults=True, exclude=set(Method.model_fields))
    for key in options:
        if key not in kind.model_fields:
            readers = ", ".join(name for name, other in METHODS.items() if key in other.model_fields)
            raise InputError(f"method.{key} means nothing to {kind.name!r}; it belongs to {readers}")
    solver = kind(**options)
    for refusal in itertools.chain(model_refusals(job), solver.refusals(job), privacy_refusals(job, solver)):
        raise InputError(refusal)
    return job, solver


def _choose(job: Job) -> type[Solver]:
    needs = needs_of(job)
    able = [name for name, solver in METHODS.items() if solver.handles.issuperset(needs)]
    if not able:
        raise InputError("no method handles all of: " + ", ".join(need.value for need in needs))
    if job.privacy.secure_sums and not job.privacy.epsilon:
        able = _sums_only(job, able)
    if Need.BLOCKS in needs:
        able.sort(key=lambda name: not issubclass(METHODS[name], BlockSolver))
    name = job.method.name if "name" in job.method.model_fields_set else able[0]
    if name not in able:
        lacking = next(need for need in needs if need not in METHODS[name].handles)
        raise InputError(f"method {name!r} cannot handle {lacking.value}; these can: {', '.join(able)}")
    return METHODS[name]


def _sums_only(job: Job, able: list[str]) -> list[str]:
    """Of the methods that can fit the job, in order of preference."""
    found = [name for name in _SUMS_ONLY if name in able]
    if not found:
        needs = [need.value for need in needs_of(job) if need not in METHODS["newton"].handles]
        raise InputError(f"secure sums cannot fit {' with '.join(needs)}, whose methods need single sites' replies")
    if "name" in job.method.model_fields_set and job.method.name not in _SUMS_ONLY:
        raise InputError(
            f"method {job.method.name!r} needs single sites' replies, which secure sums hide; "
            f"leave method.name out, or choose {', '.join(found)}"
        )
    is_free = "name" not in job.method.model_fields_set
    if is_free and job.method.steps == "paper":
        return ["gem"]
    return [name for name in found if not (is_free and name == "newton" and job.method.curvature == "none")]


def sums_only_without_matrices(job: Job) -> SumSolver:
    needs = needs_of(job)
    solver = next(METHODS[name] for name in _SUMS_ONLY[1:] if METHODS[name].handles.issuperset(needs))()
    assert isinstance(solver, SumSolver)
    return solver
