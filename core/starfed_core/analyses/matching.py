"""Every refusal that does not depend on rows: a job's needs against what its model, its sums and the methods offer."""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import cast

from starfed_core.aggregation.base import Aggregation
from starfed_core.aggregation.noisy import aggregation_for
from starfed_core.base.errors import InputError, listing
from starfed_core.base.needs import Need
from starfed_core.job.tables import Job
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.maths.loss import LabelKind, Loss
from starfed_core.models.base import Model
from starfed_core.models.registry import all_losses, model_of
from starfed_core.protocol.documents import Purpose
from starfed_core.protocol.operations.keys import check_site_count
from starfed_core.solvers.driver.solver import BlockSolver, Solver, SumSolver
from starfed_core.solvers.problems.objective import objective_of
from starfed_core.solvers.registry import METHODS, all_methods, solver_of

_SUMS_ONLY = ("newton", "lbfgs", "gem", "pdg")
"""In order of preference. Only the first needs matrices."""
_FOR_NONCONVEX = ("lbfgs", "rapgrad", "fedavg", "scaffold")
"""In order of preference."""
_PRIVATE_KEYS = {"curvature", "seed", "max_rounds"}
Asked = Iterator[tuple[Need, object, str]]
"""Each need, whether the job has it, and what to say if it is not met."""


@dataclass(frozen=True)
class Match:
    job: Job
    """With its method and tolerance chosen, where it names none."""
    model: Model
    solver: Solver
    aggregation: type[Aggregation]
    without_matrices: SumSolver | None
    """Takes the place of a method that was picked for secure sums, should there be no matrices."""


def match(job: Job, purpose: Purpose = "fit", sites: Collection[str] = ()) -> Match:
    """`sites` are those that take part, where they are known."""
    model, sums = model_of(job.model), aggregation_for(job.privacy)
    needs, is_free = _asked_of_method(job, model.loss), "name" not in job.method.model_fields_set
    able = _able_methods(job, needs, is_free)
    changes: dict[str, object] = {"name": able[0] if is_free else job.method.name}
    if model.loss.default_tolerance and "tolerance" not in job.method.model_fields_set:
        changes["tolerance"] = model.loss.default_tolerance
    job = job.model_copy(update={"method": job.method.model_copy(update=changes)})
    solver = solver_of(job)
    for refusal in itertools.chain(
        _keys_of_other_models(job, model.loss),
        _unmet(_asked_of_model(job, model.loss), model.loss.offers),
        model.refusals(job),
        _contradictions(job, purpose, model.loss),
        solver.refusals(job, model.loss),
        _unmet(_asked_of_sums(job, purpose, solver, needs), sums.offers),
    ):
        raise InputError(refusal)
    if job.privacy.secure_sums and sites:
        check_site_count(len(set(sites)))
    if purpose == "fit" and sites and (strangers := set(job.data.sites) - {*sites, *job.network.agents}):
        raise InputError(f"data.sites names {min(strangers)!r}, which is not one of the agents")
    may_give_way = is_free and job.method.curvature == "auto" and able[0] == _SUMS_ONLY[0]
    return Match(job, model, solver, sums, cast(SumSolver, METHODS[able[1]]()) if may_give_way else None)


def solver_for_nonconvex(found: Match, is_free: bool) -> SumSolver:
    """Only the sites can tell that their functions are not convex. `is_free` if the job named no method."""
    needs = [*_asked_of_method(found.job, found.model.loss), Need.NONCONVEX_FUNCTIONS]
    able = [name for name in _FOR_NONCONVEX if METHODS[name].handles.issuperset(needs)]
    able = [name for name in able if name in _SUMS_ONLY or not found.job.privacy.secure_sums]
    if found.solver.handles.issuperset(needs):
        return cast(SumSolver, found.solver)
    if not able:
        raise InputError("no method that suits this job handles all of: " + ", ".join(need.value for need in needs))
    if not is_free or found.solver.model_dump(exclude_defaults=True):
        raise InputError(f"method {found.solver.title!r} cannot handle {needs[-1].value}; these can: {', '.join(able)}")
    is_papers = found.job.method.steps == "paper" and "rapgrad" in able
    return cast(SumSolver, METHODS["rapgrad" if is_papers else able[0]]())


def _unmet(asked: Asked, offers: frozenset[Need]) -> Iterator[str]:
    return (refusal for need, applies, refusal in asked if applies and need not in offers)


def _asked_of_method(job: Job, loss: Loss) -> list[Need]:
    model, partition = job.model, job.data.partition
    applies = {
        Need.ROWS: partition == "rows",
        Need.COLUMNS: partition == "columns",
        Need.BLOCKS: partition == "blocks",
        Need.NONCONVEX: model.penalty != "l1",
        Need.WORST_SITE: model.objective == "worst_site",
        Need.L1: any(each.l1 for each in job.models()),
        Need.BOX: model.constraint in ("nonnegative", "box"),
        Need.SET: model.constraint in ("ball", "simplex"),
        Need.NONSMOOTH: isinstance(loss, Nonsmooth),
        Need.UNBOUNDED_CURVATURE: math.isinf(loss.curvature_bound),
    }
    return [need for need in applies if applies[need]]


def _able_methods(job: Job, needs: list[Need], is_free: bool) -> list[str]:
    """In order of preference, and with the job's own among them."""
    name = job.method.name
    kinds = METHODS | {name: all_methods()[name]}
    able = [each for each, solver in kinds.items() if solver.handles.issuperset(needs)]
    if not able:
        raise InputError("no method handles all of: " + ", ".join(need.value for need in needs))
    if job.privacy.secure_sums and not job.privacy.epsilon:
        if not (able := [each for each in _SUMS_ONLY if each in able]):
            beyond = " with ".join(need.value for need in needs if need not in METHODS["newton"].handles)
            raise InputError(f"secure sums cannot fit {beyond}, whose methods need single sites' replies")
        if not is_free and name not in _SUMS_ONLY:
            raise InputError(
                f"method {name!r} needs single sites' replies, which secure sums hide; "
                f"leave method.name out, or choose {', '.join(able)}"
            )
        if is_free:
            able = ["gem"] if job.method.steps == "paper" else able[job.method.curvature == "none" :]
    if Need.BLOCKS in needs:
        able.sort(key=lambda each: not issubclass(kinds[each], BlockSolver))
    if not is_free and name not in able:
        lacking = next(need for need in needs if need not in kinds[name].handles)
        raise InputError(f"method {name!r} cannot handle {lacking.value}; these can: {', '.join(able)}")
    return able


def _offering(need: Need) -> str:
    return " or ".join(name for name, loss in all_losses().items() if need in loss.offers)


def _asked_of_model(job: Job, loss: Loss) -> Asked:
    data, roles = job.data, job.data.roles
    yield Need.TIMES, roles.times, 'loss = "cox" and a formula such as Surv(time, status) ~ age go together'
    yield Need.TIMES, roles.strata, "strata() goes with a Cox model; elsewhere write the column as a factor"
    yield Need.MODEL_ERRORS, job.model.errors == "model", f"{loss.title} has only robust errors"
    yield Need.COLUMNS, data.partition == "columns", f"split by columns, the loss is {_offering(Need.COLUMNS)}"
    yield Need.CLIPPED_ROWS, job.privacy.epsilon, f"with privacy.epsilon the loss is {_offering(Need.CLIPPED_ROWS)}"


def _asked_of_sums(job: Job, purpose: Purpose, solver: Solver, of_method: list[Need]) -> Asked:
    data, roles, exact = job.data, job.data.roles, Need.EXACT_SUMS
    needs_single_sites = isinstance(solver, SumSolver) and solver.needs_single_sites and not job.privacy.epsilon
    hidden = "these options of the method need single sites' replies, which secure sums hide"
    yield Need.SINGLE_SITES, needs_single_sites, hidden
    yield exact, purpose == "describe", "`describe` gives exact figures, so its job cannot set privacy.epsilon"
    for what, applies in {
        "a split by columns or blocks": data.partition != "rows",
        "weights, trials, clusters or an offset": data.weights or roles.offset or roles.trials or roles.cluster,
        "terms beyond columns, their interactions, powers and functions such as log(x)": roles.derived,
        "a link, a dispersion or Firth's correction": job.model.family_options,
        "data.holdout or [path], whose scores are exact": data.holdout or job.has_path,
        "a constraint, SCAD, MCP or the worst-site objective": set(of_method) - {Need.ROWS, Need.L1},
        "a choice of method, since it has its own": job.method.model_dump(exclude_defaults=True, exclude=_PRIVATE_KEYS),
    }.items():
        yield exact, applies, f"privacy.epsilon does not go with {what}"


def _keys_of_other_models(job: Job, loss: Loss) -> Iterator[str]:
    model = job.model
    for key in model.family_options:
        if key not in loss.options:
            readers = ", ".join(name for name, each in all_losses().items() if key in each.options)
            yield f"model.{key} does not apply to {loss.title}; it goes with {readers}"
        if job.data.partition != "rows":
            yield f'model.{key} needs partition = "rows"'
    if model.link not in (None, *loss.links):
        takes = listing(loss.links)
        yield f"model.link = {model.link!r} is not supported for loss = {model.loss!r}, which takes {takes}"
    if model.dispersion == "fixed" and not isinstance(loss, FixedDispersion):
        yield f"{loss.title} always estimates its dispersion"
    if job.data.roles.trials and not loss.takes_proportions(job.data):
        yield f"trials and cbind() go with the logistic loss, not with {loss.title}"
    if job.data.positive and loss.label_kind is LabelKind.MANY_CLASSES:
        yield f"data.positive makes two classes; it does not go with {loss.title}"
    if job.path.metric not in ("loss", *loss.scores):
        yield f"path.metric = {job.path.metric!r} does not apply to {loss.title}"


def _contradictions(job: Job, purpose: Purpose, loss: Loss) -> Iterator[str]:
    model, data, is_private = job.model, job.data, job.privacy.epsilon
    are_unpenalised = [each.is_unpenalised and not is_private for each in job.models()]
    for name in (each for each in data.roles.fits if each not in data.fitted):
        yield f"fitted() names {name[:80]!r}, which must be another fit of the same study, under [analyses]"
    if purpose == "describe" and data.partition == "blocks":
        yield "blocks have no columns to describe"
    if model.errors != "auto" and not any(are_unpenalised):
        yield "model.errors goes with an exact fit that has no penalty or constraint; no other has standard errors"
    can_drop = loss.can_separate and all(are_unpenalised) and not model.firth and data.partition == "rows"
    if model.separation == "drop" and not can_drop:
        yield (
            'model.separation = "drop" goes with a binomial, multinomial, ordinal, count or Cox model that is split '
            "by rows, and has no penalty, Firth's correction or privacy.epsilon"
        )
    if math.isinf(loss.curvature_bound) and job.method.steps == "paper":
        yield f'{loss.title} has no global Lipschitz constant, which the theorems need; use steps = "auto"'
    if isinstance(loss, Nonsmooth) and not all(each.l2 for each in job.models()):
        yield f"{loss.title} needs model.l2 above 0, which its certificate rests on"
    if isinstance(loss, Nonsmooth) and not objective_of(model).is_sum:
        yield f"the worst-site objective takes a smooth loss, not {loss.title}"
    if data.partition == "columns" and data.weights:
        yield f"split by columns, the loss is {_offering(Need.COLUMNS)}, with no weights"
    if model.penalty != "l1" and not all(each.l1 for each in job.models()):
        yield "a path over l1 with SCAD or MCP needs every l1 above 0"
    if data.bounds and not is_private:
        yield "data.bounds are for a private fit; set privacy.epsilon, or remove them"
