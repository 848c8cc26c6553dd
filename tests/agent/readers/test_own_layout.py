"""At a guarded site, the file and the site's own keys say which line is the header. A job has no say."""

import encodings.aliases
import string
from dataclasses import replace

import openpyxl
import pytest
from saved import CSV, PATIENTS, VALUES, read, table_of

from starfed import InputError
from starfed_agent.data.own_layout import LayoutRefused, OwnLayout
from starfed_agent.data.table import Wanted

NAMES = list(PATIENTS)
BARE = PATIENTS.to_csv(index=False, header=False)
GERMAN = PATIENTS.to_csv(index=False, sep=";", decimal=",")
PEOPLE = "id,name,seen,sbp\n" + "".join(
    f"{at},{'Secret Mary Person' if at == 1 else f'Ann{at} B{at} Lee{at}'},2020-01-{at:02} 10:{at:02},{100 + at}.5\n"
    for at in range(1, 29)
)


def guarded(*names, own=None):
    return Wanted(optional=names, others=True, purpose="show", own_layout=OwnLayout(has_site_file=True, **own or {}))


def outcome(*arguments, **settings):
    """What could reach the analyst."""
    try:
        table = table_of(*arguments, **settings)
    except InputError as error:
        return str(error)
    return [column.name for column in table.columns.values()], table.lines.tolist()


@pytest.mark.parametrize("title", ["", "Ward B\n"])
def test_no_separator_makes_a_row_the_header(tmp_path, title):
    own = outcome(tmp_path, title + PEOPLE, guarded())
    assert own[0] == ["id", "name", "seen", "sbp"]
    for separator in set(string.punctuation + " \t01eS") - set(',"'):
        found = outcome(tmp_path / "site.csv", None, guarded(), separator=separator)
        assert found.endswith("the site can set separator in its own file") and "Secret" not in found


@pytest.mark.parametrize(
    ("content", "right", "settings"),
    [
        (PEOPLE, "Mary", {}),
        ("id,codes\n" + "".join(f"{at},a{at};b{at};c{at}\n" for at in range(20)), "b0", {}),
        ("age,crp,sex,died\nunknown,refused,Secret,1\n" + BARE, "Secret", {}),
        ("age,crp,sex,,\n" + BARE.replace("\n", ",x\n"), VALUES["sex"][0], {}),
        (BARE, VALUES["sex"][0], {}),
        (BARE, VALUES["sex"][0], {"columns": NAMES}),
        ("".join(f"Name{at},{60 + at},{at % 2}\n" for at in range(20)), "Name0", {}),
        ("".join(f"Name{at},{60 + at},{at % 2}\n" for at in range(20)), "Name0", {"columns": ["a", "b", "c"]}),
    ],
    ids=range(8),
)
def test_a_right_guess_at_a_row_fares_as_a_wrong_one(tmp_path, content, right, settings):
    def answers(guess):
        required = replace(guarded(), required=(guess,), others=False)
        found = [outcome(tmp_path, content, wanted, **settings) for wanted in (guarded(guess), required)]
        return found[0], str(found[1]).replace(repr(guess), "")

    assert answers(right) == answers("wrong")


def test_a_jobs_columns_are_no_guess_at_the_first_row(tmp_path):
    first = BARE.split("\n")[0].split(",")
    assert outcome(tmp_path, BARE, guarded(), columns=first)[1] == list(range(1, 41))
    assert outcome(tmp_path, BARE, guarded(), columns=first[2:3]) == outcome(tmp_path, BARE, guarded(), columns=["x"])


@pytest.mark.slow
def test_no_encoding_moves_a_line(tmp_path):
    content = CSV.replace("female", "f\\n\\u000a+AAo-%", 1).replace("1\n", "1~\n", 1)
    own, refused = outcome(tmp_path, content, guarded()), set()
    for name in {*encodings.aliases.aliases.values(), "unicode_escape", "raw_unicode_escape", "idna", "punycode"}:
        if (found := outcome(tmp_path / "site.csv", None, guarded(), encoding=name)) != own:
            assert "unknown encoding" in found or found.endswith("the site can set encoding in its own file"), name
            refused.add(name)
    assert {"utf_16", "utf_32_be", "cp037", "unicode_escape", "raw_unicode_escape", "utf_7", "hz"} <= refused
    assert not refused & {"latin_1", "cp1250", "cp1251", "mac_roman", "shift_jis", "gbk", "big5", "euc_kr", "utf_8"}


def test_another_separator_may_not_begin_rows_at_other_lines(tmp_path):
    content = "a,b;c,d\n" + "1,2;3,4\n" * 30
    assert outcome(tmp_path, content, guarded(), separator=";")[0] == ["a,b", "c,d"]
    assert "set separator" in outcome(tmp_path, content + '1,"x;y\nx;z",4\n', guarded(), separator=";")


READ_RIGHTLY = {
    "semicolons": (GERMAN, {"separator": ";"}),
    "decimal commas": (GERMAN, {}),
    **{f"by {mark!r}": (CSV.replace(",", mark), {"separator": mark}) for mark in "~:#/þ\x1f\t "},
    **{f"a title, by {mark!r}": ("Ward B\n" + CSV.replace(",", mark), {"separator": mark}) for mark in "~:# "},
    "tildes and decimal commas": (GERMAN.replace(";", "~"), {"separator": "~"}),
    "spaces and decimal commas": (GERMAN.replace(";", " "), {}),
    "a title": ("Export of 3 May\n\n" + CSV, {}),
    "a title with commas": ("Export, ward B, May\n" + CSV, {}),
    "a long title": ("Export, of, ward B, in May, by Ann, Lee\n" + CSV, {}),
    "a title with a comma over decimal commas": ("Export, ward B\n" + GERMAN, {}),
    "a title over spaces": ("The export of ward B in May\n" + CSV.replace(",", " "), {}),
    "groups of columns": ("before,before,after,after\n" + CSV, {}),
    "a header that ends in a separator": ("Ward B\n" + CSV.replace("died", "died,"), {}),
    "a hint": ("sep=;\n" + GERMAN, {}),
    "row names": (PATIENTS.set_axis(range(1, 41)).to_csv(index_label=False), {}),
    "no header": (BARE, {"columns": NAMES}),
    "no header, under a title": ("Ward B\n" + BARE, {"columns": NAMES}),
    "no header, with decimal commas": (GERMAN.split("\n", 1)[1], {"columns": NAMES}),
    "no header, by colons": (BARE.replace(",", ":"), {"columns": NAMES, "separator": ":"}),
    "a header after all": (CSV, {"columns": NAMES}),
    "latin-1": (("Zürich\n" + CSV).encode("latin-1"), {"encoding": "latin-1"}),
    "another script": (("\u041a\u0438\u0457\u0432\n" + CSV).encode("cp1251"), {"encoding": "cp1251"}),
    "utf-16": (CSV.encode("utf-16"), {"encoding": "utf-16"}),
    "utf-16 with few zeros": (
        ("病院" * 200 + "\n" + "院" * 900 + "\n" + CSV).encode("utf-16-le"),
        {"encoding": "utf-16-le"},
    ),
}


@pytest.mark.one_in(4, rest="slow")
@pytest.mark.parametrize("form", READ_RIGHTLY)
def test_a_jobs_keys_work_where_they_give_the_true_header(tmp_path, form):
    content, settings = READ_RIGHTLY[form]
    assert read(tmp_path, content, guarded("age", "died"), **settings) == VALUES
    trusted = table_of(tmp_path, content, Wanted(tuple(NAMES)), **settings)
    assert outcome(tmp_path, content, guarded(), **settings)[1] == trusted.lines.tolist()


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("age;crp\n" + "63;1,5\n41;2,5\n" * 9, ["age", "crp"]),
        ("mass, kg;height, m\n" + "63,5;1,5\n41,5;2,5\n" * 9, ["mass, kg", "height, m"]),
        ("crp\n" + "1,5\n2,5\n" * 9, ["crp"]),
        ("seen\n" + "2020-01-02\n2021-03-04\n" * 9, ["seen"]),
        ("name\n" + "".join(f"Ann{at} Lee{at}\n" for at in range(9)), ["name"]),
        ("Export,ward B\nsex,died,age\n" + "f,died,70\nm,lives,60\n" * 9, ["sex", "died", "age"]),
        ("0,1,2\n" + "5,3,1\n7,2,0\n" * 9, ["0", "1", "2"]),
        ("Ward B\nid,2019,2020,2021,2022,2023\n" + "1,2,3,4,5,6\n" * 9, ["id", "2019", "2020", "2021", "2022", "2023"]),
    ],
    ids=range(8),
)
def test_the_header_of_an_awkward_file(tmp_path, content, names):
    assert outcome(tmp_path, content, guarded(*names))[0] == names


@pytest.mark.parametrize(
    ("content", "own"),
    [
        (CSV.encode("cp037"), {"encoding": "cp037"}),
        (CSV.replace(",", "x").replace("sex", "sez"), {"separator": "x"}),
        (BARE, {"columns": tuple(NAMES)}),
        (CSV, {"columns": tuple(NAMES)}),
        ("a,b,c,d\n" + CSV, {"header_line": 2}),
        ("a,b,c,d\n" + CSV, {"offered": ("age", "died")}),
    ],
    ids=range(6),
)
def test_the_sites_keys_go_first(tmp_path, content, own):
    asked = {"encoding": "utf-7", "separator": "-", "columns": list("abcd"), "header_line": 5}
    found = read(tmp_path, content, guarded(own=own), **{key: asked[key] for key in own if key in asked})
    assert list(found.values()) == list(VALUES.values()) and "age" in found


def test_each_sheet_has_its_own_header_or_none(tmp_path):
    book, rows = openpyxl.Workbook(), PATIENTS.to_numpy().tolist()
    sheets = {"Bare": rows, "Secret": [["Ward B"], NAMES, *rows], "Wordy": [NAMES, ["old", "high", "Ann", 1], *rows]}
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for line in lines:
            sheet.append(line)
    book.save(path := tmp_path / "b.xlsx")
    assert read(path, None, guarded(), sheet="Secret") == read(path, None, guarded(), sheet="Bare", columns=NAMES)
    assert read(path, None, guarded(own={"sheet": "Secret"}), sheet="Wordy") == VALUES
    assert outcome(path, None, guarded("Ann"), sheet="Wordy") == outcome(path, None, guarded("Bob"), sheet="Wordy")
    assert outcome(path, None, guarded("age")) == "b.xlsx: several sheets could each be the data; set data.sheet"
    with pytest.raises(LayoutRefused, match="set header_line"):
        read(path, None, guarded(rows[0][2]), sheet="Bare")


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("Trial export,North,Ward 3,Final\n" + CSV, {}),
        (",".join(f"The {name} as asked" for name in NAMES) + "\n" + CSV, {}),
        *((CSV.encode(page), {"encoding": page}) for page in ("cp037", "cp500")),
    ],
    ids=["a title as wide as the header", "labels above the names", "cp037", "cp500"],
)
def test_what_a_release_read_by_the_jobs_names_or_encoding_is_still_read(tmp_path, content, settings):
    assert read(tmp_path, content, guarded("age", "died"), **settings) == VALUES


@pytest.mark.parametrize(
    ("first", "guess"),
    [
        ("Secret,f,unknown,lost", ("Secret", "lost")),
        ("Secret,x,61,lost", ("Secret", "lost")),
        ("Secret,x,unknown,lost", ("Secret",)),
    ],
    ids=["with a level", "with a number", "by one word"],
)
def test_a_first_row_with_words_for_numbers_is_no_second_header(tmp_path, first, guess):
    content = f"name,sex,age,sbp\n{first}\n" + "".join(
        f"P{at},{'fm'[at % 2]},{40 + at},{100 + at}\n" for at in range(30)
    )
    assert "Secret" not in str(outcome(tmp_path, content, guarded(*guess)))
