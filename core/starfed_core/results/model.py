"""A fitted model on the data's own scale: the contents of model.json."""

from typing import Any, Literal

import numpy as np
from pydantic import ConfigDict

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.version import Edition
from starfed_core.job.data_table import Reading, Selection
from starfed_core.protocol.documents import Cell, Design, Document, Factor, SharedLabels
from starfed_core.runtime.outcome import Status

MODEL_FORMAT = 3
"""A model is written in the lowest format whose readers predict rightly from it."""


_LAYOUT_KEYS = ("encoding", "separator", "decimal", "header_line", "sheet")

ByTerm = dict[str, float] | dict[str, dict[str, float]]
"""Where the label has many classes: by class, and then by term."""


class Test(Document):
    statistic: float
    degrees_of_freedom: int
    p_value: float
    distribution: Literal["chi-squared", "F"] = "chi-squared"


class Survival(Document):
    events: int
    ties: str
    baseline: str = "each site has its own baseline hazard"
    strata: list[str] = []
    """Within each site."""
    null_log_likelihood: float
    concordance: float | None = None
    time_transform: str
    proportional_hazards: dict[str, Test] | None = None
    proportional_hazards_overall: Test | None = None


class Covariance(Document):
    model_config = ConfigDict(allow_inf_nan=True)

    terms: list[str]
    matrix: list[list[float]]
    robust: list[list[float]]
    root: list[list[float]] | None = None
    """Times its transpose, the one that the tests rest on. It is there if that is so nearly singular that the variance
    of a sum of terms would cancel, as with a calendar year and its square."""


class Inference(Document):
    """A part that cannot be computed is None."""

    model_config = ConfigDict(allow_inf_nan=True)

    rows: int | None = None
    residual_degrees_of_freedom: int | None = None
    deviance: float | None = None
    aic: float | None = None
    collinear: list[str] | None = None
    aliases: dict[str, dict[str, float]] | None = None
    """For each aliased term: the weights with which its column is a sum of the fitted ones."""
    statistic: Literal["t", "z"] | None = None
    confidence: float | None = None
    dispersion: float | None = None
    robust_standard_errors: ByTerm | None = None
    statistics: ByTerm | None = None
    p_values: ByTerm | None = None
    lower: ByTerm | None = None
    upper: ByTerm | None = None
    log_likelihood: float | None = None
    null_deviance: float | None = None
    null_degrees_of_freedom: int | None = None
    theta_standard_error: float | None = None
    clusters: int | None = None
    """If set, the robust errors are cluster-robust."""
    errors: Literal["model", "robust"] | None = None
    """Those that the tests and intervals rest on. The second release's rest on the robust ones only with clusters."""
    term_tests: dict[str, Test] | None = None
    rows_key: int | None = None
    label_totals: list[float] | None = None
    """These two tell whether another fit had the same rows, and the same labels and weights."""

    @property
    def rests_on_robust_errors(self) -> bool:
        return self.errors == "robust" if self.errors else bool(self.clusters)


class ColumnSplit(Document):
    """What it takes to put the sites' parts of a prediction together."""

    id: str
    fit: str
    terms: dict[str, int]
    """By site, in order: how many of the design's terms are its own."""


class NoiseReport(Document):
    epsilon: float
    delta: float
    margins: dict[str, float]
    """By term: how far the noise may have moved it from the exact fit to the clipped rows, at about 95%."""
    bounds: dict[str, list[float]]
    """New rows are clipped to these too."""


class FittedModel(Document):
    format: int = 1
    status: Status
    kind: Literal["regression", "vector", "blocks"] = "regression"
    loss: str | None = None
    label: str | None = None
    classes: list[str] = []
    positive: str | None = None
    """The job's rule, where it made the classes."""
    intercept: float | dict[str, float] = 0.0
    coefficients: ByTerm = {}
    parameters: dict[str, dict[str, float]] | None = None
    """By block and name: those beside the coefficients. They are tested and listed like terms."""
    aliased: list[str] = []
    """Terms that were dropped. They are 0 in `coefficients`, and have no standard error."""
    standard_errors: ByTerm | None = None
    inference: Inference | None = None
    covariance: Covariance | None = None
    link: str | None = None
    """Only where it is not the loss's default."""
    theta: float | None = None
    firth: bool | None = None
    has_proportions: bool | None = None
    survival: Survival | None = None
    derived: dict[str, str] | None = None
    """The expression behind each column of the design, or the offset, that is not one of the file's."""
    constants: dict[str, list[float]] | None = None
    privacy: NoiseReport | None = None
    design: Design = Design()
    offset: Factor | None = None
    reading: Reading = Reading()
    """The job's column names, spellings of missing and recodings, which new files are taken to share."""
    layout: Reading | None = None
    """The job's other reading keys. They settle what a new file leaves in doubt."""
    site_readings: dict[str, Reading] | None = None
    """All keys, for each site that had some of its own."""
    edition: int | None = None
    """Of the rules by which its data was read. The first two releases do not say; see `reading_edition`."""
    reads_dates: bool | None = None
    value_labels: dict[str, SharedLabels] | None = None
    left_out: list[Cell] | None = None
    """The levels that had one outcome. No finite prediction fits their rows."""
    without_sites: list[str] | None = None
    """Those that the job went on without. `status` is that of the fit to the rest, as no release knows `partial`."""
    job: dict[str, Any] | None = None
    """The keys of [data] and [model] that were set, less the files."""
    withheld: list[str] = []
    """Agents that kept their coefficients."""
    split: ColumnSplit | None = None
    blocks: dict[str, list[float]] | None = None
    last_block: list[float] | None = None

    def document(self) -> dict[str, Any]:
        tables = self.model_dump(mode="json", exclude_none=True)
        reads_anew = self.reads_dates or self.reading.date_format or (self.derived and self.value_labels)
        is_third = self.left_out or self.parameters or reads_anew or self.link in ("log", "identity")
        format = 3 if is_third else 2 if self.link or self.derived or self.privacy else self.format
        return tables | {"format": format, "design": self.design.model_dump(mode="json", exclude_none=True)}

    @property
    def reading_edition(self) -> int:
        """The second release writes `aliased` even if it is empty, and the first has no such key."""
        return self.edition or (Edition.SECOND if "aliased" in self.model_fields_set else Edition.FIRST)

    @property
    def intercept_name(self) -> str:
        return "(intercept)" if "intercept" in self.design.names() else "intercept"

    @property
    def block_of(self) -> dict[str, str]:
        """For each parameter that is no coefficient."""
        return {name: block for block, own in (self.parameters or {}).items() for name in own}

    def weights(self) -> tuple[Vector, Matrix]:
        """Intercepts and coefficients, with a column for each class of a multinomial model and one otherwise."""
        names = self.design.names()
        tables: Any = self.coefficients
        if isinstance(self.intercept, dict):
            columns = [[tables[label][name] for name in names] for label in self.classes]
            return np.array([self.intercept[label] for label in self.classes]), np.array(columns).T
        return np.array([self.intercept]), np.array([[tables[name] for name in names]]).T


def reading_of(data: Selection) -> dict[str, Any]:
    """The fields of a model that say how its data was read."""
    keys = data.reading_at("").model_dump(exclude_none=True)
    layout = {key: keys.pop(key) for key in _LAYOUT_KEYS if key in keys}
    return {
        "reading": Reading(**keys),
        "layout": Reading(**layout) if layout else None,
        "site_readings": {site: data.reading_at(site) for site in data.sites} or None,
    }
