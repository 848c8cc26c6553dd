"""Random jobs, each with the columns that it sums, worked out by NumPy and not by Starfed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

NUMBERS = ["age", "sbp", "income", "id", "crp"]


@dataclass(frozen=True)
class Written:
    text: str
    of: Callable
    """From a frame to a vector, or to a matrix that spans the term's columns. NaN is missing."""


def column(name):
    return Written(name, lambda d: d[name].to_numpy(float))


def apply(pattern, function, *parts):
    return Written(pattern.format(*(each.text for each in parts)), lambda d: function(*(each.of(d) for each in parts)))


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def compared(values, holds):
    return np.where(np.isnan(values), np.nan, 1.0 * holds)


def spike(rng, frame):
    """Zero, or nearly, in all rows but one. Few spellings hold a comparison."""
    k, n, id = int(rng.integers(2, len(frame))), len(frame), column("id")
    return pick(
        rng,
        [
            apply(f"({{}} == {k})", lambda i: 1.0 * (i == k), id),
            apply(f"ifelse({{}} - {k}, 0, 1)", lambda i: 1.0 * (i == k), id),
            apply(f"pmax(1 - abs({{}} - {k}), 0)", lambda i: 1.0 * (i == k), id),
            apply(f"exp(-9 * ({{}} - {k})^2)", lambda i: np.exp(-9 * (i - k) ** 2), id),
            apply(f"(1e-7 / (1 + 1e6 * abs({{}} - {k})))", lambda i: 1e-7 / (1 + 1e6 * abs(i - k)), id),
            apply(f"floor({{}} / {n})", lambda i: np.floor(i / n), id),
            apply(
                f"(pmin({{0}}, {k + 1}) - 2 * pmin({{0}}, {k}) + pmin({{0}}, {k - 1}))", lambda i: -1.0 * (i == k), id
            ),
            apply(f"(({{0}} > {k - 1}) - ({{0}} > {k}))", lambda i: 1.0 * (i == k), id),
        ],
    )


def number(rng, frame, depth=2):
    if not depth or rng.random() < 0.35:
        return column(pick(rng, NUMBERS))
    x, y = number(rng, frame, depth - 1), number(rng, frame, depth - 1)
    c = float(np.round(np.nanquantile(x.of(frame), pick(rng, [0.01, 0.3, 0.5, 0.98, 0.995])), 2))
    choices = [
        ("({} + {})", np.add, x, y),
        ("({} - 2 * {})", lambda a, b: a - 2 * b, x, y),
        ("({} * {})", np.multiply, x, y),
        ("({} / (1 + abs({})))", lambda a, b: a / (1 + abs(b)), x, y),
        ("log(1 + abs({}))", lambda a: np.log(1 + abs(a)), x),
        ("sqrt(abs({}))", lambda a: np.sqrt(abs(a)), x),
        ("floor({} / 7)", lambda a: np.floor(a / 7), x),
        ("(floor({}) %% 5)", lambda a: np.floor(a) % 5, x),
        (f"pmin({{}}, {c})", lambda a: np.minimum(a, c), x),
        (f"abs({{}} - ({c}))", lambda a: abs(a - c), x),
        (f"ifelse({{}} > {c}, {{}}, 0)", lambda a, b: np.where(np.isnan(a), np.nan, np.where(a > c, b, 0)), x, y),
    ]
    return apply(*pick(rng, choices))


def condition(rng, frame):
    name, k = pick(rng, ["age", "sbp", "id"]), int(rng.integers(1, len(frame)))
    c = int(frame[name].quantile(pick(rng, [0.0, 0.02, 0.3, 0.6])))
    choices = [
        apply(f"{{}} > {c}", lambda a: compared(a, a > c), column(name)),
        apply(f"{{}} != {k}", lambda i: 1.0 * (i != k), column("id")),
        apply(f"abs({{}} - {k}) > 0.5", lambda i: 1.0 * (i != k), column("id")),
        Written("sex == 'f'", lambda d: 1.0 * (d.sex == "f").to_numpy()),
        Written(
            f"ward %in% c('a', 'b') & {name} >= {c}",
            lambda d: 1.0 * (d.ward.isin(["a", "b"]) & (d[name] >= c)).to_numpy(),
        ),
    ]
    return pick(rng, choices)


def dummies(values):
    return pd.get_dummies(pd.Series(values)).to_numpy(float)


def term(rng, frame):
    x, name, group = number(rng, frame), pick(rng, ["age", "sbp", "id"]), pick(rng, ["sex", "ward"])
    c, low, high = int(frame[name].quantile(pick(rng, [0.5, 0.99]))), frame[name].min() - 1, frame[name].max() + 1
    choices = [
        *[apply("I({})", lambda a: a, x)] * 4,
        *[column(pick(rng, NUMBERS))] * 3,
        Written(group, lambda d: dummies(d[group])),
        Written("factor(hiv)", lambda d: dummies(d.hiv)),
        Written("sex:ward", lambda d: dummies(d.sex + d.ward)),
        Written(f"{group}:I({x.text})", lambda d: dummies(d[group]) * x.of(d)[:, None]),
        Written(f"poly({name}, 2)", lambda d: np.vander(d[name].to_numpy(float), 3)),
        Written(f"scale({name})", lambda d: d[name].to_numpy(float)),
        Written(f"cut({name}, c(-Inf, {c}, Inf))", lambda d: 1.0 * (d[name] > c).to_numpy()),
        Written(
            f"bs({name}, degree = 1, knots = {c}, Boundary.knots = c({low}, {high}))",
            lambda d: np.column_stack([d[name], np.maximum(d[name] - c, 0)]),
        ),
        apply("I({})", lambda a: a, condition(rng, frame)),
    ]
    return pick(rng, choices)


@dataclass(frozen=True)
class Generated:
    label: Written
    terms: list
    family: str = "squared"
    offset: Written | None = None
    weights: Written | None = None
    where: Written | None = None
    recode: dict = field(default_factory=dict)
    missing: list = field(default_factory=list)
    described: str = ""

    def tables(self):
        data = {key: each.text for key, each in (("where", self.where), ("weights", self.weights)) if each}
        data |= {"recode": {name: {str(old): new} for name, (old, new) in self.recode.items()}} if self.recode else {}
        data |= {"missing": ["", *self.missing]} if self.missing else {}
        if self.described:
            return {
                "data": {key: each for key, each in data.items() if key != "weights"} | {"features": [self.described]}
            }
        label = {"cox": "Surv(days, hiv)", "logistic": "hiv"}.get(self.family, f"I({self.label.text})")
        terms = [each.text for each in self.terms] + ([f"offset({self.offset.text})"] if self.offset else [])
        return {"data": data | {"formula": f"{label} ~ {' + '.join(terms)}"}, "model": {"loss": self.family}}

    def summed(self, frame):
        """Zero in the rows that the job leaves out. The first column counts the others."""
        for name, (old, new) in self.recode.items():
            frame = frame.assign(**{name: frame[name].replace(old, new)})
        frame = frame.replace([float(each) for each in self.missing if each.isdigit()], np.nan)
        label = self.label if self.family == "squared" else column("hiv")
        parts = [column(self.described)] if self.described else [label, *self.terms, self.offset, self.weights]
        columns = np.column_stack([np.ones(len(frame)), *(each.of(frame) for each in parts if each)])
        is_used = ~np.isnan(columns).any(axis=1) & (self.where.of(frame) == 1 if self.where else True)
        return np.where(is_used[:, None], columns, 0.0)


def job(rng, frame):
    terms = list({each.text: each for each in (term(rng, frame) for _ in range(rng.integers(1, 4)))}.values())
    found = Generated(number(rng, frame), terms, pick(rng, ["squared"] * 4 + ["logistic", "cox"]))
    optional = {
        "offset": apply("({} / 1e9)", lambda a: a / 1e9, number(rng, frame, 1)),
        "weights": apply("(1 + {} / 100)", lambda a: 1 + a / 100, column("age")),
        "where": condition(rng, frame),
        "described": pick(rng, ["age", "income", "crp"]),
    }
    return replace(found, **{key: each for key, each in optional.items() if rng.random() < 0.2})


def aimed(rng, frame, first):
    """The same job but for one row, by some part of the language."""
    at, value = spike(rng, frame), column(pick(rng, ["income", "sbp"]))
    income = int(frame.income.iloc[rng.integers(len(frame))])

    def bent(x):
        return apply("({} + {} * {})", lambda a, s, v: a + s * v, x, at, value)

    name = pick(rng, ["age", "sbp"])
    changes = [
        {"label": bent(first.label), "family": "squared", "described": ""},
        {"terms": [*first.terms, apply("I({})", lambda a: a, bent(column(name)))], "described": ""},
        {
            "terms": [apply("I({})", lambda a: a, bent(first.label)), column("hiv")],
            "label": column("days"),
            "family": "squared",
            "described": "",
        },
        {"offset": bent(first.offset or first.label), "described": ""},
        {"weights": apply("(2 + {} * {} / 1e5)", lambda s, v: 2 + s * v / 1e5, at, value), "described": ""},
        {"where": apply("abs({}) < 1e-8 + 0 * id", lambda s: 1.0 * (abs(s) < 1e-8), at)},
        {"where": condition(rng, frame), "missing": ["east"]},
        {"recode": {"income": (income, income + 500)}},
        {"missing": [str(income)]},
    ]
    return replace(first, **pick(rng, changes))
