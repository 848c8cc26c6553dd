"""A review in words: one screen, and all its details. Neither cuts anything that the analyst wrote."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from starfed_agent.consent.review import AnalysisReview, Review, RowsInUse
from starfed_core.base.errors import listing

_TASKS = {"describe": "describe columns", "fit": "fit a model"}


def brief_lines(review: Review) -> Iterator[str]:
    analyses = review.analyses
    yield from _study_lines(review)
    if columns := list(dict.fromkeys(name for each in analyses for name in each.columns)):
        yield f"Columns: {listing(columns, len(columns))}"
    if len(analyses) == 1 and not analyses[0].name:
        yield from (f"Rows: {_rows_in_words(rows)}" for rows in [analyses[0].rows] if rows)
        yield f"The job is to {_TASKS[analyses[0].kind]}" + ":" * bool(analyses[0].settings)
        yield from (f"  {line}" for line in _setting_lines(analyses[0].settings))
    else:
        yield from _analysis_lines(analyses)
    yield from ["What leaves:"] * bool(review.leaves)
    yield from (f"  {each}" for each in review.leaves)
    yield from _closing_lines(review)


def detail_lines(review: Review) -> Iterator[str]:
    yield from _study_lines(review)
    for each in review.analyses:
        yield from [f"Analysis {each.name!r}:"] * bool(each.name)
        yield from ("  " * bool(each.name) + line for line in _details_of(each))
    yield from _closing_lines(review)


def _study_lines(review: Review) -> Iterator[str]:
    yield from (f"{key.title()}: {text}" for key in ("title", "purpose", "reference") if (text := getattr(review, key)))


def _closing_lines(review: Review) -> Iterator[str]:
    """Last, so that no length of job can push a warning off the screen."""
    yield from review.notes
    for each in (each for each in review.analyses if each.refusal):
        yield f"Analysis {each.name!r}: " * bool(each.name) + f"This site refuses it: {each.cause}."
    yield from (f"Warning: {each}." for each in review.warnings)


def _analysis_lines(analyses: list[AnalysisReview]) -> Iterator[str]:
    """A setting that all fits share stands once."""
    asking, fits = [each for each in analyses if _asks(each)], [each for each in analyses if each.kind == "fit"]
    of_all = _shared(asking)
    of_fits = {key: value for key, value in _shared(fits).items() if key not in of_all}
    yield f"The study has {len(analyses)} analyses:"
    for scope, settings in (("all", of_all), ("all fits", of_fits)):
        yield from [f"  {scope}: {'; '.join(_setting_lines(settings))}"] * bool(settings)
    for each in analyses:
        shown = of_all.keys() | (of_fits.keys() if each.kind == "fit" else set())
        own = "; ".join(_setting_lines({key: value for key, value in each.settings.items() if key not in shown}))
        about = f"{each.kind} on {each.rows.usable:,} rows" if each.rows else each.kind
        yield f"  Analysis {each.name!r}: {about}" + f"; {own}" * bool(own)


def _asks(analysis: AnalysisReview) -> bool:
    return analysis.kind in _TASKS or bool(analysis.settings or analysis.sends or analysis.refusal)


def _shared(analyses: list[AnalysisReview]) -> dict[str, Any]:
    first, *others = [each.settings for each in analyses] or [{}]
    return {key: value for key, value in first.items() if others and all(each.get(key) == value for each in others)}


def _details_of(analysis: AnalysisReview) -> Iterator[str]:
    if not _asks(analysis):
        yield "It asks nothing of this site."
        return
    yield f"The job is to {_TASKS[analysis.kind]}:" if analysis.kind in _TASKS else f"Its kind is {analysis.kind}:"
    yield from (f"  {line}" for line in _setting_lines(analysis.settings))
    yield from [f"It would use the columns {listing(analysis.columns, len(analysis.columns))}"] * bool(analysis.columns)
    yield from (_rows_in_words(rows) for rows in [analysis.rows] if rows)
    yield from ["It could send the following, and nothing else:"] * bool(analysis.sends)
    yield from (f"  {each}" for each in analysis.sends)
    yield from analysis.figures


def _setting_lines(settings: Mapping[str, Any]) -> Iterator[str]:
    return (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())


def _rows_in_words(rows: RowsInUse) -> str:
    counts = [f"{rows.usable:,} rows are usable"]
    counts += [] if rows.with_event is None else [f"{rows.with_event:,} of them with an event while others are at risk"]
    counts += [] if rows.unselected is None else [f"{rows.unselected:,} are left out by data.where"]
    counts += [f"{rows.held_out:,} are held out"] if rows.held_out else []
    if sizes := rows.by_fold:
        counts.append(f"they fall into {len(sizes)} folds of {min(sizes):,} to {max(sizes):,}")
    return ", ".join(counts) + (
        "" if rows.dropped is None else f", and {rows.dropped:,} are dropped for missing values"
    )
