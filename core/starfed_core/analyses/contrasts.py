"""`contrasts`: linear combinations of a fit's coefficients, and joint tests of them. No site is asked."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import model_validator

from starfed_core.analyses.base import Analysis, Manifest
from starfed_core.analyses.exact_input import exact_input
from starfed_core.analyses.named_terms import check_term, find_term, find_terms
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import InputError, blamed_on, listing
from starfed_core.display import journal_style as style
from starfed_core.display.summary import is_effect
from starfed_core.job.analysis_tables import AnalysisKeys
from starfed_core.results.combinations import Estimator
from starfed_core.results.findings import Estimate, Findings, Table
from starfed_core.results.model import FittedModel, Inference, Test
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending

_MOST = 1_000
_LARGEST_WEIGHT, _LARGEST_EXPONENT = 1e100, 700
_NOT_ESTIMABLE = "not estimable"
_EXAMPLE = 'contrasts = { women = { "arm[drug]" = 1, "arm[drug]:sex[f]" = 1 } }'


class ContrastKeys(AnalysisKeys):
    contrasts: dict[str, dict[str, float]] = {}
    """By name, each term's weight."""
    tests: dict[str, list[str]] = {}
    """By name, the contrasts and terms that are all 0 under the null hypothesis."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.contrasts or self.tests):
            raise ValueError(f"it needs contrasts or tests, as in {_EXAMPLE}")
        if max(len(self.contrasts), sum(map(len, self.tests.values()))) > _MOST:
            raise ValueError(f"it has more than the limit of {_MOST:,} contrasts, or of entries in tests")
        for name, weights in self.contrasts.items():
            if not 0 < max(map(abs, weights.values()), default=0) < _LARGEST_WEIGHT:
                raise ValueError(f"contrasts.{name} needs a weight that is not 0, and none beyond {_LARGEST_WEIGHT:g}")
        for name in (name for name, entries in self.tests.items() if not entries):
            raise ValueError(f"tests.{name} is empty; list contrasts or terms")
        return self


@dataclass(frozen=True)
class _Contrast:
    estimate: Estimate
    is_log_ratio: bool


class Contrasts(Analysis):
    tables = ()
    Keys = ContrastKeys
    keys: ContrastKeys
    _findings: Findings | None = None
    _rows: int | None = None

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        fit, keys = exact_input(inputs), self.keys
        self._ratio = fit.match.model.loss.ratio
        named = {f"contrasts.{name}": list(weights) for name, weights in keys.contrasts.items()}
        named |= {f"tests.{name}": [e for e in own if e not in keys.contrasts] for name, own in keys.tests.items()}
        for place, terms in named.items():
            with blamed_on(place):
                for term in terms:
                    check_term(fit.job, fit.match.model.loss, term, is_whole_allowed=place.startswith("tests"))

    def manifest(self, has_test_data: bool) -> Manifest:
        return Manifest(self.sums.setup, ())

    def run(self) -> Flow[Ending]:
        ((of, fit),) = self.inputs.items()
        assert fit.model is not None
        with blamed_on(f"analyses.{of}"):
            estimator = Estimator.of(fit.model)
        weights = {name: _weights(estimator, name, own) for name, own in self.keys.contrasts.items()}
        joined = {name: _joined(estimator, name, own, weights) for name, own in self.keys.tests.items()}
        contrasts = [self._contrast(fit.model, estimator, name, own) for name, own in weights.items()]
        tests = {name: self._test(fit.model, estimator, name, own) for name, own in joined.items()}
        estimates = [each.estimate for each in contrasts]
        estimates += [_as_ratio(each.estimate) for each in contrasts if each.is_log_ratio]
        notes = [_what_errors_rest_on(of, fit.model, estimator)]
        tables = [self._table_of_contrasts(contrasts, notes), _table_of_tests(tests, notes)]
        self._rows = fit.result.rows
        self._findings = Findings(
            estimates=[*estimates, *_rows_of_tests(tests, estimator)], tables=[each for each in tables if each.rows]
        )
        return (yield from at_once(Ending("complete", "no site was asked")))

    def outputs(self, ending: Ending) -> Outputs:
        return self._with_findings(ending, self._findings, self._rows)

    def _contrast(self, model: FittedModel, estimator: Estimator, name: str, weights: Vector) -> _Contrast:
        terms = [estimator.names[at] for at in np.flatnonzero(weights).tolist()]
        is_log_ratio = bool(self._ratio) and all(map(is_effect(model), terms))
        if not estimator.are_estimable(weights[None, :])[0]:
            self.progress.warn(f"the contrast {name!r} is not estimable: {_why_not_estimable(model)}")
            return _Contrast(Estimate("contrast", name, "", None), is_log_ratio)
        value, error = float(weights @ estimator.values), float(estimator.errors(weights[None, :])[0])
        margin, p_value = estimator.quantile() * error, estimator.p_value(value, error)
        found = Estimate("contrast", name, "", value, error, value - margin, value + margin, p_value)
        return _Contrast(found, is_log_ratio)

    def _test(self, model: FittedModel, estimator: Estimator, name: str, weights: Matrix) -> Test | None:
        if not estimator.are_estimable(weights).all():
            self.progress.warn(f"the test {name!r} is not estimable: {_why_not_estimable(model)}")
            return None
        if (test := estimator.joint_test(weights)) is None:
            self.progress.warn(f"the test {name!r} cannot be made: its covariance is singular, as with few clusters")
        return test

    def _table_of_contrasts(self, contrasts: list[_Contrast], notes: list[str]) -> Table:
        has_ratios, rows = any(each.is_log_ratio for each in contrasts), []
        for each in contrasts:
            own, ratio = each.estimate, _as_ratio(each.estimate)
            row = [own.term, _with_interval(own, style.three_digits) or _NOT_ESTIMABLE]
            row += ["" if own.std_error is None else style.three_digits(own.std_error)]
            row += [_with_interval(ratio, style.ratio) if each.is_log_ratio else ""] * has_ratios
            rows.append([*row, "" if own.p_value is None else style.p_value(own.p_value)])
        header = ["contrast", "estimate (95% CI)", "SE", *[f"{self._ratio} (95% CI)"] * has_ratios, "p"]
        sums = [f"{name} = {_written(own)}" for name, own in self.keys.contrasts.items()]
        return Table(name="contrasts", title="Contrasts", header=header, rows=rows, notes=[*sums, *notes])


def _weights(estimator: Estimator, name: str, by_term: Mapping[str, float]) -> Vector:
    weights = np.zeros(len(estimator.names))
    with blamed_on(f"contrasts.{name}"):
        for term, weight in by_term.items():
            weights[find_term(term, estimator.names, estimator.labels)] += weight
        if not weights.any():
            raise InputError("its terms are one and the same, and their weights cancel")
    return weights


def _joined(estimator: Estimator, name: str, entries: list[str], contrasts: Mapping[str, Vector]) -> Matrix:
    rows, units = list[Vector](), np.eye(len(estimator.names))
    with blamed_on(f"tests.{name}"):
        for entry in entries:
            if entry in contrasts:
                rows.append(contrasts[entry])
            else:
                rows += [units[at] for at in find_terms(entry, estimator.names, estimator.labels)]
    return np.unique(rows, axis=0)


def _why_not_estimable(model: FittedModel) -> str:
    return f"it depends on which collinear terms are dropped (here {listing(model.aliased)}), as where a cell is empty"


def _as_ratio(found: Estimate) -> Estimate:
    estimate, low, high = (
        None if each is None or each > _LARGEST_EXPONENT else math.exp(each)
        for each in (found.estimate, found.conf_low, found.conf_high)
    )
    return Estimate("ratio", found.term, "", estimate, None, low, high, found.p_value)


def _with_interval(found: Estimate, shown: Callable[[float], str]) -> str:
    if found.estimate is None or found.conf_low is None:
        return ""
    high = math.inf if found.conf_high is None else found.conf_high
    return f"{shown(found.estimate)} ({shown(found.conf_low)} to {shown(high)})"


def _written(weights: Mapping[str, float]) -> str:
    parts = (
        ("- " if weight < 0 else "+ ") + f"{abs(weight):.10g} " * (abs(weight) != 1) + term
        for term, weight in weights.items()
    )
    return " ".join(parts).removeprefix("+ ")


def _what_errors_rest_on(of: str, model: FittedModel, estimator: Estimator) -> str:
    fit = model.inference or Inference()
    errors = "model's own" if not fit.rests_on_robust_errors else "cluster-robust" if fit.clusters else "robust"
    scale = f"t or F on {estimator.freedom:,} degrees of freedom" if estimator.freedom else "z or chi-squared"
    return (
        f"Wald intervals and tests from the {errors} covariance of {of!r}, by {scale}, with no multiplicity correction."
    )


def _rows_of_tests(tests: Mapping[str, Test | None], estimator: Estimator) -> Iterator[Estimate]:
    statistic = "f" if estimator.freedom else "chisq"
    for name, test in tests.items():
        if test is None:
            yield Estimate(statistic, name, "", None)
        else:
            yield Estimate(statistic, name, "", test.statistic, p_value=test.p_value)
            yield Estimate("df", name, "", test.degrees_of_freedom)


def _table_of_tests(tests: Mapping[str, Test | None], notes: list[str]) -> Table:
    rows = [
        [name, style.three_digits(test.statistic), str(test.degrees_of_freedom), style.p_value(test.p_value)]
        if test
        else [name, _NOT_ESTIMABLE, "", ""]
        for name, test in tests.items()
    ]
    statistic = next((test.distribution for test in tests.values() if test), "statistic")
    return Table(name="tests", title="Joint tests", header=["test", statistic, "df", "p"], rows=rows, notes=notes)
