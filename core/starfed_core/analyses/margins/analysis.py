"""The keys of `margins`, and its one visit after the fit."""

from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from starfed_core.analyses.base import Analysis, Manifest
from starfed_core.analyses.exact_input import exact_input
from starfed_core.analyses.margins.delta import Average, averages_from, estimate_of, question_about, ratio_of
from starfed_core.analyses.margins.scenarios import Layout, layout_for
from starfed_core.analyses.margins.showing import Shown
from starfed_core.analyses.named_terms import check_variable
from starfed_core.base.errors import InputError, Overflow, blamed_on, listing
from starfed_core.base.needs import Need
from starfed_core.job.analysis_tables import AnalysisKeys
from starfed_core.job.formula import parse_formula
from starfed_core.job.settings import Settings
from starfed_core.job.spelling import level_key, name_key
from starfed_core.job.tables import Job
from starfed_core.maths.loss import LabelKind
from starfed_core.models.means import WithMeans, outcomes_of
from starfed_core.protocol.documents import Plan, Varied
from starfed_core.protocol.operations.margins import (
    MOST_SCENARIOS,
    MOST_SUMS,
    PredictionSums,
    SumPredictions,
    SumVariable,
    VariableSums,
)
from starfed_core.results.combinations import Estimator
from starfed_core.results.findings import Estimate, Findings
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.outcome import Ending

_NOUNS = {LabelKind.NUMBER: "mean", LabelKind.TWO_CLASSES: "risk", LabelKind.MANY_CLASSES: "probability"}


class _OwnModel(Settings):
    errors: Literal["auto", "model", "robust"] = "auto"


class MarginsKeys(AnalysisKeys):
    variable: Annotated[str, Field(min_length=1)]
    at: Annotated[list[str], Field(max_length=MOST_SCENARIOS)] = []
    """The values to compare, the reference first."""
    wts: bool = True
    """Whether rows count by the fit's weights and trials."""
    model: _OwnModel = _OwnModel()

    @field_validator("at", mode="before")
    @classmethod
    def _spell_values(cls, values: Any) -> Any:
        if type(values) is not list:
            return values
        spelt = [str(each).lower() if type(each) in (int, float, bool) else each for each in values]
        if all(type(each) is str for each in spelt) and len({level_key(each, True) for each in spelt}) < len(spelt):
            raise ValueError("a value is listed twice")
        return spelt


class Margins(Analysis):
    tables = ()
    Keys = MarginsKeys
    keys: MarginsKeys
    _sums: VariableSums | None = None
    _findings: Findings | None = None
    _rows: int | None = None

    @classmethod
    def own_job(cls, keys: AnalysisKeys, tables: dict[str, Any], inputs: Mapping[str, Analysis]) -> dict[str, Any]:
        return exact_input(inputs).written

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        self._fit, loss = exact_input(inputs), self.match.model.loss
        if not isinstance(self.match.model, WithMeans):
            raise InputError(f"{loss.title} predicts no risk or mean, so it has no margins; `contrasts` suits it")
        if self.keys.model.errors == "model" and Need.MODEL_ERRORS not in loss.offers:
            raise InputError(f"{loss.title} has only robust errors")
        check_variable(self.job, self.keys.variable)
        self._asked = Varied(variable=_as_in_formula(self.job, self.keys.variable), is_weighted=self.keys.wts)
        self.sums.amend(varied=self._asked)

    @property
    def _may_be_a_number(self) -> bool:
        data, key = self.job.data, name_key(self._asked.variable)
        factors = [*data.categorical, *(parse_formula(data.formula).categorical if data.formula else ())]
        return not self.keys.at and key not in map(name_key, factors)

    def manifest(self, has_test_data: bool) -> Manifest:
        own = (*[SumVariable] * self._may_be_a_number, SumPredictions)
        return Manifest(self.sums.setup, (*self.sums.introducing, *own))

    def prepare(self) -> Flow[None]:
        self.sums.share()
        yield from self.sums.introduce()
        try:
            self._sums = (yield from self.sums.total(SumVariable())) if self._may_be_a_number else None
        except Overflow:  # of a secure sum from which some site keeps its part
            self._sums = VariableSums(np.zeros(3), has_words=0.0, has_negatives=0.0, has_other_numbers=1.0)

    def run(self) -> Flow[Ending]:
        ((of, fit),) = self.inputs.items()
        assert fit.model is not None
        model, outcomes = self._with_errors(fit.model), outcomes_of(self.match.model.loss, fit.model.classes)
        with blamed_on(f"analyses.{of}"):
            estimator = Estimator.of(model)
        layout = layout_for(self._asked, self.keys.at, model, self._sums)
        sums = yield from self._ask(model, layout, len(outcomes))
        if sums.rows != fit.result.rows:
            raise InputError(f"the sites no longer have the rows that {of!r} was fitted to; run the study anew")
        averages = averages_from(sums, model, estimator.names, layout.varied.count, len(outcomes))
        estimates = list(_estimates(layout, averages, outcomes, estimator))
        self._remark(model, layout, averages, estimates, sums)
        noun, self._rows = _NOUNS[self.match.model.loss.label_kind], fit.result.rows
        notes = self._notes(of, model, layout)
        self._findings = Shown(estimates, layout, outcomes, noun, _what_is_modelled(model), notes).findings()
        return Ending("complete", "every site has answered")

    def outputs(self, ending: Ending) -> Outputs:
        return self._with_findings(ending, self._findings, self._rows)

    def _with_errors(self, model: FittedModel) -> FittedModel:
        errors, inference, covariance = self.keys.model.errors, model.inference, model.covariance
        if errors == "auto" or not (inference and covariance) or inference.errors == errors:
            return model
        parts = {"inference": inference.model_copy(update={"errors": errors})}
        return model.model_copy(update={**parts, "covariance": covariance.model_copy(update={"root": None})})

    def _ask(self, model: FittedModel, layout: Layout, outcomes: int) -> Flow[PredictionSums]:
        question = question_about(model)
        if layout.varied.count * outcomes * (len(question.coefficients) + len(model.block_of)) > MOST_SUMS:
            raise InputError("the model has too many classes and terms for so many values; list fewer in `at`")
        # The set-up of a fit that a resumed study has kept is gone, and its model holds the labels in use.
        labels = self._fit.sums.setup.value_labels or model.value_labels or {}
        self.sums.amend(constants=model.constants or {}, left_out=model.left_out or [], value_labels=labels)
        self.sums.share(Plan(design=model.design, classes=model.classes), varied=layout.varied)
        try:
            return (yield from self.sums.total(question, "evaluation"))
        except Overflow:
            raise InputError(f"some prediction is not finite at those values of {layout.name!r}; set `at`") from None

    def _remark(
        self,
        model: FittedModel,
        layout: Layout,
        averages: list[list[Average] | None],
        estimates: list[Estimate],
        sums: PredictionSums,
    ) -> None:
        name, progress = layout.name, self.progress
        if undefined := [label for label, own in zip(layout.labels, averages, strict=False) if own is None]:
            progress.warn(
                f"some term has no value, or a level that the fit lacks, where {name} is {listing(undefined)}"
            )
        if layout.varied.has_slope and averages[-1] is None:
            progress.warn(f"some term has no slope in {name!r} at some row's value, as sqrt() has none at 0")
        if layout.jumps and layout.varied.has_slope:
            progress.warn(f"the slope leaves out any jumps of {listing(layout.jumps)}; `at` compares given values")
        if layout.has_curve and not layout.labels:
            progress.warn(f"there is no curve, since the sites do not tell the range of {name!r}; list values in `at`")
        if model.aliased and any(each.estimate is None for each in estimates):
            progress.warn(
                f"what depends on which collinear terms are dropped (here {listing(model.aliased)}) is not estimable, "
                "and is left blank; an empty cell of an interaction does that"
            )
        if sums.is_blurred:
            progress.note("so that no row shows, some site has added noise of less than one row's part to its sums")

    def _notes(self, of: str, model: FittedModel, layout: Layout) -> list[str]:
        assert model.inference is not None
        fit, roles = model.inference, self.job.data.roles
        errors = "model's own" if not fit.rests_on_robust_errors else "cluster-robust" if fit.clusters else "robust"
        weighted = ", by their weights and trials" * bool(self.keys.wts and (roles.weights or roles.trials))
        lost = " Those of the levels that had one outcome are left out." * bool(model.left_out)
        return [
            f"Averages over the {self._rows:,} rows of {of!r}{weighted}, with all but {layout.name} as it is.{lost}",
            f"Errors are by the delta method, from the {errors} covariance, and take the rows' covariates as fixed.",
        ]


def _estimates(
    layout: Layout, averages: list[list[Average] | None], outcomes: list[str], estimator: Estimator
) -> Iterator[Estimate]:
    terms = [f"{layout.name}[{label}]" for label in layout.labels]
    for at, group in enumerate(outcomes):
        own = [each[at] if each else None for each in averages]
        yield from (estimate_of("mean", term, group, each, estimator) for term, each in zip(terms, own, strict=False))
        for term, each in zip(terms[1:], own[1:], strict=False) if layout.is_compared else ():
            if each and (reference := own[0]):
                yield estimate_of("difference", term, group, each - reference, estimator)
                yield ratio_of(term, group, each, reference, estimator)
        if layout.varied.has_slope:
            yield estimate_of("slope", layout.name, group, own[-1], estimator)


def _as_in_formula(job: Job, variable: str) -> str:
    """An expression such as I(age>60) is known by R's spelling of it."""

    def key(name: str) -> str:
        return name_key(name).replace(" ", "").replace("`", "")

    columns = [each.column for each in parse_formula(job.data.formula).variables] if job.data.formula else []
    known = [*job.data.roles.sources(columns), *columns]
    return variable if variable in known else next((each for each in known if key(each) == key(variable)), variable)


def _what_is_modelled(model: FittedModel) -> str:
    label = model.label or "the label"
    if model.positive:
        return f"{label} {model.positive}" if model.positive[:1] in "<>=!" else f"{label} = {model.positive}"
    is_named = len(model.classes) == 2 and not model.has_proportions and not model.parameters
    return f"{label} = {model.classes[1]}" if is_named and not isinstance(model.intercept, dict) else label
