"""A run's tables, shared by the terminal and the report."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Any

from starfed_core.base.durations import duration
from starfed_core.base.errors import listing
from starfed_core.display.estimates import estimates_by_class
from starfed_core.display.journal_style import three_digits
from starfed_core.display.method_names import algorithm_and_key, algorithm_of
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.spelling import as_number
from starfed_core.models.registry import model_behind
from starfed_core.results.comparison import Comparison
from starfed_core.results.document import RunResult
from starfed_core.results.holdout import HeldOutScores, Scores
from starfed_core.results.model import FittedModel, Inference, Test
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.outcome import SUCCESSES

Grid = tuple[list[str], list[list[Any]]]
_SITES_NAMED = 8
_COLUMNS = {"robust_standard_errors": "robust SE", "statistics": "", "p_values": "p", "lower": "2.5%", "upper": "97.5%"}


def _flat(table: dict[str, Any]) -> dict[str, float]:
    """One level of names, also where a multinomial model has two."""
    flat: dict[str, float] = {}
    for name, entry in table.items():
        flat |= {f"{name}: {term}": v for term, v in entry.items()} if isinstance(entry, dict) else {name: entry}
    return flat


def coefficient_table(model: FittedModel) -> Grid:
    by_class = estimates_by_class(model)
    estimates = _flat(by_class) if isinstance(model.intercept, dict) else by_class[""]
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
    return header, [[term, *(column[term] for column in columns)] for term in estimates if term in columns[1]]


def largest(table: Grid, most: int) -> Grid:
    """The rows with the largest estimates, in their own order."""
    header, rows = table
    kept = sorted(sorted(range(len(rows)), key=lambda at: -abs(rows[at][1]))[:most])
    return header, [rows[at] for at in kept]


def coding_lines(model: FittedModel) -> Iterator[str]:
    """What the coefficients are coefficients of."""
    label = model.label or "the label"
    if (own := model_behind(model)) and (line := own.what_is_modelled(model)):
        yield line
    elif model.has_proportions:
        yield f"The chance modelled is that of the successes in {label}."
    elif model.positive:
        rule = LabelRule.parse(model.positive)
        value = rule.value if as_number(rule.value) is not None else repr(rule.value)
        yield f"The class modelled is {label} {'=' if rule.sign == '==' else rule.sign} {value}, against all others."
    elif isinstance(model.intercept, dict):
        is_baseline = not model.intercept[model.classes[0]] and not model.weights()[1][:, 0].any()
        yield f"The classes of {label} are modelled " + (f"against {model.classes[0]!r}." if is_baseline else "alike.")
    elif model.classes:
        yield f"The class modelled is {label} = {model.classes[1]!r}, against {model.classes[0]!r}."
    if references := reference_levels(model):
        yield "Reference levels: " + ", ".join(f"{name} = {level!r}" for name, level in references.items()) + "."


def reference_levels(model: FittedModel) -> dict[str, str]:
    factors = (factor for term in model.design.terms for factor in term)
    return {each.pooled.variable.name: each.levels[0] for each in factors if each.levels and each.first}


def fit_lines(model: FittedModel) -> Iterator[str]:
    fit = model.inference or Inference()
    if model.privacy:
        yield (
            "The last column is how far the noise may have moved each estimate from the exact fit to the clipped rows. "
            "It is no standard error, and leaves out sampling error."
        )
    if model.link:
        difference = own.loss.difference if (own := model_behind(model)) else None
        yield f"The link is {model.link}" + (f", so each term's estimate is a {difference}." if difference else ".")
    if model.firth:
        yield "The estimates have Firth's correction."
    if fit.clusters:
        rest = (
            "and the tests and intervals rest on them"
            if fit.rests_on_robust_errors
            else "but the tests and intervals do not"
        )
        yield f"The robust errors allow for {fit.clusters:,} clusters, {rest}."
    elif fit.rests_on_robust_errors:
        yield "The tests and intervals rest on the robust errors."
    if model.theta:
        error = fit.theta_standard_error
        yield f"Theta {three_digits(model.theta)}" + (f", SE {three_digits(error)}" if error else "")
    if fit.statistic == "t" and fit.dispersion is not None:
        yield f"Dispersion {three_digits(fit.dispersion)}"
    if fit.null_deviance is not None:
        yield f"Null deviance {fit.null_deviance:.7g} on {fit.null_degrees_of_freedom:,} degrees of freedom"
    aic = "" if fit.aic is None else f"; AIC {fit.aic:.7g}"
    if fit.deviance is not None:
        yield f"Residual deviance {fit.deviance:.7g} on {fit.residual_degrees_of_freedom:,} degrees of freedom{aic}"
    if survival := model.survival:
        concordance = "" if survival.concordance is None else f"; concordance {survival.concordance:.3f}"
        yield f"{survival.events:,} events, with {survival.ties.title()}'s ties{concordance}"
        if fit.log_likelihood is not None:
            null = survival.null_log_likelihood
            yield f"Log likelihood {fit.log_likelihood:.8g}, against {null:.8g} with no terms{aic}"


def is_effect(model: FittedModel) -> Callable[[str], bool]:
    """Of a row of `coefficient_table`: that it is no intercept, and in no further block."""
    own = model.intercept_name
    others = {own, *(f"{label}: {own}" for label in model.classes), *model.block_of}
    return lambda name: name not in others


def ratio_table(model: FittedModel) -> Grid | None:
    own = model_behind(model)
    if own is None or own.loss.ratio is None or (isinstance(model.intercept, dict) and not model.inference):
        return None
    (header, rows), is_shown = coefficient_table(model), is_effect(model)
    ends = [at for at, title in enumerate(header) if title.endswith("%") and not model.privacy]
    ratios = [[row[0], *(math.exp(min(row[at], 700)) for at in (1, *ends))] for row in rows if is_shown(row[0])]
    return (["term", own.loss.ratio, *(header[at] for at in ends)], ratios) if ratios else None


def tests_table(title: str, tests: Mapping[str, Test]) -> Grid:
    kinds = {test.distribution for test in tests.values()}
    rows = [[name, test.statistic, test.degrees_of_freedom, test.p_value] for name, test in tests.items()]
    return [title, kinds.pop() if len(kinds) == 1 else "statistic", "df", "p"], rows


def further_tables(model: FittedModel) -> Iterator[Grid]:
    """A term of one coefficient has its test in the main table."""
    if ratios := ratio_table(model):
        yield ratios
    tests = (model.inference.term_tests if model.inference else None) or {}
    if any(test.degrees_of_freedom > 1 for test in tests.values()):
        yield tests_table("Wald test of", tests)
    if (survival := model.survival) and survival.proportional_hazards and survival.proportional_hazards_overall:
        title = f"proportional hazards, against {'log ' * (survival.time_transform == 'log')}time"
        yield tests_table(title, survival.proportional_hazards | {"all terms": survival.proportional_hazards_overall})


def comparison_table(found: Comparison) -> Grid:
    return tests_table(
        "test", {"likelihood ratio": found.likelihood_ratio} | ({"F": found.f_test} if found.f_test else {})
    )


def comparison_line(found: Comparison) -> str:
    return f"{found.smaller} against {found.larger}, on {found.rows:,} rows"


def analyses_table(analyses: Mapping[str, Outputs]) -> Grid:
    results = {name: each.result for name, each in analyses.items()}
    return ["analysis", "status", "method", "rows", "visits"], [
        [name, own.status, algorithm_of(own), own.rows, own.visits] for name, own in results.items()
    ]


def scores_table(first: list[str], rows: list[tuple[list[Any], Scores]]) -> Grid:
    names = [each.name for each in fields(Scores) if any(getattr(row, each.name) is not None for _, row in rows)]
    return first + names, [lead + [getattr(scores, name) for name in names] for lead, scores in rows]


def evaluation_table(evaluation: HeldOutScores) -> Grid:
    by_site = [([name], scores) for name, scores in evaluation.sites.items()]
    return scores_table(["held out at"], [(["all sites"], evaluation.overall), *by_site])


def visits_line(result: RunResult) -> str:
    """The most visited sites first."""
    visits = sorted(((own.rounds, name) for name, own in result.agents.items()), key=lambda each: -each[0])
    line = "visits: " + ", ".join(f"{name} {count:,}" for count, name in visits[:_SITES_NAMED])
    if rest := visits[_SITES_NAMED:]:
        counts = " to ".join(dict.fromkeys([f"{rest[-1][0]:,}", f"{rest[0][0]:,}"]))
        line += f", and {counts} for each of {len(rest):,} more"
    return line


def headline(result: RunResult) -> str:
    time = duration(result.seconds) + " of virtual time" * (result.clock == "virtual")
    costs = f"{algorithm_and_key(result)}, {result.rounds:,} rounds, {result.signals:,} signals, {time}"
    costs += "; secure sums" * bool(result.privacy and result.privacy.secure_sums)
    costs += "; " if result.analyses is None else f"; {len(result.analyses)} analyses in "
    costs += f"at most {result.visits:,} visit{'s' * (result.visits != 1)} to a site"
    if result.analyses is None and result.status in SUCCESSES and result.privacy and result.privacy.epsilon:
        return f"{result.status}: {result.reason}; about {result.rows or 0:,} rows; {costs}"
    if certificate := result.certificate:
        rows = f" on {result.rows:,} rows" if result.rows else ""
        dropped = f" ({result.rows_dropped:,} dropped for missing values)" if result.rows_dropped else ""
        dropped += f", without {listing(result.left_out)}" if result.left_out else ""
        proof = f"relative gap {certificate.gap:.1e}, certified by {certificate.kind}"
        return f"{result.status}: objective {result.objective:.10g}{rows}{dropped}; {proof}; {costs}"
    return f"{result.status}: {result.reason}; {costs}"
