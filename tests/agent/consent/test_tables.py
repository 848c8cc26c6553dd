"""Which tables, and which pairs of histograms, wait for a person."""

import pytest
from offline_site import Site

from study import persons

FRAME = persons(300).assign(sbp=lambda f: f.sbp.where(f.id % 9 > 0))


def table(columns=("income",), by="sex", **data):
    return {"kind": "table", "columns": list(columns), "by": by, "data": data}


def spline(term):
    return {"data": {"formula": f"hiv ~ {term}"}}


@pytest.mark.parametrize(
    ("other", "says"),
    [
        (spline("ns(income, df = 4) + age"), ""),
        (table(["income", "sbp", "age > 60"], "ward"), ""),
        (table(weights="days"), ""),
        (table(["age"], where="ward == 'a'"), ""),
        (table(where="ward == 'a'"), "a bin of their difference"),
        (table(["I(income + 1)"]), "a bin of their difference"),
        (table(by="sex == 'f' & id > 30"), "a bin of their difference"),
        (spline("ns(income, df = 4) + sbp"), "The cause is missing values"),
        (table(["ward"], where="id != 7"), "differ from those of the earlier job"),
        (table(["age"], where="!(id == 7 & income > 5e4) & id > 20"), "treats 'income' differently"),
        (table(["I(age + income * (id == 7))"]), "in fewer than 3 rows"),
    ],
)
def test_after_a_table_a_job_waits_only_if_the_two_could_show_a_few_rows(tmp_path, other, says):
    site = Site(tmp_path, frame=FRAME)
    assert site.run({"analyses": {"first": table()}}) == "accepted"
    case = site.case({"analyses": {"second": other}})
    assert case.state == ("waiting" if says else "accepted"), case.review.warnings
    assert says in " ".join(case.review.warnings)


def test_the_review_says_what_a_table_sends(tmp_path):
    review = Site(tmp_path, "ask", FRAME).case({"analyses": {"own": table()}}).review
    assert review.analyses[0].settings == {"columns": ["income"], "by": "sex"}
    assert sorted(review.analyses[0].columns) == ["income", "sex"]
    assert sum("histogram" in each or "ranges" in each for each in review.leaves) == 2
