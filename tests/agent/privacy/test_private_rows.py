"""One row of a file, whatever it holds, never makes a private job an error or changes how the others are read."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from starfed_agent.offline.local_job import LocalJob
from starfed_core.design.private_plan import private_plan
from starfed_core.protocol.documents import Setup

CELLS = st.sampled_from(
    ["0", "1", "1", "2", "01", "1.0", "3,5", "1.234", "1,234", "97", "abc", "inf", "", "Total", "#DIV/0!", "2020-01-02"]
)
ROW = st.lists(CELLS, min_size=3, max_size=3)
PROBES = [
    {},
    {"where": "ifelse(x == 97, 2, 1)"},
    {"where": "x"},
    {"where": "x > 0", "recode": {"x": {"97": "abc"}}},
    {"where": "x < '2021-01-01' or g > x"},
    {"recode": {"x": 2.0}, "missing": ["abc"]},
    {"formula": "y ~ g + log(g)", "levels": {"g": ["1", "abc"]}, "bounds": {"g": [1, 9], "y": [0, 2]}},
    {"levels": {"g": ["1", "2"], "y": ["1", "abc"]}},
    {"decimal": ",", "codes": {"g": "text"}},
]


def sums_of(folder, rows, **keys):
    (folder / "a.csv").write_text("".join(";".join(row) + "\n" for row in [["y", "x", "g"], *rows]))
    data = {"formula": "y ~ x + g", "bounds": {"x": [0, 100], "y": [0, 2]}, "levels": {"g": ["1", "2"]}} | keys
    tables = {"model": {"loss": "squared"}, "privacy": {"epsilon": 1.0}}
    local = LocalJob.load(tables | {"data": data | {"files": [str(folder / "a.csv")]}})
    plan = private_plan(local.job.data, local.job.model)
    setup = Setup(selection=local.job.data, model=local.job.model, privacy=local.job.privacy, plan=plan)
    return local.sources()["a"].prepare(setup, plan).moments(np.zeros(plan.size))


@pytest.mark.slow
@pytest.mark.parametrize("probe", PROBES, ids=lambda probe: "-".join(probe))
@settings(max_examples=15)
@given(st.lists(ROW, min_size=4, max_size=9), st.lists(CELLS, min_size=2, max_size=4))
def test_a_row_adds_what_it_would_add_to_any_other_file(tmp_path, probe, rows, extra):
    plain = [["1", "3", "1"]] * 3
    added, added_to_plain = (
        sums_of(tmp_path, [*plain, *own, extra], **probe).values - sums_of(tmp_path, [*plain, *own], **probe).values
        for own in (rows, [])
    )
    assert (added == added_to_plain).all()


def test_each_cell_is_read_by_its_own_decimal_mark(tmp_path):
    written = sums_of(tmp_path, [["1", "3,5", "1"], ["1", "abc", "1"], ["0", "4.25", "02"], ["1", "7"]])
    assert (written.values == sums_of(tmp_path, [["1", "3.5", "1"], ["0", "4.25", "2"]]).values).all()
    assert written.values[0] * written.unit == pytest.approx(2, rel=1e-6)
