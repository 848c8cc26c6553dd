"""What a site's part of a table, and its histograms, show of a few rows."""

import itertools

import numpy as np
import pytest
from strict_sites import RULES, table

from benchmarks.quantiles import CLOSE, COLUMNS, errors
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.counting.bins import Group, histogram_of, histograms_of
from starfed_agent.privacy.counting.ranges import cell_ranges
from starfed_agent.privacy.gate import Gate
from starfed_agent.sources.file import FileSource
from starfed_core.answering.responder import Responder
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.tabulating import Tabulate
from starfed_core.study.planning import analyses_of
from study import persons

PERSONS = persons(120)


def responder_for(folder, frame, analysis):
    frame.to_csv(folder / "east.csv", index=False)
    source = FileSource("east", folder / "east.csv", RULES)
    setup = analyses_of(LocalJob.load({"analyses": {"own": analysis}}).job)["own"].sums.setup
    responder = Responder("east", source, Gate(source))

    def ask(operation, **fields):
        request = operation.request()
        request.setup = setup.model_copy(update=fields).text()
        return responder.answer(request)

    return ask


def sent(folder, frame, analysis):
    return Tabulate().read(responder_for(folder, frame, analysis)(Tabulate()), 0).tabulation


@pytest.mark.parametrize("name", COLUMNS)
def test_quantiles_are_close_and_every_bin_holds_three_rows(name):
    found = np.array([errors(COLUMNS[name], 2000, 4, seed) for seed in range(3)])
    assert found[:, 0, 1:4].mean() < CLOSE / 4 and found.mean() < CLOSE / 2
    rng = np.random.default_rng(1)
    for rows in (3, 7, 40, 400):
        values = np.append(COLUMNS[name](rng, rng.standard_normal(rows)), [1e9, -77.7] * (rows > 10))
        own = histogram_of(values, 3)
        assert sum(own.masses) == len(values) and min(own.masses) >= 3
        for low, high in zip(own.lows[1:-1], own.highs[1:-1], strict=True):
            assert np.sum(values == high if low == high else (values > low) & (values <= high)) >= 3


def test_without_rules_a_histogram_holds_the_values():
    values = np.random.default_rng(0).normal(0, 1e-7, 300)
    assert histogram_of(values, 0).highs == sorted(values)


def test_neither_an_outlier_nor_a_stray_row_of_an_arm_can_be_placed():
    rng = np.random.default_rng(2)
    low, high = rng.uniform(0, 60, 200), rng.uniform(70, 127, 50)

    def histograms(one, other):
        return histograms_of(
            [Group(each, None, len(each), len(each)) for each in (np.append(one, other), one, other)], 3
        )

    assert histogram_of(np.append(low, 5e3), 3) == histogram_of(np.append(low, 8e7), 3)
    # The same values, of which another belongs to the second arm.
    first, second = (histograms(np.delete(low, at), np.append(high, low[at])) for at in (0, 1))
    assert first == second and abs(low[0] - low[1]) > 1


def test_no_small_cell_follows_from_the_ranges():
    """Every other table with the same ranges is tried."""
    by_ranges = {}
    for sizes in ((3, 8), (7, 14), (12, 20)):
        for cells in itertools.product(*(range(each + 1) for each in sizes)):
            counts = np.array([[0, 0], cells, np.subtract(sizes, cells)])
            ranges = cell_ranges(counts, 1.0 * counts, np.full(3, 2.0), 3)
            whole = np.column_stack([counts.sum(axis=1), counts])
            assert (ranges[0] <= whole).all() and (whole <= ranges[2]).all()
            by_ranges.setdefault(ranges.tobytes(), []).append(whole)
    for tables in map(np.array, by_ranges.values()):
        is_known = np.ptp(tables, axis=0) == 0
        assert not ((tables[0] > 0) & (tables[0] < 3) & is_known).any(), tables


def test_a_rare_level_a_rare_arm_and_a_far_value_leave_no_trace(tmp_path):
    def with_secrets(level, arm, income):
        frame = PERSONS.astype({"ward": object, "sex": object})
        frame.loc[5, "ward"], frame.loc[9, "sex"], frame.loc[20, "income"] = level, arm, income
        return sent(tmp_path, frame, table(["ward", "income"], "sex"))

    first = with_secrets("SECRET", "HIDDEN", 4e8)
    assert first == with_secrets("other", "else", 9e9) and first.arms == ["f", "m"]
    assert first.columns[1].moments[0].is_rough and first.columns[1].moments[0].mean < 1e5


def test_the_flow_answers_no_guess_and_a_small_site_gives_no_figure(tmp_path):
    def flow(guess):
        return sent(tmp_path, PERSONS, table(["age"], where=f"income > 0 & income < {guess} & income < 1e9")).flow

    top = PERSONS.income.max()
    assert [each[1:4] for each in flow(top)] == [each[1:4] for each in flow(top + 1)] == [[0] * 3, [1] * 3, [2] * 3]
    one, none = (sent(tmp_path, PERSONS, table(["age"], where=f"id == 7 & income > {each}")) for each in (0, 1e9))
    assert one == none and one.withheld_rows == 9 and not one.columns[0].moments


def test_a_table_answers_only_its_own_operations(tmp_path):
    assert "does not go with its set-up" in responder_for(tmp_path, PERSONS, table(["age"]))(Describe()).refusal


def test_breaks_that_move_by_one_row_are_refused(tmp_path):
    call, incomes = "cut(income, quantile(income, c(0, 0.5, 1)))", np.sort(PERSONS.income)
    ask = responder_for(tmp_path, PERSONS, {"data": {"formula": f"hiv ~ {call}"}})
    assert not any(ask(Describe(), constants={call: [incomes[at]]}).refusal for at in (60, 60, 70))
    assert "between two sets of breaks" in ask(Describe(), constants={call: [incomes[61]]}).refusal
