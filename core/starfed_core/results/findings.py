"""What an analysis that is no fit has found: its estimates, and the tables and figures that show them.

They are numbers and plain text, and stand in result.json. Whoever holds that file draws them, so a hub sends no markup
but its report.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from starfed_core.protocol.documents import Document

FileStem = Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,39}$")]
"""Chosen by the code, and never from a user's text. It names the CSV or SVG."""


class Estimate(NamedTuple):
    """A row of estimates.csv. A figure that is not finite is None."""

    statistic: str
    term: str
    group: str
    estimate: float | None
    std_error: float | None = None
    """The one that the interval and the test rest on."""
    conf_low: float | None = None
    conf_high: float | None = None
    p_value: float | None = None


class Table(Document):
    """As a journal would print it."""

    name: FileStem
    title: str
    header: list[str]
    rows: list[list[str]]
    """A row that belongs under the one above begins with two spaces."""
    notes: list[str] = []


class Interval(Document):
    label: str
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    is_summary: bool = False
    remark: str = ""
    """Stands in place of an estimate that is missing."""


class Forest(Document):
    """Estimates on one common scale."""

    kind: Literal["forest"] = "forest"
    name: FileStem
    title: str
    axis: str
    is_ratio: bool = False
    """The figures are ratios, so the axis is logarithmic."""
    reference: float | None = None
    rows: list[Interval]
    notes: list[str] = []


class Series(Document):
    label: str
    x: list[float]
    y: list[float]
    low: list[float] | None = None
    high: list[float] | None = None
    """With `low`: a band about a line, or bars about points."""
    marks: Literal["line", "points"] = "line"


class Curves(Document):
    kind: Literal["curves"] = "curves"
    name: FileStem
    title: str
    x_axis: str
    y_axis: str
    series: list[Series]
    has_diagonal: bool = False
    """Both axes then have the same range."""
    notes: list[str] = []


type Figure = Annotated[Forest | Curves, Field(discriminator="kind")]


class Findings(Document):
    estimates: list[Estimate] = []
    tables: list[Table] = []
    figures: list[Figure] = []
