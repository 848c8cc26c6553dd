"""The sites' columns, by site and pooled: the contents of description.json."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from starfed_core.job.spelling import level_key, level_order, positions_by_key
from starfed_core.protocol.documents import Column, Document
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile

DESCRIPTION_FORMAT = 1


class Figures(Document):
    """One column at one site, or over all. A figure that is None is withheld, or does not apply."""

    kind: str
    present: int | None = None
    missing: int | None = None
    mean: float | None = None
    standard_deviation: float | None = None
    levels: dict[str, int | None] | None = None
    remark: str = ""


class ColumnFigures(Document):
    pooled: Figures
    sites: dict[str, Figures] = {}


class RowCounts(Document):
    rows: int
    complete: int | None = None


class StudyDescription(Document):
    format: int = DESCRIPTION_FORMAT
    pooled: RowCounts
    sites: dict[str, RowCounts] = {}
    columns: dict[str, ColumnFigures]
    version: str | None = None
    job: dict[str, Any] | None = None
    left_out: dict[str, str] | None = None
    """The sites that the job went on without, and why."""

    def without_sites(self) -> StudyDescription:
        columns = {name: ColumnFigures(pooled=column.pooled) for name, column in self.columns.items()}
        return StudyDescription(pooled=self.pooled, columns=columns)

    def document(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude=None if self.left_out else {"left_out"})


def describe_study(profiles: Mapping[str, Profile], wanted: Sequence[str], keep_case: bool) -> StudyDescription:
    """`wanted` are the columns that the job names, which are listed even if no site has them."""
    names = list(wanted)
    for profile in profiles.values():
        known, own = positions_by_key([names, [column.name for column in profile.columns]], keep_case)
        names += [profile.columns[at].name for key, at in own.items() if key not in known]
    keyed = positions_by_key([names, *([each.name for each in own.columns] for own in profiles.values())], keep_case)
    columns = {}
    for key, at in keyed[0].items():
        held = {
            site: (profile.rows, profile.columns[own[key]])
            for (site, profile), own in zip(profiles.items(), keyed[1:], strict=True)
            if key in own
        }
        by_site = {site: _pooled([held[site]] if site in held else [], keep_case) for site in profiles}
        pooled = _pooled(list(held.values()), keep_case)
        remarks = [pooled.remark] + ["not at every site"] * (0 < len(held) < len(profiles))
        pooled = pooled.model_copy(update={"remark": "; ".join(filter(None, remarks))})
        columns[names[at]] = ColumnFigures(pooled=pooled, sites=by_site)
    sites = {name: RowCounts(rows=own.rows, complete=own.complete) for name, own in profiles.items()}
    every = RowCounts(rows=sum(own.rows for own in sites.values()), complete=_sum([e.complete for e in sites.values()]))
    return StudyDescription(pooled=every, sites=sites, columns=columns)


def _sum(counts: Sequence[int | None]) -> int | None:
    return None if None in counts else sum(filter(None, counts))


def _pooled(parts: list[tuple[int, ColumnProfile]], keep_case: bool) -> Figures:
    if not parts:
        return Figures(kind="absent")
    kinds = {column.kind for _, column in parts} - {"empty"} or {"empty"}
    missing, rows = _sum([column.missing for _, column in parts]), sum(rows for rows, _ in parts)
    is_partial = any(column.remark for _, column in parts)
    found: dict[str, Any] = {
        "kind": kinds.pop() if len(kinds) == 1 else "mixed",
        "present": None if missing is None else rows - missing,
        "missing": missing,
        "remark": parts[0][1].remark if len(parts) == 1 else "see the sites" * is_partial,
    }
    filled = [(rows - (column.missing or 0), column) for rows, column in parts if column.kind != "empty"]
    if found["kind"] == "levels":
        found["levels"] = _pooled_levels([column for _, column in filled], keep_case)
    elif found["kind"] == "numbers" and all(column.mean is not None for _, column in filled):
        each = (Moments(n, np.array([own.mean]), np.array([own.squares or 0.0]), np.zeros(1)) for n, own in filled)
        total = sum(each, Moments.empty(1))
        found["mean"] = float(total.mean[0])
        found["standard_deviation"] = math.sqrt(total.squares[0] / (total.rows - 1)) if total.rows > 1 else None
        if missing is None:
            found["remark"] = "approximate, since a count is withheld" if len(parts) > 1 else found["remark"]
    return Figures(**found)


def _pooled_levels(columns: list[ColumnProfile], keep_case: bool) -> dict[str, int | None]:
    """A site that keeps some of its levels may hold any that it does not name."""
    by_site = [{level_key(level, keep_case): count for level, count in each.levels.items()} for each in columns]
    spellings = Counter(level for column in columns for level in column.levels)
    shown = {level_key(level, keep_case): level for level, _ in reversed(spellings.most_common())}
    return {
        level: _sum([own.get(key, None if each.remark else 0) for own, each in zip(by_site, columns, strict=True)])
        for key, level in sorted(shown.items(), key=lambda pair: level_order(pair[1]))
    }


def united_names(profiles: Mapping[str, Profile], keep_case: bool) -> list[Column]:
    """Every column and level that some site names."""

    def levels_of(column: ColumnFigures) -> dict[str, int] | None:
        spelt = {level_key(level, keep_case): level for own in column.sites.values() for level in own.levels or ()}
        return dict.fromkeys(spelt.values(), 1) if any(own.kind == "levels" for own in column.sites.values()) else None

    columns = describe_study(profiles, [], keep_case).columns
    return [Column(name=name, levels=levels_of(column)) for name, column in columns.items()]
