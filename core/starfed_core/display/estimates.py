"""The tidy table of estimates.csv, whose columns are the same for every kind of result."""

from collections.abc import Iterator
from typing import Any

from starfed_core.job.formula import parse_formula
from starfed_core.models.registry import model_behind
from starfed_core.results.findings import Estimate
from starfed_core.results.model import FittedModel, Inference
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import SUCCESSES


def estimates_by_class(model: FittedModel) -> dict[str, dict[str, float]]:
    """By term, with the intercept first. A model with one linear predictor has the one class ""."""
    tables: Any = model.coefficients
    name, own = model.intercept_name, model_behind(model)
    if isinstance(model.intercept, dict):
        return {label: {name: value} | tables[label] for label, value in model.intercept.items()}
    further = {term: value for block in (model.parameters or {}).values() for term, value in block.items()}
    return {"": ({name: model.intercept} if own and own.shows_intercept else {}) | tables | further}


def estimates_in(outputs: Outputs) -> Iterator[Estimate]:
    if outputs.model:
        yield from estimates_of(outputs.model)
    if outputs.result.findings:
        yield from outputs.result.findings.estimates
    if found := outputs.result.comparison:
        for statistic, test in (("likelihood_ratio", found.likelihood_ratio), ("f", found.f_test)):
            yield from [Estimate(statistic, "", "", test.statistic, p_value=test.p_value)] if test else ()
    for name, column in outputs.description.columns.items() if outputs.description else ():
        for group, own in [("all", column.pooled), *column.sites.items()]:
            figures = {"n": own.present, "missing": own.missing, "mean": own.mean, "sd": own.standard_deviation}
            yield from (Estimate(key, name, group, value) for key, value in figures.items() if value is not None)
            yield from (
                Estimate("count", f"{name}[{level}]", group, count) for level, count in (own.levels or {}).items()
            )


def estimates_of(model: FittedModel) -> Iterator[Estimate]:
    """The table has no place for a status, so a fit without a certificate gives no row. A class is a group."""
    if model.status not in SUCCESSES:
        return
    inference, aliased, block_of = model.inference or Inference(), set(model.aliased), model.block_of
    errors = inference.robust_standard_errors if inference.rests_on_robust_errors else model.standard_errors
    columns: list[Any] = [errors, inference.lower, inference.upper, inference.p_values]
    unfitted = model.intercept_name if _lacks_intercept(model) else None
    for group, values in estimates_by_class(model).items():
        own = [
            (column or {}).get(group, {}) if isinstance(model.intercept, dict) else column or {} for column in columns
        ]
        for term, value in values.items():
            if term == unfitted:
                continue
            statistic, figures = block_of.get(term, "coefficient"), (each.get(term) for each in own)
            yield Estimate(statistic, term, group, None if term in aliased else value, *figures)


def _lacks_intercept(model: FittedModel) -> bool:
    """Its stored intercept is then 0, which is no estimate. A model from before 0.2.0 does not say."""
    job = model.job or {}
    formula = job.get("data", {}).get("formula")
    return not job.get("model", {}).get("intercept", True) or bool(formula and not parse_formula(formula).intercept)
