"""What `validate` refuses from the job alone."""

from collections.abc import Iterator

from starfed_core.analyses.base import Analysis
from starfed_core.job.data_table import MOST_FOLDS
from starfed_core.job.formula import parse_formula
from starfed_core.maths.families.base import Nonsmooth, Piecewise
from starfed_core.maths.families.bounded import Bounded
from starfed_core.maths.loss import LabelKind, Loss
from starfed_core.models.glm.negative_binomial import FreeTheta

_BY_FILE = 'A model that is fitted already can be scored at other sites with model = "PATH"'


def unsuited_to_scores(loss: Loss) -> Iterator[str]:
    if loss.label_kind is LabelKind.MANY_CLASSES or isinstance(loss, Nonsmooth):
        yield f"validate scores risks of two outcomes, numbers and survival times, which {loss.title} does not predict"
    if isinstance(loss, Bounded):
        yield f"under {loss.title} a new row's risk can lie outside 0 to 1, so validate does not score it"


def unsuited_to_folds(fit: Analysis, name: str) -> Iterator[str]:
    job, model = fit.job, fit.match.model
    if job.has_path:
        yield f"{name!r} chooses its penalty from the rows, which would flatter it; validate a fit with one penalty"
    for what, applies in {
        "Firth's correction": job.model.firth,
        "an estimated theta (set model.theta)": isinstance(model, FreeTheta),
        model.loss.title: isinstance(model.loss, Piecewise),
        "SCAD or MCP": job.model.penalty != "l1",
        "a ball or a simplex": job.model.constraint in ("ball", "simplex"),
        "the worst-site objective": job.model.objective != "mean",
        'method.curvature = "none"': job.method.curvature == "none",
    }.items():
        if applies:
            yield f"{name!r} has {what}, with which the fits without each fold cannot share their visits. {_BY_FILE}"


def unsuited_to_sites_as_folds(fit: Analysis, name: str) -> Iterator[str]:
    if not fit.sums.shows_single_sites:
        yield 'folds = "sites" needs single sites\' replies, which secure sums hide; give a number of folds'
    if not 2 <= (len(fit.names) or 2) <= MOST_FOLDS:
        yield f'folds = "sites" takes 2 to {MOST_FOLDS} sites; give a number of folds'
    variables = parse_formula(fit.job.data.formula).variables if fit.job.data.formula else []
    if any(each.column == "site()" for each in variables):
        yield f"{name!r} has site() among its terms, so a fit without one site cannot predict for it"
