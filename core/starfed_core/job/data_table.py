"""The job's [data]: how files are read, which columns play which part, and which files there are."""

import contextlib
import datetime
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from starfed_core.base import limits
from starfed_core.base.errors import InputError
from starfed_core.job.expression import Node, column
from starfed_core.job.formula import Formula, parse_formula
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.roles import Roles
from starfed_core.job.settings import Count, Positive, Settings
from starfed_core.job.spelling import level_key, positions_by_key
from starfed_core.job.variables import Variable

MOST_FOLDS = 60
FoldsKey = Annotated[int, Field(ge=2, le=MOST_FOLDS)] | Annotated[str, Field(min_length=1)]
"""How many folds each site draws, or the column that names each row's."""
_PACKED = re.compile(
    r"(\.(?:csv|tsv|tab|psv|txt|dat|data|svm|libsvm|parquet|xlsx|dta|z?sav|por|xpt|sas7bdat))\.(?:bz2|xz|zip)$", re.I
)


def agent_name(path: str) -> str:
    """The stem: `north` for `north.csv.xz`, but `north.2024` for `north.2024.zip`."""
    return PurePath(_PACKED.sub(r"\1", path.replace("\\", "/").removesuffix(".gz"))).stem


def check_names(names: list[str], where: str) -> None:
    if len(names) > limits.AGENTS:
        raise InputError(f"{where}: {len(names):,} agents; the limit is {limits.AGENTS:,}")
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{where}: duplicate agent name {name!r}")
        if not 0 < len(name) <= limits.NAME_LENGTH or not name.isprintable():
            raise InputError(f"{where}: an agent name is 1 to {limits.NAME_LENGTH} printable characters: {name!r}")
        seen.add(name)


class Reading(Settings):
    """How a file is read, where the file does not make it plain."""

    encoding: str | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    columns: list[str] | None = None
    header_line: Count | None = None
    sheet: str | None = None
    missing: list[str] | None = None
    recode: dict[str, dict[str, str | float] | Positive] | None = None
    """By column: new values for old ones, where "" is missing; or a number to multiply by."""
    codes: dict[str, Literal["text", "number"]] | None = None
    """By column: whether a cell counts as it is written, or by its value as a number."""
    date_format: str | None = None

    @field_validator("date_format")
    @classmethod
    def _is_a_format(cls, text: str | None) -> str | None:
        sample = datetime.datetime(2021, 11, 1, tzinfo=datetime.UTC)
        with contextlib.suppress(ValueError, re.error):
            if text is None or datetime.datetime.strptime(sample.strftime(text), text).date() == sample.date():
                return text
        raise ValueError('should give the year, the month and the day, as "%d/%m/%Y", "%m/%d/%y" or "%d %b %Y" do')

    @field_validator("missing", mode="before")
    @classmethod
    def _spell_numbers(cls, codes: Any) -> Any:
        """Agents of every release take the codes as text."""
        return [str(code) if type(code) in (int, float) else code for code in codes] if type(codes) is list else codes

    def overridden_by(self, other: Reading) -> Reading:
        """Of the keys that go by column, the other's entries go before these."""
        shared, own = {key: getattr(self, key) for key in Reading.model_fields}, other.model_dump(exclude_none=True)
        if self.recode and "recode" in own:
            own["recode"] = _merged_recodes(self.recode, own["recode"])
        if self.codes and "codes" in own:
            own["codes"] = self.codes | own["codes"]
        return Reading(**(shared | own))


def _merged_recodes(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    both = [name for name in own if isinstance(own[name], dict) and isinstance(shared.get(name), dict)]
    return shared | own | {name: shared[name] | own[name] for name in both}


class FittedInput(Settings):
    """A fit of the same study, as far as `fitted()` needs it."""

    data: Selection
    loss: str
    link: str | None = None
    columns: list[str] = []
    """The file's own, from which it predicts."""
    names_the_site: bool = False
    predictor: str = ""
    """A `Predictor` as JSON. Only a set-up has it, once that fit has ended."""

    @property
    def behind(self) -> tuple[Node, ...]:
        return (*map(column, self.columns), *[Node("site")] * self.names_the_site)


class Selection(Reading):
    """Which columns play which part. Agents receive this; it names no file."""

    label: str | None = None
    positive: str | None = None
    features: list[str] | None = None
    exclude: list[str] = []
    categorical: list[str] = []
    formula: str | None = None
    weights: str | None = None
    offset: str | None = None
    letter_case: Literal["ignore", "keep"] | None = None
    holdout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    partition: Literal["rows", "columns", "blocks"] = "rows"
    id: str | None = None
    ids: Literal["same", "intersect"] = "same"
    split_by: str | None = None
    sites: dict[str, Reading] = {}
    where: str | None = None
    trials: str | None = None
    cluster: str | None = None
    levels: dict[str, Annotated[list[str], Field(min_length=1, max_length=limits.LEVELS)]] = {}
    reference: dict[str, str] = {}
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    level_order: Literal["labels", "codes"] = "labels"
    folds: FoldsKey | None = None
    """Of the analysis that cross-validates. A job does not write it here."""
    fitted: dict[str, FittedInput] = {}
    """The fits that `fitted()` names, and those that they rest on. A study finds them, and no job writes them."""

    @field_validator("levels", "reference", mode="before")
    @classmethod
    def _spell_levels(cls, table: Any) -> Any:
        def spelt(level: Any) -> Any:
            return str(level).lower() if type(level) in (int, float, bool) else level

        if not isinstance(table, dict):
            return table
        return {name: list(map(spelt, each)) if type(each) is list else spelt(each) for name, each in table.items()}

    def declared[Entry](self, table: Mapping[str, Entry], column: str) -> Entry | None:
        """A column's entry in `levels`, `reference` or `bounds`, however either is spelt."""
        if not table:
            return None
        own, entries = positions_by_key([[column], list(table)], self.letter_case == "keep")
        return list(table.values())[entries[key]] if (key := next(iter(own))) in entries else None

    def reading_at(self, site: str) -> Reading:
        return self.overridden_by(self.sites.get(site) or Reading())

    @property
    def label_name(self) -> str | None:
        return parse_formula(self.formula).label if self.formula else self.label

    @property
    def roles(self) -> Roles:
        """At a site. Split by columns, the label and the offset are at the server."""
        if self.partition == "columns":
            return Roles()
        formula = parse_formula(self.formula) if self.formula else Formula(self.label or "", ())
        keys = {key: getattr(self, key) for key in ("weights", "offset", "trials", "cluster", "where")}
        keys["folds"] = self.folds if isinstance(self.folds, str) else None
        roles = Roles.of(formula if self.partition == "rows" else Formula("", ()), keys)
        behind = {name: each.behind for name, each in self.fitted.items()}
        return roles.with_columns_behind(behind) if behind else roles

    @property
    def variables_of_predictor(self) -> list[Variable] | None:
        """Those of the terms, and the offset. None if only the sites' files can tell."""
        formula = parse_formula(self.formula) if self.formula else None
        if formula.has_dot if formula else self.features is None:
            return None
        listed = formula.variables if formula else [Variable(name) for name in self.features or ()]
        return [*listed, *filter(None, [self.roles.offset])]

    def without_fits(self) -> Self:
        """Its expressions then name only the columns that are written in them."""
        return self.model_copy(update={"fitted": {}}) if self.fitted else self

    def with_predictors(self, texts: Mapping[str, str]) -> Self:
        """By fit. With none, it is as a site reviews it."""
        fitted = {
            name: each.model_copy(update={"predictor": texts.get(name, "")}) for name, each in self.fitted.items()
        }
        return self.model_copy(update={"fitted": fitted}) if fitted else self

    @property
    def predictors_sent(self) -> dict[str, str]:
        return {name: each.predictor for name, each in self.fitted.items() if each.predictor}

    @property
    def is_recoded(self) -> bool:
        return any(each.recode for each in (self, *self.sites.values()))

    @property
    def treats_sites_differently(self) -> bool:
        """Beyond how their files are laid out."""
        return self.roles.names_the_site or any(each.recode or each.missing for each in self.sites.values())

    @property
    def named_columns(self) -> list[str]:
        """Those that the sites must have between them."""
        features = [each.column for each in parse_formula(self.formula).variables] if self.formula else self.features
        roles = self.roles
        return list(roles.sources([*roles.columns[:1], *(features or []), *roles.columns[1:]]))

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.partition != "rows" and (self.where or self.trials or self.cluster):
            raise ValueError('where, trials and cluster need partition = "rows"')
        if self.roles.trials and self.positive:
            raise ValueError("positive makes two classes of a label; it does not go with trials")
        if self.positive is not None:
            LabelRule.parse(self.positive)
        for name, (low, high) in self.bounds.items():
            if not low < high:
                raise ValueError(f"bounds of {name!r}: the first must be below the second")
        for name, levels in self.levels.items():
            if len({level_key(level, self.letter_case == "keep") for level in levels}) < len(levels):
                raise ValueError(f"levels of {name!r}: one is listed twice")
        if self.formula is not None and (self.label not in (None, self.label_name) or self.features is not None):
            raise ValueError("formula names the label and the features; remove those keys")
        if self.label is not None and self.label in (self.features or []):
            raise ValueError(f"the label {self.label!r} is also listed in features")
        if self.features and len(set(self.features)) < len(self.features):
            raise ValueError("features lists a column twice")
        return self


class Data(Selection):
    files: list[str] | dict[str, str] = []
    test_files: list[str] | dict[str, str] = []
    file: str | None = None
    split: Annotated[int, Field(ge=1, le=limits.AGENTS)] | None = None
    split_order: Literal["random", "label"] = "random"
    labels: str | None = None
    constraint: str | None = None

    def selection(self) -> Selection:
        return Selection(**{key: getattr(self, key) for key in Selection.model_fields})

    def files_by_agent(self) -> dict[str, str]:
        if isinstance(self.files, dict):
            return self.files
        return {agent_name(path): path for path in self.files}

    def test_files_by_agent(self) -> dict[str, str]:
        if isinstance(self.test_files, dict):
            return self.test_files
        return dict(zip(self.files_by_agent(), self.test_files, strict=False))

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if "fitted" in self.model_fields_set:
            raise ValueError("unknown key 'data.fitted'; write fitted(NAME) in an expression")
        if self.file and self.files:
            raise ValueError("give files or file, not both")
        if self.file and (self.split is None) == (self.split_by is None):
            raise ValueError("file needs either split_by or split")
        if self.files and self.split:
            raise ValueError("split goes with file, not with files")
        if isinstance(self.files, list):
            check_names([agent_name(path) for path in self.files], "files (agents are named by their stems)")
        if self.test_files and (self.holdout or self.partition != "rows"):
            raise ValueError("test_files goes with rows, and replaces holdout")
        if isinstance(self.test_files, list) and len(self.test_files) not in (0, len(self.files)):
            raise ValueError("test_files needs one file for each of files")
        if strangers := set(self.test_files_by_agent()) - set(self.files_by_agent()):
            raise ValueError(f"test_files names {min(strangers)!r}, which is not among files")
        if self.partition == "columns" and not (self.id and self.labels and self.label):
            raise ValueError('partition = "columns" needs id, labels and label')
        if self.partition == "blocks" and not self.constraint:
            raise ValueError('partition = "blocks" needs constraint, an .npz file that holds b')
        if self.partition != "rows" and (self.file or self.formula):
            raise ValueError('file and formula need partition = "rows"')
        if self.partition == "blocks" and self.holdout:
            raise ValueError("blocks have no rows to hold out")
        if self.partition != "columns" and self.ids != "same":
            raise ValueError('ids goes with partition = "columns"')
        if self.partition != "columns" and self.labels:
            raise ValueError('labels goes with partition = "columns"')
        return self
