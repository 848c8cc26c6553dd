"""The methods by name, and what each needs of a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, suggestion
from starfed_core.certificate.verdict import Verdict
from starfed_core.job.tables import Job, Method
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import LabelKind, Nonsmooth
from starfed_core.methods.baselines import averaging, lbfgs, newton, saga
from starfed_core.methods.driver.continuation import Solver
from starfed_core.methods.driver.stages import Iteration, solve_in_stages
from starfed_core.methods.papers import (
    gem,
    katyusha,
    pdg,
    rapgrad,
    rgem,
    rpdg,
    ssnm,
    varag,
)
from starfed_core.methods.tuned import rgem_narrow
from starfed_core.problems.finite_sum import Problem
from starfed_core.runtime.flow import Flow


@dataclass(frozen=True)
class Entry:
    solve: Solver | None
    """None for RapDual, which works on blocks and not on a sum over rows."""
    handles: str
    """Words from `_NEEDS`."""
    options: str = ""
    """The keys of [method] that it reads, beyond the common ones."""
    compact: bool = True
    """Whether an agent can work on its own columns alone."""
    sums_only: bool = False


def _staged(kind: type[Iteration]) -> Solver:
    return partial(solve_in_stages, kind)


def _newton(problem: Problem, start: Vector) -> Flow[Verdict]:
    return rgem_narrow.solve(problem, start, drift=0.0) if problem.method.incremental else newton.solve(problem, start)


_PROXIMAL = "rows l1 box set unbounded"
METHODS = {
    "rgem": Entry(rgem.solve, f"{_PROXIMAL} hinge", "start extrapolation geometry stochastic horizon"),
    "gem": Entry(_staged(gem.Gem), f"{_PROXIMAL} hinge", "geometry", sums_only=True),
    "pdg": Entry(_staged(pdg.Pdg), f"{_PROXIMAL} hinge", "geometry", sums_only=True),
    "rpdg": Entry(_staged(rpdg.Rpdg), f"{_PROXIMAL} hinge", "geometry sampling"),
    "varag": Entry(
        _staged(varag.Varag),
        f"{_PROXIMAL} hinge",
        "geometry sampling stochastic horizon batch late_batch strong_convexity error_bound",
    ),
    "ssnm": Entry(_staged(ssnm.Ssnm), f"{_PROXIMAL} hinge blocks", "sampling step"),
    "katyusha": Entry(_staged(katyusha.Katyusha), f"{_PROXIMAL} hinge worst_site", "estimator"),
    "rapgrad": Entry(rapgrad.solve, f"{_PROXIMAL} nonconvex", "inner full_batch", compact=False),
    "rapdual": Entry(None, "columns blocks l1 box nonconvex", "inner full_batch"),
    "fedavg": Entry(_staged(averaging.FedAvg), "rows box set", "step local_steps", compact=False),
    "scaffold": Entry(_staged(averaging.Scaffold), "rows", "step local_steps", compact=False),
    "saga": Entry(_staged(saga.Saga), "rows l1 box set", "step"),
    "lbfgs": Entry(lbfgs.solve, "rows unbounded", sums_only=True),
    "newton": Entry(_newton, f"{_PROXIMAL} hinge", "incremental"),
}

_NEEDS: dict[str, tuple[str, Callable[[Job], bool]]] = {
    "rows": ("data split by rows", lambda job: job.data.partition == "rows"),
    "columns": ("data split by columns", lambda job: job.data.partition == "columns"),
    "blocks": ("blocks under a linear constraint", lambda job: job.data.partition == "blocks"),
    "nonconvex": ("a nonconvex penalty", lambda job: job.model.penalty != "l1"),
    "worst_site": ("the worst-site objective", lambda job: job.model.objective == "worst_site"),
    "l1": ("an l1 penalty", lambda job: any(model.l1 for model in job.models())),
    "box": ("bounds on the coefficients", lambda job: job.model.constraint in ("nonnegative", "box")),
    "set": ("a ball or a simplex", lambda job: job.model.constraint in ("ball", "simplex")),
    "hinge": ("the hinge loss", lambda job: isinstance(family_of(job.model), Nonsmooth)),
    "unbounded": ("the Poisson loss", lambda job: math.isinf(family_of(job.model).curvature_bound)),
}
_COMMON_OPTIONS = {"name", "steps", "tolerance", "max_rounds", "seed", "curvature"}


def settle_method(job: Job) -> Job:
    """The job with its method chosen, if it names none, and checked against its problem."""
    needs = [need for need, (_, applies) in _NEEDS.items() if applies(job)]
    able = [name for name, entry in METHODS.items() if set(needs) <= set(entry.handles.split())]
    if job.data.partition == "blocks":
        able.reverse()
    name = job.method.name if "name" in job.method.model_fields_set or not able else able[0]
    if name not in METHODS:
        raise InputError(f"method.name: unknown method {name!r}{suggestion(name, METHODS)} ({', '.join(METHODS)})")
    if not able:
        raise InputError("no method handles all of: " + ", ".join(_NEEDS[need][0] for need in needs))
    if name not in able:
        lacking = next(_NEEDS[need][0] for need in needs if need not in METHODS[name].handles.split())
        raise InputError(f"method {name!r} cannot handle {lacking}; these can: {', '.join(able)}")
    changes: dict[str, object] = {"name": name}
    if (tolerance := family_of(job.model).default_tolerance) and "tolerance" not in job.method.model_fields_set:
        changes["tolerance"] = tolerance
    job = job.model_copy(update={"method": job.method.model_copy(update=changes)})
    _check_options(job.method)
    _check_combinations(job)
    return job


def _check_options(method: Method) -> None:
    for key in method.model_dump(exclude_defaults=True).keys() - _COMMON_OPTIONS:
        if key not in METHODS[method.name].options.split():
            readers = ", ".join(name for name, entry in METHODS.items() if key in entry.options.split())
            raise InputError(f"method.{key} means nothing to {method.name!r}; it belongs to {readers}")


def _check_combinations(job: Job) -> None:
    model, method, data, family = job.model, job.method, job.data, family_of(job.model)
    paper, penalised = method.steps == "paper", any(each.l1 or each.l2 for each in job.models())
    refusals = {
        f"data.positive makes two classes; it does not go with {family.title}": (
            bool(data.positive) and family.label_kind is LabelKind.MANY_CLASSES
        ),
        f'{family.title} has no global Lipschitz constant, which the theorems need; use steps = "auto"': (
            math.isinf(family.curvature_bound) and (paper or method.geometry == "entropy")
        ),
        f"{family.title} needs model.l2 above 0, which its certificate rests on": (
            isinstance(family, Nonsmooth) and not all(each.l2 for each in job.models())
        ),
        f"the worst-site objective takes a smooth loss, not {family.title}": (
            isinstance(family, Nonsmooth) and model.objective == "worst_site"
        ),
        'geometry = "entropy" needs constraint = "simplex" and no l1 or l2 penalty': (
            method.geometry == "entropy" and (model.constraint != "simplex" or penalised)
        ),
        'strong_convexity and error_bound are constants of the theorems; they need steps = "paper"': (
            bool(method.strong_convexity or method.error_bound) and (not paper or method.geometry == "entropy")
        ),
        "split by columns, the loss is squared or logistic, with no weights or offset": (
            data.partition == "columns" and (not family.splits_by_columns or bool(data.weights or data.offset))
        ),
        'ssnm solves blocks through a smooth dual, so it takes l2 alone; name = "rapdual" takes l1 and bounds': (
            data.partition == "blocks" and method.name == "ssnm" and (bool(model.l1) or model.constraint != "none")
        ),
        'for rapdual, inner is a fraction of the theorem\'s count and needs steps = "paper"': (
            method.name == "rapdual" and method.inner is not None and (method.inner == "tuned" or not paper)
        ),
        "a path over l1 with SCAD or MCP needs every l1 above 0": (
            model.penalty != "l1" and not all(each.l1 for each in job.models())
        ),
        f"path.metric = {job.path.metric!r} does not apply to the {model.loss} loss": (
            job.path.metric not in {"loss", *family.scores}
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)
