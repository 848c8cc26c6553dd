"""What a job asks of any method, and what no method can give it."""

import math
from collections.abc import Iterator

from starfed_core.base.errors import listing
from starfed_core.job.tables import Job
from starfed_core.maths.families import FAMILIES, family_of
from starfed_core.maths.families.base import Family, LabelKind, Nonsmooth
from starfed_core.maths.families.likelihood import FixedDispersion
from starfed_core.solvers.driver.solver import Need, Solver, SumSolver
from starfed_core.solvers.problems.objective import objective_of

_PRIVATE_KEYS = {"curvature", "seed", "max_rounds"}


def needs_of(job: Job) -> list[Need]:
    model, partition, family = job.model, job.data.partition, family_of(job.model)
    applies = {
        Need.ROWS: partition == "rows",
        Need.COLUMNS: partition == "columns",
        Need.BLOCKS: partition == "blocks",
        Need.NONCONVEX: model.penalty != "l1",
        Need.WORST_SITE: model.objective == "worst_site",
        Need.L1: any(each.l1 for each in job.models()),
        Need.BOX: model.constraint in ("nonnegative", "box"),
        Need.SET: model.constraint in ("ball", "simplex"),
        Need.NONSMOOTH: isinstance(family, Nonsmooth),
        Need.UNBOUNDED_CURVATURE: math.isinf(family.curvature_bound),
    }
    return [need for need in Need if applies[need]]


def model_refusals(job: Job) -> Iterator[str]:
    model, data, family = job.model, job.data, family_of(job.model)
    yield from _family_refusals(job, family)
    if data.positive and family.label_kind is LabelKind.MANY_CLASSES:
        yield f"data.positive makes two classes; it does not go with {family.title}"
    if math.isinf(family.curvature_bound) and job.method.steps == "paper":
        yield f'{family.title} has no global Lipschitz constant, which the theorems need; use steps = "auto"'
    if isinstance(family, Nonsmooth) and not all(each.l2 for each in job.models()):
        yield f"{family.title} needs model.l2 above 0, which its certificate rests on"
    if isinstance(family, Nonsmooth) and not objective_of(model).is_sum:
        yield f"the worst-site objective takes a smooth loss, not {family.title}"
    if data.partition == "columns" and (not family.splits_by_columns or data.weights):
        able = " or ".join(name for name, each in FAMILIES.items() if each.splits_by_columns)
        yield f"split by columns, the loss is {able}, with no weights"
    if model.penalty != "l1" and not all(each.l1 for each in job.models()):
        yield "a path over l1 with SCAD or MCP needs every l1 above 0"
    if job.path.metric not in ("loss", *family.scores):
        yield f"path.metric = {job.path.metric!r} does not apply to {family.title}"


def privacy_refusals(job: Job, solver: Solver) -> Iterator[str]:
    model, data, privacy = job.model, job.data, job.privacy
    if not privacy.epsilon:
        if data.bounds:
            yield "data.bounds are for a private fit; set privacy.epsilon, or remove them"
        if privacy.secure_sums and isinstance(solver, SumSolver) and solver.needs_single_sites:
            yield "these options of the method need single sites' replies, which secure sums hide"
        return
    if not family_of(model).can_be_private:
        able = " or ".join(name for name, each in FAMILIES.items() if each.can_be_private)
        yield f"with privacy.epsilon the loss is {able}"
    roles = data.roles
    unsupported = {
        "a split by columns or blocks": data.partition != "rows",
        "weights, trials, clusters or an offset": data.weights or roles.offset or roles.trials or roles.cluster,
        "terms beyond columns, their interactions, powers and functions such as log(x)": roles.derived,
        "a link, a dispersion or Firth's correction": model.family_options,
        "data.holdout or [path], whose scores are exact": data.holdout or job.path.l1 or job.path.l2,
        "a constraint, SCAD, MCP or the worst-site objective": needs_of(job) not in ([Need.ROWS], [Need.ROWS, Need.L1]),
        "a choice of method, since it has its own": job.method.model_dump(exclude_defaults=True, exclude=_PRIVATE_KEYS),
    }
    yield from (f"privacy.epsilon does not go with {what}" for what, applies in unsupported.items() if applies)


def _family_refusals(job: Job, family: Family) -> Iterator[str]:
    model, roles = job.model, job.data.roles
    for key in model.family_options:
        if key not in family.options:
            readers = ", ".join(name for name, each in FAMILIES.items() if key in each.options)
            yield f"model.{key} does not apply to {family.title}; it goes with {readers}"
    if model.link not in (None, *family.links):
        takes = listing(family.links)
        yield f"model.link = {model.link!r} is not supported for loss = {model.loss!r}, which takes {takes}"
    if model.dispersion == "fixed" and not isinstance(family, FixedDispersion):
        yield f"{family.title} always estimates its dispersion"
    if job.data.partition != "rows" and model.family_options:
        yield f'model.{model.family_options[0]} needs partition = "rows"'
    if roles.trials and not family.takes_proportions(job.data):
        yield f"trials and cbind() go with the logistic loss, not with {family.title}"
    if family.has_risk_sets != bool(roles.times):
        yield 'loss = "cox" and a formula such as Surv(time, status) ~ age go together'
    if roles.strata and not family.has_risk_sets:
        yield "strata() goes with a Cox model; elsewhere write the column as a factor"
    if model.errors == "model" and not family.has_model_errors:
        yield f"{family.title} has only robust errors"
    if model.errors != "auto" and (job.privacy.epsilon or not any(each.is_unpenalised for each in job.models())):
        yield (
            "model.errors goes with an exact fit that has no penalty or constraint, since no other has standard errors"
        )
    if model.separation == "drop":
        is_plain = all(each.is_unpenalised for each in job.models()) and not (model.firth or job.privacy.epsilon)
        if not (family.can_separate and is_plain and job.data.partition == "rows"):
            yield (
                'model.separation = "drop" goes with a binomial, multinomial, count '
                "or Cox model that is split by rows, "
                "and has no penalty, Firth's correction or privacy.epsilon"
            )
    if model.firth:
        has_penalty = not all(each.is_unpenalised for each in job.models())
        is_other_method = job.method.name not in ("rgem", "newton") or job.method.steps == "paper"
        if not family.takes_firth or has_penalty or model.dispersion == "estimated":
            yield "Firth's correction goes with the logit link, and with no other penalty or dispersion"
        if is_other_method or job.method.curvature == "none" or job.method.model_dump().get("stochastic"):
            yield "Firth's correction needs curvature matrices and takes its own steps; leave out the method's keys"
    if family.has_free_shape and model.objective != "mean":
        yield "the worst-site objective needs a given model.theta"
