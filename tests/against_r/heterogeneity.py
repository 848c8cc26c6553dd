"""Each site's estimate against R's fit to that site's rows, and the summaries against metafor."""

import sys

import starfed
from against_r.contrasts import EVERY_FAMILY, Case, check_all, disagreements, run_r
from against_r.written import figures_in_r

_FORMS = [
    ("sex + arm + age", "sex + arm + I(age / 10 - 6)"),
    ("sex + year + I(year^2) + I(year^3) + stamp + bmi", "sex + t + I(t^2) + I(t^3) + moment + I(bmi / 3 - 9)"),
    ("sex + crp + I(2 * crp + 1) + I(age > 68)", "sex + I(crp / 5) + I(age > 68)"),
]
"""With the same model as R can fit it precisely."""


def fit_in_r(cases, folder):
    run_r(__file__, cases, lambda case: case.in_r(_FORMS[case.seed % len(_FORMS)][1]), folder)


def differences(case, folder):
    analyses = {"main": case.fit(_FORMS[case.seed % len(_FORMS)][0])}
    analyses["sites"] = {"kind": "heterogeneity", "of": "main", "term": case.term("sex[m]")}
    result = starfed.simulate(
        {"data": {"file": str(folder / f"{case.seed}.csv"), "split_by": "site"}, "analyses": analyses}
    )
    if not result.converged:
        return [each.details["reason"] for each in result.analyses.values()]
    rows = result.analyses["sites"].details["findings"]["estimates"]
    named = {row[0]: row[3:] for row in rows}
    tested = [row[3:] for row in rows if row[0] in ("site", "fixed", "random")]
    ours = {"estimates": [each[0] for each in tested], "errors": [each[1] for each in tested]}
    if named["q"][0] is not None:
        (tau2, error, low, high, _), i2 = named["tau2"], named["i2"][0]
        ours |= {"tau2": [tau2 + error, error, low + error, high + error], "i2": [i2 + 100]}
        ours["q"] = [named["q"][0] + 1, named["q"][4] + 1]
    return disagreements(ours, figures_in_r(case, folder), {"estimates": "errors"})


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    check_all([Case(family, seed) for seed, family in enumerate(EVERY_FAMILY, first)], fit_in_r, differences)
