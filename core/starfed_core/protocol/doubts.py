"""The doubts that a site can have about its own file, and what the analyst is told of each."""

from enum import Enum

from starfed_core.protocol.documents import Doubt

NO_HEADER = (
    "this looks like a row of data, not a header; if it is the header, set data.header_line, "
    "and otherwise give the names in data.columns"
)


class DoubtKind(Enum):
    """Secure sums count them in this order, so a new kind goes last."""

    DECIMAL_MARK = 'numbers such as 1.234 are read as fractions; if the dot marks thousands, set data.decimal = ","'
    MISSING_WORD = (
        "{value} usually means missing, but data.missing leaves it out, so it is a level; add it there or, "
        'if it is a real level, set the column to "text" in data.codes'
    )
    ERROR_VALUE = "{value} looks like a spreadsheet's error value, and is a level; if it is one, add it to data.missing"
    JOINED_CODES = (
        "two codes that differ only by leading or trailing zeros are read as one; in data.codes, set the column to "
        '"text" if they are different, or to "number" if they are the same'
    )
    SUMMARY_ROW = "a row looks like one of totals or means, and is fitted like the others; if it is one, remove it"
    HEADER_LIKE_DATA = NO_HEADER.replace("this", "the line with the names", 1)
    EXTRA_CELL = (
        "each row has one cell more than the header, and is read as ending in an empty one; "
        "if it begins with a row name instead, write the file again with row.names = FALSE"
    )
    DATES_AS_LEVELS = (
        "it looks like dates, and each is fitted as a level; for days, write as.numeric() around it in a formula, "
        "and to keep the levels list it in data.categorical"
    )
    PACKED_DATES = (
        "it looks like dates written as year, month and day, and is fitted as a plain number; for days, set "
        'data.date_format = "%Y%m%d", and for a number set the column to "number" in data.codes'
    )
    DATES_AS_DAYS = (
        "it holds dates, which are fitted as days since 1970-01-01; if it is no feature, name it in data.exclude"
    )
    DATE_AGAINST_NUMBER = (
        "its dates are compared with a number, as days since 1970-01-01; quote a date, as '2020-01-31'"
    )
    UNLIKELY_DATE = (
        "it has a date that is in the future or that often stands for missing, such as 1900-01-01; "
        "declare it in data.missing, or mend it"
    )
    SWAPPED_DATES = (
        "only its dates up to the 12th of a month are in ISO form, as when a spreadsheet has exchanged their days and "
        "months; export the column again as text"
    )
    TIME_CODE = (
        "this time has a value such as -99 or 9999, which is fitted as a time; "
        "if it stands for missing, declare it in data.missing or data.recode"
    )
    NEGATIVE_TIME = "some times are negative, and are fitted as they are; data.where can leave those rows out"
    SHARED_LABEL = (
        'two codes have the label {value}, and are one level; to keep them apart, set the column to "number" in '
        "data.codes and list it in data.categorical"
    )
    PARTLY_LABELLED = (
        "only some of its values have labels, so all are numbers; if the labelled ones stand for missing, "
        'declare them in data.missing, and if not set the column to "number" in data.codes'
    )
    STRAY_SPELLING = (
        "{value} is spelt almost like a word that the job looks for, and does not count as it; "
        "if it should, join the two with data.recode"
    )
    STRAY_LEVEL = (
        "{value} is spelt almost like a far more common level, and is a level of its own; "
        "if it is the same, join the two with data.recode"
    )
    IDS_BY_CASE = (
        'some ids differ only in letter case, and are kept apart; set data.letter_case to "keep", '
        'or to "ignore" if they are the same'
    )
    WORDS_BY_CASE = (
        'some of its groups differ only in letter case, and are joined; set data.letter_case to "ignore", '
        'or to "keep" if they are different'
    )
    DROPPED_ONE_OUTCOME = (
        "the rows that are dropped for lacking it all have one outcome, so leaving them out may bias the model"
    )
    ONE_SIDED = "a condition on it is true for all of the rows there, or for none; check how the column is written"

    def of(self, column: str = "", value: str = "", value_rows: int = 0, rows: int = 0) -> Doubt:
        return Doubt(kind=self.name, column=column, value=value, value_rows=value_rows, rows=rows)


def cause_of(doubt: Doubt) -> str:
    known = DoubtKind.__members__.get(doubt.kind)
    cause = known.value if known else f"a doubt that a later Starfed would explain ({doubt.kind[:40]})"
    return cause.replace("{value}", repr(doubt.value) if doubt.value else "a value that is not shown")


def in_words(doubt: Doubt, place: str) -> str:
    """`place` names the sites or the file."""
    return place + f", column {doubt.column!r}" * bool(doubt.column) + f": {cause_of(doubt)}"
