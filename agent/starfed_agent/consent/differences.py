"""What a job would show beside other sums that the site has sent, or that the same study would get."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from starfed_agent.consent.concerns import Concern
from starfed_agent.consent.histograms import binned_in, how_they_differ
from starfed_agent.consent.history import (
    ANY_COLUMN,
    Difference,
    History,
    RowSet,
    chosen,
    column_key,
    difference_between,
    overlap,
    shared_columns,
)
from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.rows import Rows
from starfed_agent.data.table import Table, TextColumn
from starfed_agent.guards.combinations import isolated_by, shown_by_both, shown_by_groups
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.folds import shared_parts
from starfed_agent.guards.releases import Release, release_of, release_of_column
from starfed_agent.guards.table_releases import release_in_table
from starfed_core.base.arrays import Indices, Mask
from starfed_core.base.errors import listing
from starfed_core.job.data_table import Selection
from starfed_core.protocol.documents import Setup

_MOST_LEVELS = 100
_HISTOGRAMS = "histograms"
_CAUSES = {
    "choice": "",
    "gaps": ". The cause is missing values. An approval also covers this analyst's later jobs on this data that differ "
    "only in the rows that they drop for missing values",
    "update": ". The data has changed. An approval also covers this analyst's later jobs across that change",
}


@dataclass(frozen=True)
class Summing:
    """An analysis of this job or of an earlier one, on the data as it is now."""

    setup: Setup
    exposure: Exposure
    sets: list[RowSet]
    leans_on_total: bool = False
    """Then its columns single out its own few rows anyway, and any that could do so in the total go to a person."""

    @cached_property
    def sources(self) -> set[str]:
        """The file's columns that it sums."""
        rows, frame = self.exposure.rows, self.exposure.frame
        names = frame.use.roles.sources(frame.names) if frame else [each.name for each in rows.table.columns.values()]
        if table := self.exposure.table_rows:
            names = table.sources(*table.roles.columns, *(each.column for each in table.variables))
        return {*names, *(ANY_COLUMN for each in self.sets[:1] if ANY_COLUMN in each.columns)}

    @cached_property
    def _of_fit(self) -> Release:
        return release_of(self.exposure)

    def on(self, kept: Mask) -> Summing:
        """As if it summed only some of its rows, as it does those of some folds."""
        assert self.exposure.part is not None
        part, whole = self.exposure.part(kept), self.sets[0]
        return replace(self, exposure=part, sets=[replace(whole, members=whole.keys.members(part.rows.lines))])

    def lacks_a_value(self, lines: Indices) -> Mask:
        every = replace(self.exposure.rows, index=slice(None))
        rows = every.where(every.lines.searchsorted(lines).clip(max=len(every) - 1))
        return ~rows.complete([name for name in self.sources if name != ANY_COLUMN])

    def releases_of(self, shared: Collection[str]) -> list[Release]:
        rows = self.exposure.rows
        if self.exposure.frame:
            return [self._of_fit]
        if table := self.exposure.table_rows:
            own = (each for each in table.variables if shared_columns(table.sources(each.column), shared))
            return [release for each in own if len((release := release_in_table(table, each)).lines)]
        names = (each.name for each in rows.table.columns.values() if column_key(each.name) in shared)
        return [release_of_column(rows, name) for name in names if not _is_id(rows, name)]


def _is_id(rows: Rows, name: str) -> bool:
    column = rows.column(name)
    return isinstance(column, TextColumn) and len(column.levels) > _MOST_LEVELS


def could_differ_in_values(one: Selection, other: Selection, site: str) -> bool:
    """Two jobs that take the file's columns as they stand can differ only in their rows."""
    has_expressions = any(each.roles.derived or each.roles.weight_expression or each.fitted for each in (one, other))
    return has_expressions or one.reading_at(site) != other.reading_at(site)


def could_show_rows(one: Selection, other: Selection, site: str) -> bool:
    """Beyond those by which they differ as wholes."""
    are_folded_apart = bool(one.folds and other.folds) and one.folds != other.folds
    return are_folded_apart or one.where != other.where or could_differ_in_values(one, other, site)


def concerns_beside(
    own: Mapping[str, Summing], history: History, earlier: Iterator[tuple[str, Summing]], site: str, least: int
) -> list[Concern]:
    """`earlier` gives the analyses of earlier jobs, by id. Each thing that shows is named once."""
    found: dict[tuple[str, Difference], _Between] = {}

    def note(what: str, difference: Difference | None, analyses: Sequence[str], job: str = "") -> None:
        if difference:
            between = found.setdefault((what, difference), _Between([], []))
            between.analyses.extend(analyses)
            between.jobs.extend([job] * bool(job))

    def compare(first: Summing, second: Summing, analyses: Sequence[str], job: str = "") -> None:
        note("values", _in_values(first, second, site, least), analyses, job)
        for difference in _in_histograms(first, second, least):
            note(_HISTOGRAMS, difference, analyses, job)
        for kept, others in shared_parts(first.exposure, second.exposure):
            part, other_part = first.on(kept), second.on(others)
            note("rows", difference_between(part.sets[0], other_part.sets[0], least), analyses, job)
            note("values", _in_values(part, other_part, site, least), analyses, job)

    for (one, first), (other, second) in itertools.combinations(own.items(), 2):
        for pair in itertools.product(first.sets, second.sets):
            note("rows", difference_between(*pair, least), [one, other])
        compare(first, second, [one, other])
    for name, each in own.items():
        for within in _in_histograms(each, each, least):
            note(_HISTOGRAMS, within, [name])
        for job, difference in itertools.chain(*(history.near(rows, least) for rows in each.sets)):
            note("rows", difference, [name], job)
    for job, other_analysis in earlier:
        for name, each in own.items():
            compare(each, other_analysis, [name], job)
    by_text: dict[str, Concern] = {}
    for concern in (between.concern(what, difference, least) for (what, difference), between in found.items()):
        names = by_text[concern.text].names if concern.text in by_text else ()
        by_text[concern.text] = replace(concern, names=names + concern.names)
    is_chosen = any(each.answers_a_guess for each in by_text.values())
    return [*by_text.values(), *(() if is_chosen else _among_several(list(own.values()), history, least))]


@dataclass(frozen=True)
class _Between:
    analyses: list[str]
    jobs: list[str]

    def concern(self, what: str, difference: Difference, least: int) -> Concern:
        analyses, jobs = list(dict.fromkeys(filter(None, self.analyses))), list(dict.fromkeys(self.jobs))
        text = f"the {what} of its analyses {_in_a_list(analyses)} differ" if analyses else f"its {what} differ"
        text += f" from those of the earlier job {_in_a_list(jobs)}" * bool(jobs)
        if what == _HISTOGRAMS:
            text += " in the rows, the arms or the form of one column"
            text += f", so a bin of their difference could hold fewer than {least} rows"
        else:
            text += f" by fewer than {least}" if what == "rows" else f" in fewer than {least} rows"
            text += ", so subtracting their sums could show those rows"
        text += _CAUSES[difference.cause]
        return Concern(text, difference.names, is_lasting=True, answers_a_guess=difference.cause == "choice")


def _in_a_list(names: list[str]) -> str:
    return " and ".join(filter(None, [listing(names[:-1], len(names)), listing(names[-1:])]))


def _in_values(one: Summing, other: Summing, site: str, least: int) -> Difference | None:
    shared = shared_columns(one.sources, other.sources)
    if not (shared and one.sets and other.sets) or one.leans_on_total or other.leans_on_total:
        return None
    if not could_show_rows(one.setup.selection, other.setup.selection, site):
        return None
    firsts, seconds = one.releases_of(shared), other.releases_of(shared)
    if any(each.exposure.frame or each.exposure.table_rows for each in (one, other)) or ANY_COLUMN in shared:
        pairs = list(itertools.product(_joined(firsts), _joined(seconds)))
    else:
        by_column = {column_key(each.columns[0].name): each for each in seconds}
        pairs = [(each, by_column[key]) for each in firsts if (key := column_key(each.columns[0].name)) in by_column]
    by_groups = np.concatenate([np.zeros(0, dtype=int), *(shown_by_groups(*each, least) for each in pairs)])
    # Of a few rows that are dropped for missing values, one is nearly always alone in some level.
    found = [by_groups[~one.lacks_a_value(by_groups) & ~other.lacks_a_value(by_groups)]]
    if could_differ_in_values(one.setup.selection, other.setup.selection, site):
        found += [shown_by_both(*each, least) for each in pairs]
    keys, lines = one.sets[0].keys, np.concatenate(found)
    return chosen(keys.values[keys.members(lines)], shared) if len(lines) else None


def _in_histograms(one: Summing, other: Summing, least: int) -> Iterator[Difference]:
    if not (one.sets and other.sets and (firsts := list(binned_in(one.exposure, least)))):
        return
    causes = {each.sets[0].gaps.partition(" ")[0] for each in (one, other)}
    has_gaps_only = len(causes) == 1 and all(causes)
    pairs = (
        itertools.combinations(firsts, 2)
        if one is other
        else itertools.product(firsts, binned_in(other.exposure, least))
    )
    for first, second in pairs:
        if (how := how_they_differ(first, second)) == "rows" and has_gaps_only:
            yield Difference("gaps", (f"gaps {next(iter(causes))}",))
        elif how:
            yield Difference("choice", (f"histograms {' '.join(sorted([first.digest, second.digest]))}",))


def _joined(releases: list[Release]) -> list[Release]:
    """A description's columns that have the same rows are judged at once, as long as the rows far outnumber them."""
    joined: list[Release] = []
    for each in releases:
        is_alike = (
            np.array_equal(own.lines, each.lines) and own.width + each.width < min(len(each.lines) // 100, 100)
            for own in joined
        )
        if (at := next(itertools.compress(itertools.count(), is_alike), None)) is None:
            joined.append(each)
        else:
            joined[at] = replace(joined[at], columns=joined[at].columns + each.columns)
    return joined


def _among_several(own: list[Summing], history: History, least: int) -> Iterator[Concern]:
    """Models that drop different rows often leave one that lacks two values, which is too common to ask about."""
    sets = [rows for each in own for rows in (each.sets[:1] if each.exposure.frame else each.sets)]
    sets += [rows for each in own for rows in each.sets if rows.is_fold and not rows.are_events]
    if not (sets := [each for each in sets if each.keys.version == sets[0].keys.version]):
        return
    keys, shown = sets[0].keys, np.zeros(len(sets[0].members), dtype=bool)
    judged = set[frozenset[str]]()
    for one in sets:
        before, now = history.sets_like(one), {each.name: each.members for each in sets if overlap(one, each)}
        if (names := frozenset(before | now)) in judged:
            continue
        judged.add(names)
        if len(both := before | now) > max(len(before), 2) and (found := _isolated(both, least)).any():
            shown |= found & ~_isolated(before, least) if before else found
    if shown.any() and (shown := shown & ~_lacking_a_value(own[0].exposure.rows.table, keys)).any():
        text = f"the sums of three or more analyses, its own or earlier ones, could isolate fewer than {least} rows"
        cells = chosen(keys.values[shown], {name for each in sets for name in each.columns})
        yield Concern(text, cells.names, is_lasting=True, answers_a_guess=True)


def _isolated(sets: Mapping[str, Mask], least: int) -> Mask:
    return isolated_by([each - 1 for each in sets.values()], least)


def _lacking_a_value(table: Table, keys: RowKeys) -> Mask:
    whole = table if table.origin is None else table.origin
    return keys.members(whole.lines[np.any([each.missing for each in whole.columns.values()], axis=0)])
