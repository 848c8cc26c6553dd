"""Whatever the reader, a row adds to a private fit's sums what it would add to any other file."""

import datetime
import importlib.util
import itertools
import random
import zlib

import neighbours
import numpy as np
import pytest
from neighbours import NAMES, STATISTICAL, STRAY, TEXT, TYPED, count, delimited, regression, releases, workbook

from starfed_agent.privacy import clipped
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import text
from starfed_core.maths.families.logistic import Logistic
from starfed_core.maths.families.squared import Squared

needs_stats = pytest.mark.skipif(not importlib.util.find_spec("pyreadstat"), reason="the stats extra is not installed")

BASE = {"formula": "Y ~ X + G", "bounds": {"X": [0, 100], "Y": [0, 2]}, "levels": {"G": ["1", "2"]}}
JOBS = [
    {},
    {"where": "SEEN >= '2020-01-01' & NOTE != 'Zürich'"},
    {"where": "NOTE == 'Zürich' | G > 1", "date_format": "%d/%m/%Y"},
    {"levels": {"G": ["low", "2", "9"]}, "codes": {"X": "text"}},
    {"levels": {}, "bounds": {"X": [0, 100], "Y": [0, 2], "G": [0, 9]}, "recode": {"G": 2.0}},
    {"formula": "Y ~ G + log(G)", "bounds": {"Y": [0, 2], "G": [1, 9]}, "missing": ["8", "unknown"]},
    {"recode": {"G": {"9": "2", "low": "2"}, "X": {"97": "abc"}}, "where": "G != X"},
    {"codes": {"G": "text"}, "decimal": ","},
]
NUMBERS = [0, 1, 2, 3, 8, 9, 97, 1.001, 2.5, None, -1e30]
WORDS = ["3,5", "1.234", "abc", "Total", "#DIV/0!", "=1+1", "02/06/2021", "31/01/2021", "x^", 'a"b', "a\nb", STRAY]
DAYS = [17_000, 18_500, 19_000, 19_000.5, None, 1e12]


def usual_row(rng, is_typed):
    day = rng.choice(DAYS[:3])
    seen = day if is_typed else str(datetime.date(1970, 1, 1) + datetime.timedelta(day))
    return [rng.choice([0, 1, 2]), rng.choice([1.001, 7, 40]), rng.choice([1, 2]), seen, rng.choice(["Zürich", "Bern"])]


def odd_row(rng, is_typed):
    cells = [NUMBERS] * 3 + [DAYS, WORDS] if is_typed else [NUMBERS + WORDS] * 5
    row = [
        rng.choice(odd) if rng.random() < 0.4 else cell
        for cell, odd in zip(usual_row(rng, is_typed), cells, strict=True)
    ]
    return row if is_typed else rng.choice([row, row, row, row[:-1], [*row, 1]])


@pytest.fixture
def paths(tmp_path):
    return (tmp_path / f"f{at}" for at in itertools.count())


def check_neighbours(paths, kind, trials):
    write = (TEXT | TYPED | STATISTICAL | {"xlsx": workbook})[kind]
    rng, is_typed, used = random.Random(zlib.crc32(f"{kind}{trials}".encode())), kind in TYPED | STATISTICAL, 0
    for trial in range(trials):
        job, policy = BASE | JOBS[(trial + len(kind)) % len(JOBS)], rng.choice([None, None, Policy.of_site()])
        plain = [usual_row(rng, is_typed) for _ in range(9)]
        rows, added = plain[3:] + [odd_row(rng, is_typed) for _ in range(trial % 2)], odd_row(rng, is_typed)
        at = rng.randrange(len(rows) + 1)
        files = [rows, [*rows[:at], added, *rows[at:]], plain[:5], [*plain[:5], added]]
        sums = [releases(regression(write(each, next(paths)), job, policy)) for each in files]
        for before, after, other_before, other_after in zip(*sums, strict=True):
            change = after.values - before.values
            assert change.tolist() == (other_after.values - other_before.values).tolist(), (job, rows, added, at)
            assert np.linalg.norm(change.astype(float)) <= before.sensitivity
        used += sums[0][0].values.any()
    assert used >= trials // 2


KINDS = [*TEXT, "xlsx", *TYPED, *(pytest.param(kind, marks=needs_stats) for kind in STATISTICAL)]


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("kind", KINDS)
def test_a_row_adds_the_same_to_any_file(paths, kind):
    check_neighbours(paths, kind, 2 if kind in TEXT else 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trials", [4, pytest.param(2 * len(JOBS), marks=pytest.mark.sweep)])
def test_many_rows_add_the_same_to_any_file(paths, kind, trials, monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BLOCK", 120)
    monkeypatch.setattr(text, "_BLOCK", 50)
    check_neighbours(paths, kind, trials)


def assert_dropped(paths, write, rows, added, job):
    """The added row is one that the job cannot use."""
    before, after = (regression(write(each, next(paths)), BASE | job) for each in (rows, [*rows[:2], added, *rows[2:]]))
    assert count(before) == len(rows)
    assert [each.values.tolist() for each in releases(before)] == [each.values.tolist() for each in releases(after)]


TYPED_ROWS = [[at % 3, 1.001 + at, 1 + at % 2, 19_000 + at, "Zürich"] for at in range(12)]
ROWS = [[*row[:3], "2022-01-08", row[4]] for row in TYPED_ROWS]


@needs_stats
@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize("levels", [["low", "high", "3"], ["low", "2", "97"]], ids=str)
def test_a_code_without_a_label(paths, kind, levels):
    rows = [*TYPED_ROWS, [1, 5, 3, 19_000, "a"]]
    assert_dropped(paths, STATISTICAL[kind], rows, [1, 5, 9, 19_000, "a"], {"levels": {"G": levels}})


@needs_stats
@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_bounded_column_is_read_by_its_codes(paths, kind):
    job = BASE | {"levels": {}, "bounds": BASE["bounds"] | {"G": [0, 9]}}
    for rows in (TYPED_ROWS, [*TYPED_ROWS, [1, 97, 9, 19_000, "a"]]):
        labelled, bare = (
            releases(regression(write(rows, next(paths)), job)) for write in (STATISTICAL[kind], delimited)
        )
        assert labelled[1].values.tolist() == bare[1].values.tolist() and bare[1].values.all()


@pytest.mark.parametrize("kind", [*TYPED, *(pytest.param(kind, marks=needs_stats) for kind in ("dta", "sav", "xport"))])
@pytest.mark.parametrize("added", [[1, 5, 1, 1e12, "Zürich"], [1, 5, 1, 19_000, STRAY]], ids=["date", "byte"])
def test_a_typed_cell_that_cannot_be_read(paths, kind, added):
    job = {"where": "SEEN >= '2020-01-01' & NOTE == 'Zürich'"}
    assert_dropped(paths, (TYPED | STATISTICAL)[kind], TYPED_ROWS, added, job)


@needs_stats
def test_labels_that_are_all_numbers_count_as_those(paths, monkeypatch):
    monkeypatch.setattr(neighbours, "LABELS", {1: "5", 2: "8"})
    job = BASE | {"levels": {}, "bounds": BASE["bounds"] | {"G": [0, 9]}}
    labelled = regression(STATISTICAL["sav"](TYPED_ROWS, next(paths)), job)
    bare = regression(delimited([[*row[:2], 2 + 3 * row[2], *row[3:]] for row in ROWS], next(paths)), job)
    assert releases(labelled)[1].values.tolist() == releases(bare)[1].values.tolist()


@pytest.mark.parametrize("kind", TYPED)
def test_a_fraction_among_whole_codes(paths, kind):
    assert_dropped(paths, TYPED[kind], TYPED_ROWS, [1, 5, 2.5, 19_000, "a"], {"codes": {"G": "text"}})


@pytest.mark.parametrize("added", [[None, "3,5", "4,5", "5,5"], [1, "=1+1", 1]], ids=["commas", "formula"])
def test_a_workbooks_cell(paths, added):
    assert_dropped(paths, workbook, [[*row[:1], 1.001, *row[2:]] for row in ROWS], added, {})


def test_a_workbook_without_rows(paths):
    assert count(regression(workbook([], next(paths)), BASE)) == 0


@pytest.mark.parametrize("note", [STRAY, "\0"], ids=["not UTF-8", "NUL"])
@pytest.mark.parametrize("keys", [{}, {"encoding": "utf-8"}], ids=["guessed", "stated"])
def test_a_stray_byte(paths, note, keys):
    assert_dropped(paths, delimited, ROWS, [1, 5, 1, "", note], {"where": "NOTE == 'Zürich'"} | keys)


def test_a_western_file_is_still_read(paths):
    path = delimited(ROWS, next(paths), pack=lambda content: content.decode().encode("cp1252"))
    assert count(regression(path, BASE | {"where": "NOTE == 'Zürich'"})) == 12


def test_a_repeated_row_name(paths):
    assert_dropped(paths, delimited, [[at, *row] for at, row in enumerate(ROWS, 1)], [1, "", *ROWS[0][1:]], {})


def test_a_row_in_another_spelling_under_ifelse(paths):
    rows = [[1, 5, 1, "", "1"]] * 6
    job = {"where": "ifelse(X > 0, NOTE, NOTE) == 1", "codes": {"NOTE": "text"}}
    assert_dropped(paths, delimited, rows, [None, 5, 1, "", "true"], job)
    assert_dropped(paths, delimited, rows, [None, 5, 1, "", "1.0"], job)


@pytest.mark.parametrize(
    ("line", "other"),
    [('1,5,1,,a"b', '1,7,2,"a\nb",c'), ("x^,5,1,,a", "1,7,2,,a"), ("\ufeff1 000,5,1,,a", "1,7,2,,a")],
    ids=["an inch mark among notes", "like zlib", "like a byte order mark"],
)
def test_a_line_at_any_place_among_the_blocks(paths, monkeypatch, line, other):
    monkeypatch.setattr(text, "_FIRST_BLOCK", 60)
    monkeypatch.setattr(text, "_BLOCK", 3)
    sums = set()
    for at in range(3, 9):
        (path := next(paths)).write_text(
            "\n".join([",".join(NAMES), *[other] * at, line, *[other] * (8 - at)]), "utf-8"
        )
        sums.add(tuple((rows := regression(path, BASE)).moments(np.zeros(3)).values))
    assert len(sums) == 1 and count(rows) >= 8


@pytest.mark.parametrize("family", [Squared, Logistic])
@pytest.mark.parametrize("order", ["C", "F"])
def test_rounding_does_not_depend_on_a_rows_place(monkeypatch, family, order):
    """With duplicate columns and a huge point, a predictor is nothing but rounding."""
    monkeypatch.setattr(clipped, "_CHUNK_NUMBERS", 13 * 11)
    rng = np.random.default_rng(0)
    matrix, labels = np.hstack([np.ones((24, 1)), np.tile(rng.uniform(-1, 1, (24, 6)), 2)]), rng.integers(2, size=24)
    x = np.concatenate([[0.1], half := 1e18 * rng.normal(size=6), -half])

    def sums(rows):
        own = clipped.ClippedRegression(np.array(matrix[rows], order=order), 1.0 * labels[rows], family(), 2.0)
        return np.concatenate([each.values for each in releases(own, x)])

    alone = [sums([at]) for at in range(24)]
    for end in range(2, 25):
        assert (sums(list(range(end))) == np.sum(alone[:end], axis=0)).all()
