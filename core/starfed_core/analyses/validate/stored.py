"""A stored model as a part of a job, and the job and the plan under which sites predict from it.

The design says which columns to read, since the first two releases did not store their jobs.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, listing, passing_over_faults
from starfed_core.design.harmonise import Site, positions_of
from starfed_core.job.arguments import check_expression
from starfed_core.job.data_table import Reading
from starfed_core.job.expression import Node, column, parse_expression
from starfed_core.job.fitted import fits_named
from starfed_core.job.spelling import as_number, level_key, name_key
from starfed_core.job.tables import FOR_SURVIVAL
from starfed_core.job.tokens import Tokens
from starfed_core.job.variables import Derivation, Variables
from starfed_core.models.registry import model_behind
from starfed_core.protocol.documents import Design, Document, Factor, Plan
from starfed_core.results.model import FittedModel

_CARRIED = {
    *("status", "kind", "loss", "link", "theta", "label", "classes", "positive", "has_proportions", "intercept"),
    *("coefficients", "design", "offset", "derived", "constants", "reading", "value_labels", "left_out", "survival"),
    *("privacy", "withheld", "without_sites"),
}
_OF_THE_MODEL = ("label", "features", "formula", "exclude", "categorical", "levels", "reference", "offset", "holdout")
"""Keys of the study's [data] that are for its other analyses."""


class _Written(Document):
    """Of the job that fitted the model, where that is stored."""

    formula: str | None = None
    trials: str | None = None
    weights: str | None = None
    dispersion: str | None = None


def as_carried(model: FittedModel, file: str) -> dict[str, Any]:
    """Only what predictions need, since every site is shown it."""
    tables = [each for each in (model.job or {}).values() if isinstance(each, dict)]
    written = {key: own[key] for own in tables for key in _Written.model_fields if key in own}
    return {"file": file} | model.model_dump(mode="json", include=_CARRIED, exclude_none=True) | written


@dataclass(frozen=True)
class StoredModel:
    model: FittedModel
    written: _Written

    @classmethod
    def of(cls, carried: str | Mapping[str, Any]) -> StoredModel:
        if isinstance(carried, str):
            raise InputError("model names a file, which no hub or site opens; submit the job with today's starfed")
        try:
            stored = cls(FittedModel.parse(text := json.dumps(carried)), _Written.parse(text))
            stored._check()
            list(map(Derivation.parse, (stored.model.derived or {}).values()))
            stored.model.weights()
        except BadMessage, ValueError, KeyError, TypeError, IndexError:
            raise InputError('model should be the path of a model.json, as in model = "out/model.json"') from None
        return stored

    def _check(self) -> None:
        model = self.model
        if model.kind != "regression" or model.loss is None:
            raise InputError("the model is the solution of a problem that has no rows, so there is nothing to predict")
        if model.withheld:
            raise InputError(f"the model lacks the coefficients that {listing(model.withheld)} kept")
        if any(factor.site for factor in self._factors):
            raise InputError("the model was split by columns, and two of its sites had a column of one name")
        if fits := fits_named(Derivation.parse(text).expression for text in (model.derived or {}).values()):
            raise InputError(f"the model's terms need fitted() of {listing(fits)}, which only its own study had")

    @property
    def _factors(self) -> list[Factor]:
        return [factor for term in self.model.design.terms for factor in term]

    @property
    def has_intercept(self) -> bool:
        return self.model.loss != FOR_SURVIVAL

    @cached_property
    def plan(self) -> Plan:
        """It rests on no site's rows, so a site can hold the server to it."""
        model = self.model
        terms = [[self._clipped(factor) for factor in term] for term in model.design.terms]
        return Plan(
            design=model.design.model_copy(update={"terms": terms}),
            intercept=self.has_intercept,
            classes=model.classes,
            has_proportions=bool(model.has_proportions),
        )

    @property
    def point(self) -> Vector:
        intercept, coefficients = self.model.weights()
        return np.concatenate([intercept[: int(self.has_intercept)], coefficients.ravel()])

    def job(self, data: Mapping[str, Any], outcome: str | None) -> dict[str, Any]:
        """`data` says where the rows are, and which of them count."""
        model, written = self.model, self.written
        kept = {
            key: value for key, value in data.items() if key not in _OF_THE_MODEL and key not in Reading.model_fields
        }
        reading = Reading.check({key: data[key] for key in data.keys() & Reading.model_fields.keys()}, "data")
        own = model.reading.overridden_by(reading).model_dump(exclude_none=True)
        if model.has_proportions and not outcome:
            own |= written.model_dump(include={"trials", "weights"}, exclude_none=True)
        if not model.design.indices:
            plain = (each for each in self._factors if each.levels is not None and not each.transform)
            own["categorical"] = sorted({each.column for each in plain} - set(model.derived or ()))
            own["formula"] = f"{outcome or self._outcome(kept)} ~ {' + '.join(dict.fromkeys(self._terms())) or 1}"
        own |= {"letter_case": "keep"} if model.design.keep_case else {}
        own |= {"positive": model.positive} if model.positive else {}
        where = [f"({each})" for each in (kept.get("where"), *self._without_cells()) if each]
        settings: dict[str, Any] = {
            "loss": (behind.loss.scored_as if (behind := model_behind(model)) else None) or model.loss,
            "link": model.link,
            "theta": model.theta,
        }
        settings |= {"dispersion": written.dispersion, "ties": model.survival and model.survival.ties}
        return {
            "data": own | kept | ({"where": " & ".join(where)} if model.left_out else {}),
            "model": {key: value for key, value in settings.items() if value is not None},
        }

    def _outcome(self, data: Mapping[str, Any]) -> str:
        model, written = self.model, self.written
        if formula := written.formula:
            tokens = Tokens(formula, "the model's formula")
            while (token := tokens.next()).word != "~" and token.kind != "end":
                pass
            return formula[: token.place].strip()
        if model.loss == FOR_SURVIVAL:
            raise InputError('this model does not store its times; give them, as in outcome = "Surv(days, died)"')
        if model.has_proportions and not (written.trials or written.weights or "weights" in data):
            raise InputError('this model does not store its trials; give them, as in outcome = "cbind(sick, well)"')
        return _as_written(model.label or "").text

    def _terms(self) -> Iterator[str]:
        model = self.model
        yield from (":".join(map(self._text, term)) for term in model.design.terms)
        yield from [f"offset({self._text(model.offset)})"] if model.offset else ()
        strata = model.survival.strata if model.survival else []
        yield from (f"strata({_as_written(name).text})" for name in strata)

    def _text(self, factor: Factor) -> str:
        """As a formula has it."""
        model, node = self.model, column(factor.column)
        if factor.column in (model.derived or ()):
            return Derivation.parse((model.derived or {})[factor.column]).expression.text
        if bounds := self._bounds(factor):
            low, high = (Node("constant", value=float(each)) for each in bounds)
            node = parse_expression(f"pmin(pmax({node.text}, {low.text}), {high.text})", "the model's bounds")
        if factor.power != 1:
            return f"I({node.text}^{factor.power!r})"
        return f"{factor.transform}({node.text})" if factor.transform else node.text

    def _bounds(self, factor: Factor) -> list[float] | None:
        """A private model predicts from rows that are clipped, as its own were."""
        bounds, keep_case = self.model.privacy.bounds if self.model.privacy else {}, self.model.design.keep_case
        by_key = {name_key(name, keep_case): each for name, each in bounds.items()}
        return by_key.get(name_key(factor.column, keep_case)) if factor.levels is None else None

    def _clipped(self, factor: Factor) -> Factor:
        if not self._bounds(factor):
            return factor
        return Factor(column=Variables().column(parse_expression(self._text(factor), "the model's bounds")))

    def _without_cells(self) -> Iterator[str]:
        """The levels that had one outcome have no finite prediction."""
        for cell in self.model.left_out or ():
            tests = (f"({self._text(Factor(column=name))}) == {_constant(level)}" for name, level in cell.items())
            yield f"!({' & '.join(tests)})"

    def check_site(self, site: Site) -> None:
        """Raises `InputError` if some of its rows could not be predicted, or compared with their predictions."""
        own, design, place = site.description, self.plan.design, f"site {site.name!r}"
        if own.kind != ("sparse" if design.indices else "table"):
            raise InputError(f"{place} does not hold data of the model's kind")
        factors = [factor for term in design.terms for factor in term] if own.rows or own.columns else []
        position = positions_of(own.columns, [each.variable for each in factors], design.keep_case)
        for factor in factors:
            name = factor.variable.name
            if (at := position.get(name_key(name, design.keep_case))) is None:
                raise InputError(f"{place} does not describe the column {name!r}")
            if (levels := own.columns[at].levels) and factor.levels is None:
                raise InputError(f"{place} holds text in {name!r}, where the model takes numbers")
            if unseen := _beyond(list(levels or ()), factor.levels or [], design):
                raise InputError(
                    f"{place} has {listing(unseen)} in {name!r}, which the model has not seen and cannot predict for; "
                    "leave those rows out with data.where, or map them to a known level with data.recode"
                )
        is_coded = self.model.classes and not self.model.has_proportions
        found = list(own.label.levels or ()) if own.label and is_coded else []
        if is_coded and (own.has_proportions or _beyond(found, self.model.classes, design)):
            raise InputError(
                f"{place} has {listing(found) or 'proportions'} in the outcome, and the model has "
                f"{listing(self.model.classes)}; make them agree with data.recode"
            )


def _beyond(found: Sequence[str], known: Sequence[str], design: Design) -> list[str]:
    keys = {level_key(each, design.keep_case) for each in known}
    return [each for each in found if level_key(each, design.keep_case) not in keys]


def _as_written(name: str) -> Node:
    """A derived column is named by its expression, as R would print it."""
    with passing_over_faults():
        check_expression(node := parse_expression(name, "a name"))
        if node.text == name and node.kind != "constant":
            return node
    return column(name)


def _constant(level: str) -> str:
    return level if level in ("TRUE", "FALSE") or as_number(level) is not None else Node("constant", value=level).text
