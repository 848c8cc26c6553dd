"""Tables, and splines and cuts at quantiles, from separate sites, against R on the pooled rows."""

import itertools
import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import starfed

COLUMNS = ["age", "crp", "stamp", "sbp", "score", "sex", "stage"]
_QUARTILES = ("q1", "median", "q3")
_ENDS = "Boundary.knots = quantile({0}, c(0.05, 0.95))"
FORMULAS = {
    "ns(age, df = 4)": f"ns(age, knots = quantile(age, 1:3 / 4), {_ENDS.format('age')})",
    "bs(stamp, df = 5) + sex": f"bs(stamp, knots = quantile(stamp, 1:2 / 3), {_ENDS.format('stamp')}) + sex",
    "ns(log(crp), 3) * sex": f"ns(log(crp), knots = quantile(log(crp), 1:2 / 3), {_ENDS.format('log(crp)')}) * sex",
    "ns(sbp, knots = 130) + poly(age, 2)": f"ns(sbp, knots = 130, {_ENDS.format('sbp')}) + poly(age, 2)",
    "cut(sbp, quantile(sbp), include.lowest = TRUE)": "",
    "cut(age, c(-Inf, median(age), Inf), right = FALSE)": "",
}


def cohort(seed, rows=700):
    """Raw scales, a skewed, a heaped and a discrete column, gaps, and uneven sites that differ."""
    rng = np.random.default_rng([23, seed])
    site, frail = rng.choice(4, rows, p=[0.5, 0.3, 0.15, 0.05]), rng.standard_normal(rows)
    frail += 0.3 * site
    sbp = 130 + 12 * frail + rng.normal(0, 12, rows)
    frame = pd.DataFrame(
        {
            "site": np.array(list("abcd"))[site],
            "age": np.round(60 + 7 * frail + rng.normal(0, 7, rows)),
            "crp": np.exp(1 + 0.5 * frail + rng.standard_normal(rows)),
            "stamp": 1.7e9 + 40 * rng.standard_normal(rows),
            "sbp": np.where(rng.random(rows) < 0.6, np.round(sbp, -1), np.round(sbp)),
            "score": np.clip(np.round(1.5 + frail), 0, 4),
            "sex": rng.choice(["f", "m"], rows),
            "stage": np.array(["i", "ii", "iii", "iv"])[np.digitize(frail + rng.standard_normal(rows), [-0.5, 0.5, 2])],
            "arm": np.array(["high", "low", "placebo"])[np.digitize(frail + rng.normal(0, 2, rows), [-0.5, 1])],
            "w": np.round(rng.lognormal(0, 0.6, rows), 4) * (rng.random(rows) > 0.02),
            "y": 3 * frail + rng.standard_normal(rows),
        }
    )
    return frame.assign(**{name: frame[name].where(rng.random(rows) > 0.06) for name in ("crp", "stage", "arm", "w")})


@dataclass(frozen=True)
class Case:
    seed: int
    is_secure: bool
    by: str = ""
    is_weighted: bool = False
    where: str = ""
    formula: str = ""

    def job(self, path):
        own = {"data": {"formula": f"y ~ {self.formula}"}, "model": {"loss": "squared"}}
        if not self.formula:
            data = {"where": self.where, "weights": "w" * self.is_weighted}
            own = {"kind": "table", "columns": COLUMNS, "by": self.by, "data": {k: v for k, v in data.items() if v}}
        data = {"file": str(path), "split_by": "site"}
        return {"data": data, "privacy": {"secure_sums": self.is_secure}, "analyses": {"own": own}}

    @property
    def in_r(self):
        if self.formula:
            return f"fit_of(y ~ {FORMULAS[self.formula] or self.formula}, d[{self._fitted_rows}, ])"
        columns, by = ", ".join(map(repr, COLUMNS)), f"setNames(with(d, {self.by}), rownames(d))"
        chosen = f"d <- subset(d, {self.where or 'TRUE'})"
        return f"{chosen}; table_of(d, c({columns}), {by}, {str(self.is_weighted).upper()})"

    @property
    def _fitted_rows(self):
        """R would take the quantiles from the rows that it then drops, too."""
        return "!is.na(d$crp)" if "crp" in self.formula else "TRUE"


def every_case():
    tables = itertools.product([False, True], ["arm", "y > 1"], [False, True], ["", "age >= 50 & crp < 20"])
    cases = [Case(seed, *each) for seed, each in enumerate(tables)]
    fits = enumerate(itertools.product([False, True], FORMULAS), len(cases))
    return cases + [Case(seed, is_secure, formula=formula) for seed, (is_secure, formula) in fits]


def run_in_r(cases, folder):
    for case in cases:
        cohort(case.seed).to_csv(folder / f"{case.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{case.seed}\t{case.in_r}\n" for case in cases))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)


def differences(case, folder):
    result = starfed.simulate(case.job(folder / f"{case.seed}.csv")).analyses["own"]
    in_r = pd.read_csv(folder / f"{case.seed}.r", keep_default_na=False, dtype={"group": str})
    if case.formula:
        # Under secure sums a knot is found on one grid, and is a little out.
        table, close = result.table(), 0.05 if case.is_secure and "cut" not in case.formula else 1e-4
        apart = np.abs(np.sort(table.estimate) - np.sort(in_r.value)) / table.SE.min()
        return [f"a coefficient is {apart.max():.2g} SE out"] if apart.max() > close else []
    ours = {tuple(each[:3]): each[3] for each in result.details["findings"]["estimates"]}
    found = []
    for statistic, term, group, value in in_r.itertuples(index=False):
        close = 1e-3 * ours["sd", term, group] if statistic in _QUARTILES else 1e-7 * abs(value) + 1e-9
        if statistic == "smd":  # two means near 1.7e9 are rounded to some 1e-8 standard deviations
            close = 1e-7
        if statistic == "mean":
            close = 1e-7 * ours["sd", term, group]
        if not abs(ours[statistic, term, group] - value) <= close:
            found.append(f"{statistic} of {term} in {group}: {ours[statistic, term, group]} against {value}")
    return found


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cases, agreeing = every_case(), 0
    with tempfile.TemporaryDirectory() as name:
        run_in_r(cases, Path(name))
        for each in cases:
            faults = differences(each, Path(name))
            print(*(f"{each}: {fault}\n" for fault in faults), sep="", end="")
            agreeing += not faults
    print(f"{agreeing} of {len(cases)} tables and fits at quantiles equal R's")
    sys.exit(agreeing < len(cases))
