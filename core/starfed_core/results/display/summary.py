"""A run's tables, shared by the terminal and the report."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number
from starfed_core.results.document import PathPoint, RunResult
from starfed_core.results.holdout import HeldOutScores, Scores
from starfed_core.results.model import FittedModel

Grid = tuple[list[str], list[list[Any]]]
_COLUMNS = {"robust_standard_errors": "robust SE", "statistics": "", "p_values": "p", "lower": "2.5%", "upper": "97.5%"}


def _flat(table: dict[str, Any]) -> dict[str, float]:
    """One level of names, also where a multinomial model has two."""
    flat: dict[str, float] = {}
    for name, entry in table.items():
        flat |= {f"{name}: {term}": v for term, v in entry.items()} if isinstance(entry, dict) else {name: entry}
    return flat


def coefficient_table(model: FittedModel) -> Grid:
    name = "(intercept)" if "intercept" in model.design.names() else "intercept"
    tables: dict[str, Any] = model.coefficients
    if isinstance(model.intercept, dict):
        estimates = _flat({label: {name: value} | tables[label] for label, value in model.intercept.items()})
    else:
        estimates = ({name: model.intercept} if model.kind == "regression" else {}) | tables
    dropped = set(model.aliased)
    dropped |= {f"{label}: {term}" for label in model.classes for term in dropped if isinstance(model.intercept, dict)}
    estimates = {term: value for term, value in estimates.items() if term not in dropped}
    if model.privacy:
        margins = model.privacy.margins
        return ["term", "estimate", "noise, 95%"], [[term, estimates[term], margin] for term, margin in margins.items()]
    if not (model.standard_errors and model.inference):
        return ["term", "estimate"], [[term, value] for term, value in estimates.items()]
    columns = [estimates, _flat(model.standard_errors), *(_flat(getattr(model.inference, key)) for key in _COLUMNS)]
    header = ["term", "estimate", "SE", *(title or model.inference.statistic or "" for title in _COLUMNS.values())]
    return header, [[term, *(column[term] for column in columns)] for term in columns[1]]


def largest(table: Grid, most: int) -> Grid:
    """The rows with the largest estimates, in their own order."""
    header, rows = table
    kept = sorted(sorted(range(len(rows)), key=lambda at: -abs(rows[at][1]))[:most])
    return header, [rows[at] for at in kept]


def coding_lines(model: FittedModel) -> Iterator[str]:
    """What the coefficients are coefficients of."""
    label = model.label or "the label"
    if model.positive:
        rule = LabelRule.parse(model.positive)
        value = rule.value if as_number(rule.value) is not None else repr(rule.value)
        yield f"The class modelled is {label} {'=' if rule.sign == '==' else rule.sign} {value}, against all others."
    elif isinstance(model.intercept, dict):
        is_baseline = not model.intercept[model.classes[0]] and not model.weights()[1][:, 0].any()
        yield f"The classes of {label} are modelled " + (f"against {model.classes[0]!r}." if is_baseline else "alike.")
    elif model.classes:
        yield f"The class modelled is {label} = {model.classes[1]!r}, against {model.classes[0]!r}."
    factors = (factor for term in model.design.terms for factor in term)
    references = {each.pooled.variable.name: each.levels[0] for each in factors if each.levels and each.first}
    if references:
        yield "Reference levels: " + ", ".join(f"{name} = {level!r}" for name, level in references.items()) + "."


def fit_line(model: FittedModel) -> str | None:
    if model.privacy:
        return (
            "The last column is how far the noise may have moved each estimate from the exact fit to the clipped rows. "
            "It is no standard error, and leaves out sampling error."
        )
    if (fit := model.inference) is None or fit.deviance is None:
        return None
    freedom = fit.residual_degrees_of_freedom
    return f"Residual deviance {fit.deviance:.7g} on {freedom:,} degrees of freedom; AIC {fit.aic:.7g}"


def _scores(first: list[str], rows: list[tuple[list[Any], Scores]]) -> Grid:
    names = [each.name for each in fields(Scores) if any(getattr(row, each.name) is not None for _, row in rows)]
    return first + names, [lead + [getattr(scores, name) for name in names] for lead, scores in rows]


def evaluation_table(evaluation: HeldOutScores) -> Grid:
    by_site = [([name], scores) for name, scores in evaluation.sites.items()]
    return _scores(["held out at"], [(["all sites"], evaluation.overall), *by_site])


def path_table(path: Sequence[PathPoint]) -> Grid:
    return _scores(["l1", "l2", "nonzero"], [([each.l1, each.l2, each.nonzero], each.overall) for each in path])


def headline(result: RunResult) -> str:
    costs = f"{result.method_in_full}, {result.rounds:,} rounds, {result.signals:,} signals, {result.seconds:.3g} s"
    costs += "; secure sums" * bool(result.privacy and result.privacy.secure_sums)
    if result.status == "private":
        return f"private: {result.reason}; about {result.rows:,} rows; {costs}"
    if certificate := result.certificate:
        rows = f" on {result.rows:,} rows" if result.rows else ""
        dropped = f" ({result.rows_dropped:,} dropped for missing values)" if result.rows_dropped else ""
        proof = f"relative gap {certificate.gap:.1e}, certified by {certificate.kind}"
        return f"converged: objective {result.objective:.10g}{rows}{dropped}; {proof}; {costs}"
    return f"{result.status}: {result.reason}; {costs}"
