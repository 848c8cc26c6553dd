"""The documents of set-up: what a site says about its data, and the plan that all sites then follow."""

import itertools
import math
from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from starfed_core.base import limits
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.data_table import MOST_FOLDS, Selection
from starfed_core.job.functions import TRANSFORMS
from starfed_core.job.tables import Job, ModelSettings, Privacy
from starfed_core.job.variables import AS_FACTOR, Variable

Width = Annotated[int, Field(ge=0, le=limits.COEFFICIENTS)]
RowCount = Annotated[int, Field(ge=0, lt=2**53)]
Purpose = Literal["fit", "describe", "table"]


class Document(BaseModel):
    """Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    def text(self) -> str:
        return self.model_dump_json(exclude_defaults=True)

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            first = error.errors()[0]
            raise BadMessage(f"a malformed {cls.__name__.lower()}: {first['loc']} {first['msg']}") from None
        except InputError as error:
            raise BadMessage(str(error)) from None


class Column(Document):
    name: str
    levels: Annotated[dict[str, RowCount], Field(max_length=limits.LEVELS)] | None = None
    """Rows by level, or None for numbers. The counts of a label are all 1: only its classes are disclosed."""


class Doubt(Document):
    """Something that a site sees in its own file, and that may make the model wrong."""

    kind: str
    """A name from `DoubtKind`; a later release may know more."""
    column: str = ""
    value: str = ""
    value_rows: RowCount = 0
    """How many rows hold the value. This count and the next are for the site's gate, and never leave."""
    rows: RowCount = 0
    """How many rows the doubt itself would tell of, if it is about rows and not about how a file is written."""


class ColumnValues(Document):
    """Of a column that a condition looks at, or that has value labels."""

    name: str
    kind: Literal["numbers", "words", "dates"] = "numbers"
    values: dict[str, RowCount] | None = None
    """If there are only a few; of a labelled column, its codes. Their counts leave as 1."""
    has_rare: bool = False
    """Some further value is held by too few rows to be named."""
    labels: dict[str, str] = {}
    """By code."""
    label_rows: dict[str, RowCount] = {}
    """By code, for the gate."""


class Condition(Document):
    """Within a site, any of the job's conditions with its counts. Only those with an empty side leave, as 0 and 1."""

    expression: str
    holding: RowCount = 0
    failing: RowCount = 0
    is_telling: bool = False
    """Where its side ends would show a row's value, so a site with rules says nothing of it."""


class Description(Document):
    """Travels with the vectors `mean`, `squares` and `nonzero`, one entry for each column."""

    kind: Literal["table", "sparse", "function", "nonconvex", "stream", "block"]
    """A nonconvex function is a kind of its own, so that an older server refuses it and certifies nothing."""
    fingerprint: str = ""
    rows: RowCount = 0
    dropped: RowCount = 0
    hides_dropped: bool = False
    """So few rows were dropped, or held-out rows, that the site's rules keep their number, which is given as 0."""
    unselected: RowCount = 0
    """Left out by `where`."""
    has_words: list[RowCount] = []
    """For each of the job's `Roles.words`: whether rows hold it. Within a site, and until its gate, how many do."""
    rows_key: RowCount = 0
    """A keyed hash of which rows are in use, which adds up over sites."""
    has_proportions: bool = False
    clusters: RowCount = 0
    empty_columns: list[str] = []
    excluded: list[str] = []
    """Which of the job's `exclude` this site has."""
    held_out: RowCount = 0
    weight: float = 0.0
    squared_weights: Annotated[float, Field(ge=0)] = 0.0
    """Their sum, only where the weights are from `fitted()`."""
    columns: list[Column] = []
    width: Width = 0
    label: Column | None = None
    label_mean: float = 0.0
    label_squares: float = 0.0
    exposure: float = 0.0
    """The sum of weight times exp(offset)."""
    label_values: Column | None = None
    """Under `positive`: the label's own values, with no levels if there are many."""
    row_counters: list[str] = []
    suspect_codes: dict[str, Literal["low", "high"]] = {}
    """Columns with a value such as -99 or 999 far from all their others."""
    gappy_columns: list[str] = []
    """Those that cause many of the dropped rows."""
    held_out_dropped: RowCount = 0
    held_out_gappy_columns: list[str] = []
    guessed_encoding: bool = False
    allows_matrices: bool = True
    doubts: list[Doubt] = []
    values: list[ColumnValues] = []
    conditions: list[Condition] = []
    has_fractional_weights: bool = False
    folds: Annotated[list[str], Field(max_length=MOST_FOLDS)] = []
    """Where a column names them: those that this site has rows of."""
    lacks_lipschitz: bool = False
    """Of a function whose author gave no such constant."""


class Factor(Document):
    column: str
    transform: str = ""
    power: float = 1.0
    levels: Annotated[list[str], Field(max_length=limits.LEVELS)] | None = None
    first: Literal[0, 1] = 1
    """1 leaves out the first level, the reference."""
    site: str | None = None
    """Split by columns: the site that holds it, if another site has a column of the same name."""

    basis: str | None = None
    """The call, such as a spline, of which it is one column."""

    @field_validator("transform")
    @classmethod
    def _known(cls, transform: str) -> str:
        if transform not in ("", AS_FACTOR, *TRANSFORMS):
            raise ValueError(f"unknown transform {transform!r}")
        return transform

    @model_validator(mode="after")
    def _has_levels(self) -> Self:
        if self.transform == AS_FACTOR and self.levels is None:
            raise ValueError("a factor without levels")
        return self

    @property
    def variable(self) -> Variable:
        return Variable(self.column, self.transform, self.power)

    @property
    def width(self) -> int:
        return 1 if self.levels is None else max(len(self.levels) - self.first, 0)

    @property
    def pooled(self) -> Factor:
        """As it would be in one table of all sites' columns."""
        return self.model_copy(update={"column": f"{self.site}.{self.column}", "site": None}) if self.site else self

    def names(self) -> list[str]:
        if self.levels is None:
            return [self.pooled.variable.name]
        return [f"{self.pooled.variable.name}[{level}]" for level in self.levels[self.first :]]


class Design(Document):
    """The columns of the design matrix: products of factors, or a range of LIBSVM indices."""

    terms: list[list[Factor]] = []
    indices: tuple[Width, Width] | None = None
    keep_case: bool = False

    @property
    def width(self) -> int:
        if self.indices:
            return self.indices[1] - self.indices[0]
        return sum(self.term_widths)

    @property
    def term_widths(self) -> list[int]:
        return [math.prod(factor.width for factor in term) for term in self.terms]

    def labels(self) -> list[str]:
        """For each column, the formula's term that it belongs to."""
        if self.indices:
            return self.names()
        by_term = (":".join(each.basis or each.pooled.variable.name for each in term) for term in self.terms)
        return [label for label, width in zip(by_term, self.term_widths, strict=True) for _ in range(width)]

    def names(self) -> list[str]:
        if self.indices:
            return list(map(str, range(*self.indices)))
        by_term = (itertools.product(*(factor.names() for factor in term)) for term in self.terms)
        return [":".join(parts) for names in by_term for parts in names]


class Basis(Document):
    """A change of a plan's columns, which are numbered with the intercept's first."""

    dropped: list[Width] = []
    replaced: dict[Width, dict[Width, float]] = {}
    """A column gives way to this weighted sum of columns."""


class Plan(Document):
    """The fit's coordinates are the intercept, then `(column - center) / scale`; for several classes, a row each."""

    design: Design = Design()
    intercept: bool = False
    center: list[float] | None = None
    scale: list[Annotated[float, Field(gt=0)]] | None = None
    basis: Basis | None = None
    """Applied after those, where an unpenalised design is collinear or nearly so."""
    classes: list[str] = []
    outputs: Annotated[int, Field(ge=1, le=limits.LEVELS)] = 1
    """Coefficient vectors: one, one for each class, or one for each class but the first."""
    blocks: dict[str, Width] = {}
    """The sizes of the model's further blocks of parameters, which follow the coefficients."""
    total_weight: Annotated[float, Field(gt=0)] = 1.0
    agents: Annotated[int, Field(ge=1)] = 1
    start_intercept: float = 0.0
    label_center: float = 0.0
    """Taken off every label, so that residuals keep their digits where labels are far from zero."""
    has_proportions: bool = False
    """A label with two classes gives the share of the second."""
    shape: Annotated[float, Field(gt=0)] | None = None
    """The family's own parameter, where that is estimated."""
    compact: bool = False
    """Each agent sends and receives only the coordinates of the columns that it holds."""
    dropped_rows: list[RowCount] = []
    """Split by columns: positions, among the labels, of rows that some site lacks a value for or that are held out."""
    held_out_rows: list[RowCount] = []
    aliased: dict[str, list[Width]] = {}
    """Split by columns: by site, the positions in its own design of the columns that are dropped."""
    target: list[float] | None = None
    """Blocks solved through their dual: each agent's share of the right-hand side."""
    folds: Annotated[list[str], Field(max_length=MOST_FOLDS)] = []
    """Where a column names them: those of all sites, in the order that numbers them."""
    without_fold: Annotated[int, Field(ge=0, lt=MOST_FOLDS)] | None = None
    """Its rows are in none of the fit's sums."""

    @property
    def columns(self) -> int:
        return self.intercept + self.design.width - (len(self.basis.dropped) if self.basis else 0)

    @property
    def further(self) -> int:
        return sum(self.blocks.values())

    @property
    def size(self) -> int:
        return self.columns * self.outputs + self.further


Exponent = Annotated[int, Field(ge=-500, le=500)]


class Units(Document):
    """Powers of two near the sizes of things, which place the point of a secure sum's fixed-point numbers."""

    coordinates: list[Exponent]
    slope: Exponent
    curvature: Exponent
    weight: Exponent
    """Of one row."""
    total_weight: Exponent


class SharedLabels(Document):
    labels: Annotated[dict[str, str], Field(max_length=limits.LEVELS)]
    """By code."""
    are_levels: bool = False
    """Whether the column is read as its labels, or only answers to them."""


Cell = dict[str, str]
"""A level for each of some columns; for a column of two numbers, one of those."""


class Varied(Document):
    """For margins. The job gives the first two fields, and the rest follow from its fit."""

    variable: str
    is_weighted: bool = True
    column: str | None = None
    """That of the design which is set, where the variable is taken by its levels."""
    values: list[str] | list[float] = []
    has_slope: bool = False

    @property
    def count(self) -> int:
        return len(self.values) + self.has_slope

    @property
    def agreed(self) -> tuple[str, bool]:
        return self.variable, self.is_weighted


class Setup(Document):
    """Sites bind their masks to its text, so a field that an older edition lacks is set only if no site has that."""

    selection: Selection
    model: ModelSettings
    seed: Annotated[int, Field(ge=0)] = 0
    ids: list[str] = []
    """Split by columns: digests of the labels' ids, in the order that all vectors follow."""
    salt: str = ""
    """Of those digests, where the ids are an intersection."""
    plan: Plan | None = None
    purpose: Purpose = "fit"
    privacy: Privacy = Privacy()
    run: str = ""
    """With a privacy budget: names the run, so that its releases are charged once however often it resumes."""
    roster: list[str] = []
    """For the keys of secure sums: all sites, in order. The next two are for those sums too."""
    agreed: Description | None = None
    """The columns and levels that the sites' sums are laid out by."""
    units: Units | None = None
    constants: dict[str, Annotated[list[float], Field(min_length=1, max_length=limits.QUANTILES)]] = {}
    """For each `scale` and `poly` of the formula; and the quantiles behind each spline and `cut` that has any."""
    value_labels: dict[str, SharedLabels] = {}
    """By column: some sites' labels, for those that hold the bare codes."""
    left_out: Annotated[list[Cell], Field(max_length=limits.LEVELS)] = []
    """Under `model.separation = "drop"`: the cells whose rows all have one outcome."""
    varied: Varied | None = None

    @classmethod
    def of(cls, job: Job, purpose: Purpose = "fit") -> Self:
        """As it is before the server has learnt anything."""
        return cls(
            selection=job.data.selection(), model=job.model, seed=job.method.seed, purpose=purpose, privacy=job.privacy
        )


@lru_cache(maxsize=2)
def parse_setup(text: str) -> Setup:
    """Cached, since simulated agents all get the same text."""
    setup = Setup.parse(text)
    if setup.plan:
        plan = setup.plan
        if not 0 <= plan.size <= limits.COEFFICIENTS:
            raise BadMessage(f"a plan of {plan.size:,} coefficients; the limit is {limits.COEFFICIENTS:,}")
        if any(part is not None and len(part) != plan.design.width for part in (plan.center, plan.scale)):
            raise BadMessage("a plan whose scaling does not match its columns")
        if basis := plan.basis:
            named = [*basis.dropped, *basis.replaced, *itertools.chain(*basis.replaced.values())]
            is_within = max(named, default=-1) < plan.intercept + plan.design.width <= limits.MATRIX_WIDTH
            if not is_within or plan.compact or len(set(basis.dropped)) < len(basis.dropped):
                raise BadMessage("a plan whose basis does not match its columns")
    return setup


class ReleasedBlock(Document):
    """What a site that holds a block gives out, if it chooses to."""

    values: list[float]
    design: Design = Design()
    aliased: list[Width] = []
    fit: str = ""
    """Names the certificate that these values passed, so that parts of different fits are not put together."""
    standard_errors: list[float] | None = None
    robust_standard_errors: list[float] | None = None
