"""Warnings from what each site says of its own rows."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import listing
from starfed_core.design.harmonise import Site
from starfed_core.design.meaning.conditions import check_conditions, one_sided_conditions
from starfed_core.design.site_differences import compare_sites
from starfed_core.job.arguments import columns_of
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import name_key
from starfed_core.protocol.documents import Description, Design, Doubt
from starfed_core.protocol.doubts import in_words

MANY = 0.25
"""A share of a site's rows."""
_MOST_OF_A_KIND = 10


def warnings_about(sites: list[Site], selection: Selection, used_elsewhere: Sequence[str] = ()) -> Iterator[str]:
    yield from _idle_recodes(sites, selection, used_elsewhere)
    for kind in (
        check_conditions(sites, selection),
        one_sided_conditions(sites, selection),
        _doubts(sites),
        compare_sites(sites, selection),
        _row_counters(sites),
        _suspect_codes(sites),
        lost_rows(sites, selection),
    ):
        yield from (found := list(kind))[:_MOST_OF_A_KIND]
        if found[_MOST_OF_A_KIND:]:
            yield f"and {len(found) - _MOST_OF_A_KIND:,} more warnings like the last"


def columns_named(selection: Selection) -> list[str]:
    roles = selection.roles
    compared = (name for each in filter(None, [roles.where, roles.weight_expression]) for name in columns_of(each))
    others = filter(None, [selection.label_name or "label", selection.offset, selection.id])
    return [*selection.named_columns, *roles.derived, *compared, *others]


def _idle_recodes(sites: list[Site], selection: Selection, used_elsewhere: Sequence[str]) -> Iterator[str]:
    """A misspelt name would otherwise change nothing, silently."""
    key = partial(name_key, keep_case=selection.letter_case == "keep")
    used = [column.name for site in sites for column in site.description.columns]
    used += [*columns_named(selection), *used_elsewhere]
    recoded = dict.fromkeys(name for each in [selection, *selection.sites.values()] for name in each.recode or ())
    for setting, named in (("recode", recoded), ("reference", selection.reference), ("levels", selection.levels)):
        if idle := [name for name in named if key(name) not in set(map(key, used))]:
            yield f"data.{setting} names {listing(idle)}, which the model does not use"


def _sites_by_column(sites: list[Site], named_by: Callable[[Description], Iterable[str]]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for site in sites:
        for column in named_by(site.description):
            found[column].append(site.name)
    return found


def _doubts(sites: list[Site]) -> Iterator[str]:
    found: dict[Doubt, list[str]] = defaultdict(list)
    for site in sites:
        for doubt in site.description.doubts:
            found[doubt].append(site.name)
    return (in_words(doubt, f"site {listing(names)}") for doubt, names in found.items())


def _row_counters(sites: list[Site]) -> Iterator[str]:
    for column, names in _sites_by_column(sites, lambda own: own.row_counters).items():
        yield (
            f"column {column!r} looks like a row counter at site {listing(names)}, and is fitted as a feature; "
            "if it is one, name it in data.exclude"
        )


def _suspect_codes(sites: list[Site]) -> Iterator[str]:
    for column, names in _sites_by_column(sites, lambda own: own.suspect_codes).items():
        sides = {site.description.suspect_codes.get(column) for site in sites}
        if "low" in sides or 2 * len(names) <= len(sites):  # at most sites, 999 is more likely a cap than a code
            yield (
                f"column {column!r} has a value such as {-99 if 'low' in sides else 999} far from all its others at "
                f"site {listing(names)}; if that stands for missing, declare it in data.missing or data.recode"
            )


def lost_rows(sites: list[Site], selection: Selection) -> Iterator[str]:
    for site in sites:
        own = site.description
        in_file = own.rows + own.dropped + own.held_out * bool(selection.holdout)
        for what, lost, every, columns in (
            ("rows", own.dropped, in_file, own.gappy_columns),
            ("held-out rows", own.held_out_dropped, own.held_out + own.held_out_dropped, own.held_out_gappy_columns),
        ):
            if lost > MANY * every:
                named = selection.roles.sources(columns)
                cause = f"for missing values in {listing(named)}" if named else "for missing values or zero weights"
                yield f"site {site.name!r} loses {lost:,} of its {every:,} {what} {cause}"


def unscored_rows(
    site: Site, scored: int | None, unseen: Vector | None, design: Design, label: str | None
) -> str | None:
    """`scored` is None if the site keeps its score."""
    if (lost := site.description.held_out - (scored or 0)) <= MANY * site.description.held_out:
        return None
    by_term = [[each.column for each in term if each.levels] for term in design.terms] + [[label or "label"]]
    columns = dict.fromkeys(itertools.chain(*itertools.compress(by_term, [] if unseen is None else unseen)))
    cause = "have a level that training did not see" + (f", in {listing(columns)}" if columns else "")
    if scored is None:
        return f"site {site.name!r} keeps its held-out score, which would single out rows, since some {cause}"
    return f"site {site.name!r} scores only {scored:,} of its {scored + lost:,} held-out rows: the others {cause}"
