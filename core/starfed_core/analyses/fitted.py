"""An analysis whose expressions use `fitted(NAME)`: which fits will do, and what it takes from them."""

from collections.abc import Iterator, Mapping

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError
from starfed_core.job.arguments import bare, level_names, row_nodes
from starfed_core.job.data_table import FittedInput
from starfed_core.job.expression import FITTED, Node
from starfed_core.job.fitted import fits_named
from starfed_core.job.roles import names_the_site
from starfed_core.job.spelling import level_key
from starfed_core.job.tables import Job
from starfed_core.maths.families.base import Family, Nonsmooth
from starfed_core.protocol.predictor import Predictor
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs


def with_fits(job: Job, fits: Mapping[str, Analysis]) -> Job:
    """The job, with all that a site must know of these fits to review it. That is no key that the job has set."""
    if not fits:
        return job
    inputs: dict[str, FittedInput] = {}
    for name, fit in fits.items():
        inputs |= fit.job.data.fitted | {name: _input_of(name, fit)}
    data = job.data.model_copy(update={"fitted": inputs})
    data.model_fields_set.remove("fitted")
    return job.model_copy(update={"data": data})


def _input_of(name: str, fit: Analysis) -> FittedInput:
    data, loss, call = fit.job.data, fit.match.model.loss, _call(name)
    if fit.job.privacy.epsilon:
        raise InputError(f"{call} does not go with privacy.epsilon")
    if not isinstance(fit, SumFit):
        raise InputError(f"{call} needs a fit, and {name!r} is of the kind {fit.keys.kind!r}")
    if not isinstance(loss, Family) or loss.is_by_class or isinstance(loss, Nonsmooth):
        raise InputError(f"{call} needs one mean or probability for each row, which {loss.title} does not give")
    if (variables := data.variables_of_predictor) is None:
        raise InputError(
            f"{call} needs a fit that lists its terms, so that sites can be shown the columns behind it; "
            f"give {name!r} a formula without `.`, or data.features"
        )
    roles, names = data.roles, [each.column for each in variables]
    return FittedInput(
        data=data.selection().without_fits(),
        loss=fit.job.model.loss,
        link=fit.job.model.link,
        columns=list(roles.sources(names)),
        names_the_site=any(names_the_site(roles.derived[each].expression) for each in names if each in roles.derived),
    )


def take_coefficients(analysis: Analysis, ended: Mapping[str, Outputs]) -> None:
    """Into every set-up that it will send, once its fits have ended well."""
    selection = analysis.sums.setup.selection
    models = {name: model for name in selection.fitted if (model := ended[name].model)}
    texts = {name: _predictor_of(name, model).text() for name, model in models.items()}
    analysis.sums.amend(selection=selection.with_predictors(texts))
    roles, progress = selection.roles, analysis.progress
    has_errors = "model" in analysis.tables or analysis.keys.inputs
    for name in roles.fits:
        model, call = models[name], _call(name)
        progress.note(f"{call} is {_meaning(model)}")
        if has_errors:
            what = f"the weights from {call}" if name in fits_named([roles.weight_expression]) else call
            progress.note(f"the standard errors treat {what} as known, and do not allow for the fitting of {name!r}")
        if model.left_out:
            progress.warn(f"{call} is missing in the levels that {name!r} left out for having one outcome")
        for test in _turned_round(roles.weight_expression, name, model):
            progress.warn(
                f"the weights divide by {call} where {test.text}, but that is {_meaning(model)}; for the other "
                f'class, give {name!r} data.positive = "{model.classes[0]}"'
            )


def _predictor_of(name: str, model: FittedModel) -> Predictor:
    if model.design.indices or model.kind != "regression":
        raise InputError(f"{_call(name)} needs a fit to a table with named columns")
    intercepts, coefficients = model.weights()
    return Predictor(
        design=model.design,
        intercept=float(intercepts[0]),
        coefficients=coefficients[:, 0].tolist(),
        constants=model.constants or {},
        value_labels=model.value_labels or {},
        left_out=model.left_out or [],
    )


def _call(name: str) -> str:
    return Node(FITTED, value=name).text


def _meaning(model: FittedModel) -> str:
    if not model.classes or model.has_proportions:
        return f"the predicted {'proportion' if model.has_proportions else 'mean'} of {model.label}"
    if model.positive:
        return f"the probability that {model.label} meets data.positive = {model.positive!r}"
    return f"the probability that {model.label} is {model.classes[1]!r}"


def _turned_round(weights: Node | None, name: str, model: FittedModel) -> Iterator[Node]:
    """As in R, a model of `arm` gives the chance of its second level, and `drug` comes before `placebo`."""
    if weights is None or model.positive or not model.classes:
        return
    for choice in (node for node in row_nodes(weights) if node.kind == "ifelse"):
        test, chosen = bare(choice.arguments["test"]), bare(choice.arguments["yes"])
        if test.kind != "==" or chosen.kind != "/" or bare(chosen.parts[1]).text != _call(name):
            continue
        column, value = test.parts
        is_about_label = column.kind == "column" and column.value == model.label and value.kind == "constant"
        if is_about_label and level_key(level_names(value)[0]) == level_key(model.classes[0]):
            yield test
