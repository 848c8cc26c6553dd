"""The tables under [analyses]: their names, what each rests on, and the job that each stands for."""

import re
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from starfed_core.base import limits
from starfed_core.base.errors import InputError, suggestion
from starfed_core.job.data_table import Data, Reading, Selection
from starfed_core.job.settings import Settings
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Job, Method, ModelSettings

OWN_TABLES = ("data", "model", "method", "path")
_OF_THE_STUDY = {
    *(Data.model_fields.keys() - Selection.model_fields.keys()),
    *Reading.model_fields,
    *("sites", "split_by", "letter_case", "partition", "id", "ids"),
}
"""Keys of [data] that say where the rows are, and how they are read."""
_NAME = re.compile(r"[^\W_][\w-]{0,59}")
_TAKEN = re.compile(r"checkpoint|job|server-file|private-run|con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
"""Files that lie beside the analyses' folders, and names that Windows gives no folder."""


def is_analysis_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not _TAKEN.fullmatch(name)


class AnalysisKeys(Settings):
    """Those beside its tables. A kind that has more extends this."""

    kind: str = "fit"
    of: str | list[str] = []

    @property
    def inputs(self) -> list[str]:
        return [self.of] if isinstance(self.of, str) else self.of


def keys_by_analysis(job: Job) -> dict[str, AnalysisKeys]:
    """Those that every kind has."""
    if len(job.analyses) > limits.ANALYSES:
        raise InputError(f"[analyses] has {len(job.analyses):,} analyses; the limit for a study is {limits.ANALYSES}")
    if job.data.partition != "rows":
        raise InputError('[analyses] needs partition = "rows"')
    found: dict[str, AnalysisKeys] = {}
    for name, table in job.analyses.items():
        if not is_analysis_name(name):
            rule = "is taken" if _NAME.fullmatch(name) else "takes up to 60 letters, digits, - and _"
            raise InputError(f"[analyses]: {name[:80]!r} cannot name an analysis's folder; that name {rule}")
        if twins := [other for other in found if name_key(other) == name_key(name)]:
            raise InputError(f"[analyses]: {twins[0]!r} and {name!r} are too alike to name two folders")
        common = {key: value for key, value in table.items() if key in AnalysisKeys.model_fields}
        found[name] = AnalysisKeys.check(common, f"analyses.{name}")
    return found


def keys_and_tables(
    name: str, table: Mapping[str, Any], kind: type[AnalysisKeys]
) -> tuple[AnalysisKeys, dict[str, Any]]:
    tables = {key: value for key, value in table.items() if key in OWN_TABLES and key not in kind.model_fields}
    own = {key: value for key, value in table.items() if key not in tables}
    for key in own.keys() - kind.model_fields.keys():
        _check_place(name, key)
    return kind.check(own, f"analyses.{name}"), tables


def _check_place(name: str, key: str) -> None:
    if key in Job.model_fields:
        raise InputError(f"analyses.{name}: [{key}] holds for the whole study; move it to the top")
    for table, settings in (("data", Data), ("model", ModelSettings), ("method", Method)):
        if key in settings.model_fields:
            raise InputError(f"analyses.{name}: unknown key {key!r}; write {table}.{key}")


def inputs_first(inputs: Mapping[str, list[str]]) -> list[str]:
    """The analyses, each after those that it rests on."""
    for name, own in inputs.items():
        for other in (each for each in own if each not in inputs):
            raise InputError(
                f"analyses.{name}: of names {other[:80]!r}, which is no analysis{suggestion(other, inputs)}"
            )
    try:
        return list(TopologicalSorter(inputs).static_order())
    except CycleError as error:
        raise InputError("[analyses]: `of` goes in a circle, " + " of ".join(reversed(error.args[1]))) from None


def tables_of(job: Job, own: Mapping[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """The job that an analysis with these tables stands for. `taken` are those that its kind reads."""
    shared, laid = job.written(), {}
    for table in (each for each in OWN_TABLES if each in own):
        if table not in taken:
            raise InputError(f"an analysis of this kind takes no [{table}]")
        if not isinstance(own[table], dict):
            raise InputError(f"{table} should be a table, as in {table}.KEY = ...")
        laid[table] = dict(own[table])
    data = laid.setdefault("data", {})
    if "formula" in laid.get("model", {}) and "formula" not in data:
        data["formula"] = laid["model"].pop("formula")
    if misplaced := sorted(_OF_THE_STUDY & data.keys()):
        raise InputError(f"data.{misplaced[0]} holds for the whole study; move it to the job's [data]")
    # A formula stands in for the label and the features, and they for it.
    replaced = (
        {"label", "features"} if "formula" in data else {"formula"} if data.keys() & {"label", "features"} else ()
    )
    shared["data"] = {key: value for key, value in shared.get("data", {}).items() if key not in replaced}
    tables = {table: _laid_over(shared.get(table, {}), laid.get(table, {})) for table in taken}
    return tables | {table: shared[table] for table in ("network", *["privacy"] * bool(taken)) if table in shared}


def _laid_over(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A key that goes by column keeps the other columns' entries."""
    both = [key for key in own if isinstance(own[key], dict) and isinstance(shared.get(key), dict)]
    return shared | own | {key: shared[key] | own[key] for key in both}
