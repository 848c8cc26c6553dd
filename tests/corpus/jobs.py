"""A job is a seeded table, with one habit of spelling, a model and an option, saved in two or three forms."""

import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import polars as pl

from corpus import forms
from support import write_job

CORRECTED = {
    "2cc8497": {
        "missing word in another case": "It took `Unknown` for a level where the job's code was `unknown`.",
        "standardize with weights": "It scaled columns by their unweighted variance.",
    },
    "77721bc": {
        "labelled outcome": "It modelled the later label by alphabet, and not the higher code.",
        "labelled column against its code": "It found no row whose label equalled the code.",
        "single precision against a fraction": "It took 0.3 in single precision for more than 0.3.",
        "ids that differ by case": "It joined them into one stratum.",
        "cox with fractional weights": "It rested the tests on the model's own errors.",
        "midnight against a date": "It compared as text, so 2021-01-15 00:00:00 was after 2021-01-15.",
    },
}
"""Each release's wrong results, by the name of what brings them about."""


@dataclass
class Draft:
    rng: np.random.Generator
    frame: pd.DataFrame
    terms: list = field(default_factory=lambda: ["age", "dose", "arm"])
    outcome: str = "y"
    data: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    writers: list = field(default_factory=list)
    """For all sites, where the habit needs a certain form."""
    at_last_site: object = None

    def add(self, name, values, in_order=False):
        values = np.resize(np.array(values, dtype=object), len(self.frame))
        self.frame[name] = pd.Series(values if in_order else self.rng.permutation(values)).infer_objects()
        self.terms += [name] * (name not in self.terms)

    def set(self, table="data", **keys):
        (self.data if table == "data" else self.tables.setdefault(table, {})).update(keys)


def patients(rng, rows):
    age, dose = rng.integers(30, 90, rows), rng.lognormal(3, 0.5, rows).round(2)
    arm = rng.choice(["drug", "placebo", "low"], rows)
    risk = 0.03 * (age - 60) + 0.02 * (dose - 22) + 0.5 * (arm == "drug")
    outcomes = {
        "y": 1 * (rng.random(rows) < 1 / (1 + np.exp(-risk))),
        "score": (50 + 8 * risk + rng.normal(0, 4, rows)).round(1),
        "visits": rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.5 * risk))),
        "stage": rng.choice(["early", "late", "middle"], rows),
        "days": np.ceil(rng.exponential(300 * np.exp(-risk))).astype(int),
    }
    return pd.DataFrame({"age": age, "dose": dose, "arm": arm, "w": rng.integers(1, 4, rows)} | outcomes)


def column(name, values, form=None, **data):
    def habit(draft):
        draft.add(name, values)
        draft.set(**data)
        draft.writers = [forms.OF_FIRST_RELEASE[form]] if form else []

    return habit


def outcome_as(no, yes, last=None, **data):
    def habit(draft):
        draft.frame["y"] = draft.frame.y.map({0: no, 1: yes})
        draft.set(**data)
        draft.at_last_site = last and (
            lambda frame: frame.assign(y=frame.y.map(dict(zip((no, yes), last, strict=True))))
        )

    return habit


def _named_after_their_values(draft):
    draft.add("smoker", ["smoker", "never"])
    draft.frame["died"], draft.frame["treated"] = (
        draft.frame.y.map({0: "alive", 1: "died"}),
        np.where(draft.frame.arm == "drug", "treated", "no"),
    )
    draft.outcome, draft.terms = "died", ["smoker", "treated"]


def _a_rare_level_like_a_total(draft):
    draft.add("rating", ["good", "poor"])
    draft.terms, draft.frame.loc[len(draft.frame) - 1, "rating"] = ["rating", "age", "dose"], "average"
    draft.set("model", l2=0.05)


def _three_decimals_between_tabs(draft):
    """No other column shows what the dot is."""
    column("ph", [7.277, 7.412, 7.351, 7.398], "tsv")(draft)
    draft.terms.remove("dose")
    draft.frame = draft.frame.drop(columns=["dose", "score"])


def _numbered_rows(draft):
    draft.writers = [forms.SPECIAL["numbered"]]
    draft.set(exclude=["seq"])


def _notes_of_several_lines(draft):
    draft.add("note", ["none", "seen twice\nand sent home", 'said "fine"'])
    draft.writers = [forms.OF_FIRST_RELEASE["csv"]]


def _dates(form, count=400):
    return pd.date_range("2019-03-01", periods=count, freq="67h").strftime(form)


def labelled(name, labels, suffix="sav", **data):
    def habit(draft):
        if name != "y":
            draft.add(name, list(labels) + data.pop("further", []))
        draft.set(**data)
        draft.writers = [partial(forms.statistical(suffix), variable_value_labels={name: labels})]

    return habit


def _single_precision(draft, **data):
    draft.add("share", [0.1, 0.3, 0.6, 0.7])
    draft.set(**data)
    draft.writers = [partial(forms.parquet, share=pl.Float32)]


def _filtered_by_date(draft, where, is_typed=False):
    draft.add("seen", pd.date_range("2020-12-01", periods=60).strftime("%Y-%m-%d"))
    draft.terms.remove("seen")
    draft.frame["seen"] = pd.to_datetime(draft.frame.seen) if is_typed else draft.frame.seen
    draft.writers = [forms.workbook] if is_typed else []
    draft.set(where=where)


def in_strata(name, values):
    def habit(draft):
        draft.add(name, values, in_order=True)
        draft.outcome, draft.terms[-1] = "Surv(days, y)", f"strata({name})"

    return habit


GRADES = {1: "Low", 2: "Medium", 3: "High"}
FIRST_HABITS = {
    "plain": lambda draft: None,
    "gaps": column("bmi", [22.5, 31.0, 27.25, None, 24.0, 29.5, 26.0]),
    "usual words for missing": column("bmi", ["22.5", "31", "NA", "27.25", "?", "24", "NULL", "29.5", "26"], "csv"),
    "a code for missing": column("bmi", [22.5, 31.0, -99.0, 27.25, 24.0], missing=["-99", "NA"]),
    "NA as a level": column("region", ["NA", "Europe", "Asia"], "csv", missing=["-99"]),
    "a dot as a level": column("genotype", [".", "ref", "alt"], "tsv", missing=["n.d."]),
    "missing word in another case": column("smokes", ["yes", "no", "Unknown"], "csv", missing=["unknown"]),
    "three decimals between tabs": _three_decimals_between_tabs,
    "three decimals as text in a workbook": lambda draft: column("ph", ["7.277", "7.412", "7.351", "7.398"], "xlsx")(
        draft
    ),
    "thousands marks": column("cost", ["1,200.50", "980.25", "12,400.00", "3,050.75"], "csv"),
    "zero-padded levels": column("g", ["0.5", "0.50", "1.5", "2", "02"], "csv", categorical=["g"]),
    "zero-padded numbers": column("month", ["01", "1", "02", "11", "007", "7"], "csv"),
    "levels in several cases": column("sex", ["male", "Male", "female", "FEMALE", " female"]),
    "short codes kept apart": column("gene", ["Aa", "aa", "AA"], letter_case="keep"),
    "accents": column("town", ["Zürich", "Genève", "Basel"]),
    "numbers as levels": column("ward", [1, 2, 10], categorical=["ward"]),
    "waves like dates": column("wave", ["01JAN2020", "01JAN2021", "01JUL2021"]),
    "long dates as levels": column("wave", ["March 3, 2020", "June 9, 2020"]),
    "months as levels": lambda draft: (
        column("month", sorted(set(_dates("%b-%y")))[:14])(draft),
        draft.set("model", l2=0.05),
    ),
    "clock times as levels": column("shift", ["7:00 AM", "3:00 PM"]),
    "declared dates": column("wave", ["2020-01-01", "2021-01-01"], categorical=["wave"]),
    "numbers like packed dates": lambda draft: column("batch", [int(each) for each in _dates("%Y%m%d", 40)])(draft),
    "masked levels": column("payer", ["public", "private", "#####"]),
    "truth values": column("frail", [True, False]),
    "columns named after their values": _named_after_their_values,
    "a rare level like a total": _a_rare_level_like_a_total,
    "numbered rows and trailing separators": _numbered_rows,
    "notes of several lines": _notes_of_several_lines,
    "names with signs": column("crp (mg/L)", [1.5, 22.25, 8.0, 4.5, 0.75], "csv"),
    "checkbox names": column("risk___1", [0, 1]),
    "outcome in words": outcome_as("no", "yes"),
    "outcome as 1 and 2": outcome_as(1, 2),
    "outcome by a rule": outcome_as("alive", "dead", positive="dead"),
    "a rule whose word one site lacks": outcome_as("none", "mild", ("mild", "severe"), positive="!= none"),
    "a rule over other numbers": outcome_as(0, 1, (0, 3), positive="> 0"),
    "a rule that one site never meets": outcome_as(0, 2, (0, 1), positive=">= 2"),
    "a rule over words that sites do not share": outcome_as("moderate", "severe", ("none", "mild"), positive="severe"),
}
SECOND_HABITS = {
    "recoded words": column("sex", ["M", "male", "F", "female"], recode={"sex": {"M": "male", "F": "female"}}),
    "recoded numbers": column("bmi", [22.5, -1, 30.0, 27.0], recode={"bmi": {"-1": ""}, "dose": 0.1}),
    "codes as written": column("dx", ["0389", "389", "042"], "csv", codes={"dx": "text"}),
    "a graded scale": column("births", ["none", "1", "2", "3+"]),
    "declared levels": column("size", ["small", "large", "medium"], levels={"size": ["small", "medium", "large"]}),
    "labelled factor": labelled("grade", GRADES),
    "labelled factor in Stata": labelled("grade", GRADES, "dta", reference={"grade": "Medium"}),
    "labelled column against its label": labelled("grade", GRADES, where="grade != 'High'"),
    "labelled column as numbers": labelled("grade", GRADES, codes={"grade": "number"}),
    "labels that are numbers": labelled("mg", {1: "5", 2: "10", 3: "1"}, where="mg != 1"),
    "recoded labels": labelled("grade", GRADES, recode={"grade": {"Medium": "Low"}}),
    "labels for some values": lambda draft: labelled("pain", {0: "None", 10: "Worst"}, further=[3, 5, 8])(draft),
    "two codes with one label": labelled("grade", {1: "Known", 2: "Other", 3: "Other"}),
    "labelled outcome in order": labelled("y", {0: "Alive", 1: "Dead"}),
    "labelled outcome": labelled("y", {0: "Survived", 1: "Died"}),
    "labelled column against its code": labelled("grade", GRADES, where="grade != 3"),
    "single precision": _single_precision,
    "single precision against a fraction": partial(_single_precision, where="share <= 0.3 | share > 0.65"),
    "a filter by date": partial(_filtered_by_date, where="seen >= '2020-12-15'"),
    "one date left out": partial(_filtered_by_date, where="seen != '2020-12-24' & !(seen %in% c('2020-12-31'))"),
    "a filter by typed date": partial(_filtered_by_date, where="seen >= '2020-12-15'", is_typed=True),
    "midnight against a date": partial(_filtered_by_date, where="seen <= '2021-01-15'", is_typed=True),
    "a date in words": column("wave", ["01/02/2020", "03/04/2020", "05/06/2020"], where="wave != '01/02/2020'"),
    "strata in several cases": in_strata("unit", ["Surgery", "medicine", "SURGERY", "Medicine"]),
    "ids that differ by case": in_strata("pair", np.repeat(["ma0", "mA0", "ma1", "mA1", "mb0"], 8)),
}


def model(outcome="y", *terms, **keys):
    def choose(draft):
        if draft.outcome == "y" and (
            outcome != "y" and draft.frame.y.isin([0, 1]).all() and "positive" not in draft.data
        ):
            draft.outcome = outcome if outcome != "score" or "score" in draft.frame else "visits"
        elif outcome != "y" or (draft.outcome != "y" and keys.keys() - {"l1", "l2", "standardize"}):
            return
        draft.terms += [
            each for each in terms if "dose" in draft.terms or not ("dose" in each or draft.outcome == "died")
        ]
        draft.set("model", **keys)

    return choose


FIRST_MODELS = {
    "logistic": model(),
    "ridge": model(l2=0.05),
    "lasso": model(l1=0.01, standardize=True),
    "interaction": model("y", "age:arm"),
    "transforms": model("y", "log(dose)", "I(age^2)"),
    "squared": model("score", loss="squared"),
    "poisson": model("visits", loss="poisson"),
    "huber": model("score", loss="huber", huber_delta=5.0),
    "multinomial": model("stage", loss="multinomial"),
}
SECOND_MODELS = {
    "probit": model(link="probit"),
    "firth": model(firth=True),
    "gamma": model("days", loss="gamma"),
    "negative binomial": model("visits", loss="negative_binomial"),
    "cox": model("Surv(days, y)"),
    "cox with a condition": model("Surv(days, y == 1)", "strata(stage)"),
    "a condition as the label": model("I(visits > 2)"),
    "conditions as terms": model("y", "I(age >= 65)", "ifelse(arm == 'drug', dose, 0)"),
    "bases": model("score", "poly(dose, 2)", "cut(age, c(0, 50, 70, Inf))", loss="squared"),
    "sites": model("y", "site()"),
}
FIRST_OPTIONS = {
    "none": lambda draft: None,
    "weights": lambda draft: draft.set(weights="w"),
    "held-out rows": lambda draft: draft.set(holdout=0.2),
    "gradients only": lambda draft: (
        draft.set("method", curvature="none") if draft.tables.get("model", {}).get("l2") else None
    ),
    "newton": lambda draft: draft.set("method", name="newton"),
    "faults": lambda draft: draft.set("faults", response_probability=0.7, lost_reply_probability=0.1),
}
SECOND_OPTIONS = {
    "where": lambda draft: draft.set(where=draft.data.get("where") or "age > 35 & arm != 'low'"),
    "clusters": lambda draft: draft.set(cluster="age"),
    "secure sums": lambda draft: draft.set("privacy", secure_sums=True),
    "fractional weights": lambda draft: draft.set(weights="dose") if "dose" in draft.frame else None,
}
HABITS = FIRST_HABITS | SECOND_HABITS
SIZE = 5 * len(HABITS)


@dataclass(frozen=True)
class Case:
    job: object
    files: list
    traits: tuple
    """The names of its habit, model, option and forms, and of any wrong result that they bring about together."""


def write_case(number, folder):
    """Most cases of a habit that the first release knew keep to its models, options and forms."""
    rng, habit = np.random.default_rng([18, number]), list(HABITS)[number % len(HABITS)]
    is_first = habit in FIRST_HABITS and number // len(HABITS) % 5 < 3
    models, options = (
        FIRST_MODELS | ({} if is_first else SECOND_MODELS),
        FIRST_OPTIONS | ({} if is_first else SECOND_OPTIONS),
    )
    chosen = [
        habit,
        *(
            ["logistic", "none"]
            if number < len(HABITS)
            else (str(rng.choice(list(each))) for each in (models, options))
        ),
    ]
    draft = Draft(rng, patients(rng, 240))
    for step, name in zip((HABITS, models, options), chosen, strict=True):
        step[name](draft)
    names = [term for term in draft.terms if term in draft.frame]
    if len(names) == len(draft.terms) and draft.outcome in draft.frame and rng.random() < 0.6:
        draft.set(label=draft.outcome)
        needed = " ".join(draft.data.get(key, "") for key in ("weights", "cluster", "where"))
        spare = [
            name for name in draft.frame if name not in [*names, draft.outcome] and name in re.findall(r"\w+", needed)
        ]
        draft.frame = draft.frame[[*names, *spare, draft.outcome]]
        draft.set(**{"features": names} if spare else {})
    else:
        quoted = (f"`{term}`" if term in draft.frame and not term.isidentifier() else term for term in draft.terms)
        draft.set(formula=f"{draft.outcome} ~ {' + '.join(quoted)}")
    known = forms.OF_FIRST_RELEASE | (
        {} if is_first or not all(map(str.isidentifier, draft.frame)) else forms.OF_SECOND_RELEASE
    )
    parts, files = [draft.frame[:70], draft.frame[70:180], draft.frame[180:]], []
    parts[-1] = draft.at_last_site(parts[-1]) if draft.at_last_site else parts[-1]
    for site, part in zip(("north", "south", "west"), parts, strict=True):
        chosen.append(form := str(rng.choice(list(known))) if not draft.writers else "its own form")
        files.append((draft.writers[0] if draft.writers else known[form])(part, folder / site))
    job = {"data": {"files": [each.name for each in files]} | draft.data} | draft.tables
    chosen += ["standardize with weights"] * bool(draft.data.get("weights") and job.get("model", {}).get("standardize"))
    chosen += ["cox with fractional weights"] * (
        draft.data.get("weights") == "dose" and draft.outcome.startswith("Surv")
    )
    return Case(write_job(folder, job), files, tuple(chosen))
