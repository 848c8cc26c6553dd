"""Which rows are data: not the header, a row of totals or a footer; and which cells belong to which column."""

import csv

import numpy as np
import pytest
from saved import CSV, PATIENTS, VALUES, doubts, read, with_column

from starfed import InputError
from starfed_agent.data.table import Wanted
from starfed_agent.readers import text

NUMBERS = PATIENTS.drop(columns="sex")
WITH_ID = NUMBERS.set_axis([f"p{row}" for row in range(40)]).to_csv(index_label="id")
FEATURES = Wanted(others=True, excluded=("id",))


@pytest.fixture(params=[2**16, 300], autouse=True)
def block_size(request, monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BLOCK", request.param)
    monkeypatch.setattr(text, "_BLOCK", request.param)


def write_table(frame, names=range(1, 41), separator=" ", quote=True):
    quoting = csv.QUOTE_NONNUMERIC if quote else csv.QUOTE_MINIMAL
    written = frame.set_axis(list(map(str, names))).to_csv(sep=separator, quoting=quoting, index_label=False)
    return written.replace('""', "")


@pytest.mark.parametrize(
    "content",
    [
        write_table(PATIENTS),
        write_table(PATIENTS, separator="\t", quote=False),
        write_table(PATIENTS, range(3, 123, 3), ",", quote=False),
        write_table(PATIENTS, [f"car {row}" for row in range(40)], ";"),
        write_table(PATIENTS.assign(note=""), separator="\t"),
        write_table(PATIENTS.assign(id=range(40))[["id", *PATIENTS]]),
    ],
    ids=range(6),
)
def test_row_names_of_r_shift_no_column(tmp_path, content):
    assert read(tmp_path, content, Wanted(tuple(PATIENTS))) == VALUES


def test_row_names_are_told_from_a_trailing_separator(tmp_path):
    header, rows = PATIENTS.set_axis(range(1, 41)).to_csv(index_label="id").split("\n", 1)
    assert read(tmp_path, f"{header}\n" + rows.replace("\n", ",\n"), FEATURES) == VALUES
    either = write_table(PATIENTS.assign(note=""), separator="\t", quote=False)
    assert read(tmp_path, either)["age"] == list(range(1, 41)) and doubts(tmp_path, either) == [("EXTRA_CELL", "")]


def summary(label, values, digits=6):
    return ",".join([label, *(f"{value:.{digits}f}" for value in values)]) + "\n"


LINES = WITH_ID.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (WITH_ID + summary("", NUMBERS.sum()), 42),
        (WITH_ID + summary("Razem", NUMBERS.sum(), 0), 42),
        (WITH_ID + summary("Total (n=40)", [1, 2, 3]) + "Source: registry,,,\n", 42),
        (WITH_ID + summary("", NUMBERS.mean(), 1), 42),
        (WITH_ID + summary("Median", NUMBERS.median()) + summary("SD", NUMBERS.std()), 42),
        (NUMBERS.to_csv(index=False) + summary("", NUMBERS.mean(), 2)[1:], 42),
        (LINES[0] + summary("everyone", NUMBERS.sum()) + "".join(LINES[1:]), 2),
        ("".join(LINES[:21]) + summary("ward A", NUMBERS[:20].sum()) + "".join(LINES[21:]), 22),
    ],
    ids=range(8),
)
def test_a_row_of_totals_or_means_is_refused(tmp_path, content, line):
    with pytest.raises(InputError, match=f"line {line}: .*totals or means"):
        read(tmp_path, content, FEATURES)


def test_patients_are_not_taken_for_totals_or_means(tmp_path):
    imputed = WITH_ID + summary("p40", [NUMBERS.age.mean(), NUMBERS.crp.mean(), 0])
    assert len(read(tmp_path, imputed, FEATURES)["age"]) == 41
    rated = CSV.replace("\n", ",good\n").replace("good", "rating", 1) + "61,2.5,male,1,average\n"
    first = "".join(",".join(line.split(",")[::-1]) + "\n" for line in rated.split())
    assert doubts(tmp_path, first) == [("SUMMARY_ROW", "")] and read(tmp_path, first)["age"][-1] == 61
    knees = "kind,age\n" + "Total,70\n" + "Partial,60\nPartial,63\n" * 3 + "Total,71\n"
    assert read(tmp_path, knees)["kind"][-1] == "Total"
    assert (
        read(tmp_path, CSV + f"{PATIENTS.age.sum()},{PATIENTS.crp.sum()},,{PATIENTS.died.sum()}\n")["sex"][-1] is None
    )


def test_rules_counts_and_repeated_headers_are_skipped(tmp_path):
    header, *rows = CSV.splitlines(keepends=True)
    content = "".join([header, "---,---,---,----\n", *rows[:30], header, *rows[30:], "\n(40 rows affected)\n"])
    assert read(tmp_path, content) == VALUES


@pytest.mark.parametrize(
    ("content", "says"),
    [(CSV.replace("\n", "\nyears,mg/L,,\n", 1), "line 2: .*units"), (CSV + "Exported today,,,\n", "line 42: .*footer")],
    ids=range(2),
)
def test_units_and_footers_are_named(tmp_path, content, says):
    with pytest.raises(InputError, match=says):
        read(tmp_path, content)


OUTCOMES = PATIENTS[["sex"]].assign(
    born=[f"19{50 + row}-01-02" for row in range(40)], outcome=np.resize(["died", "died", "recovered"], 40)
)


@pytest.mark.parametrize("columns", [["sex", "born", "outcome"], ["sex", "outcome"]])
@pytest.mark.parametrize(("header", "label"), [(True, "recovered"), (False, "recovered"), (False, "died")])
def test_a_row_that_holds_the_labels_name_is_no_header(tmp_path, columns, header, label):
    if (len(columns), header, label) == (2, False, "died"):  # columns can be named after their own values
        content = OUTCOMES[columns].to_csv(index=False, header=False)
        assert doubts(tmp_path, content, Wanted((label,), others=True)) == [("HEADER_LIKE_DATA", "")]
        return
    with pytest.raises(InputError, match=r"has no column|a row of data") as caught:
        read(tmp_path, OUTCOMES[columns].to_csv(index=False, header=header), Wanted((label,), others=True))
    assert "male" not in str(caught.value) and "-01-" not in str(caught.value)


def test_a_name_may_also_be_a_value(tmp_path):
    table, wanted = OUTCOMES[["sex", "outcome"]].rename(columns={"outcome": "died"}), Wanted(("died",), others=True)
    expected = table.to_dict("list")
    assert (
        read(tmp_path, "Export,ward B\n" + table.assign(age=70).to_csv(index=False), wanted)["sex"] == expected["sex"]
    )
    assert read(tmp_path, table.to_csv(index=False), wanted) == expected
    assert read(tmp_path, table.to_csv(index=False, header=False), wanted, columns=list(table)) == expected


@pytest.mark.parametrize(
    "note", ["seen\nHTN, DM, CKD, AF, gout", 'a\n"b",c,d,e,f,g\n\nh', "x\n" * 70_000], ids=range(3)
)
def test_a_note_may_have_several_lines(tmp_path, note):
    assert read(tmp_path, with_column(["ok"] * 25 + [note]), Wanted(tuple(PATIENTS))) == VALUES


@pytest.mark.parametrize("marked", [(25,), (25, 26), (25, 30), (39,)])
def test_stray_quotation_marks_swallow_no_rows(tmp_path, marked):
    content = (
        with_column(["@" if row in marked else "ok" for row in range(40)]).replace("@", '"') + "50,1.5,male,1,ok\n"
    )
    with pytest.raises(InputError, match=f"line {marked[0] + 2}: a quotation mark"):
        read(tmp_path, content, Wanted(tuple(PATIENTS)))
