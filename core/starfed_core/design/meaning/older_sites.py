"""Sites of older editions beside newer ones. A site of today's edition checks its own reading; this is the rest."""

from collections.abc import Iterator, Mapping

import numpy as np

from starfed_core.base.errors import InputError, listing
from starfed_core.base.version import CURRENT, VERSION, Edition
from starfed_core.design.harmonise import Site
from starfed_core.job.arguments import bare
from starfed_core.job.conditions import Comparison, comparisons_in
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import as_number, is_missing_code, name_key


def check_older_sites(
    sites: list[Site], editions: Mapping[str, int], selection: Selection, are_masked: bool
) -> Iterator[str]:
    """Stops on a sign that two sites read the job in two ways, and warns where that could not be seen."""
    if not (older := [site for site in sites if editions[site.name] < CURRENT]) or selection.partition != "rows":
        return
    _check_missing_codes(sites, editions, selection)
    unseen = set()
    for each in comparisons_in(selection.roles):
        numbers = [number for word in each.constants if (number := as_number(word)) is not None]
        is_hidden = are_masked and each.root == selection.roles.where  # its count of rows is in a secure sum
        if each.is_equality and numbers and len(older) < len(sites) and not is_hidden:
            for site in (site for site in older if _matches_no_row(site, each, selection)):
                raise InputError(
                    f"site {site.name!r}, column {each.column!r}: {each.node.text} finds no row with that value there. "
                    "That site runs an older Starfed, which would find none in a column with value labels, where the "
                    f"other sites compare the codes; upgrade it there to {VERSION}"
                )
        with np.errstate(over="ignore"):
            if each.is_equality or any(float(np.float32(number)) != number for number in numbers):
                unseen.add(each.column)
    if unseen:
        yield (
            f"site {listing(site.name for site in older)} runs an older Starfed, so its "
            f"values of {listing(sorted(unseen))} "
            "were not compared with the other sites'. It also compares a column with value labels only by its labels, "
            f"and one in single precision inexactly; upgrade it there to {VERSION}"
        )


def _check_missing_codes(sites: list[Site], editions: Mapping[str, int], selection: Selection) -> None:
    """The first edition takes `Unknown` for a level where the job's code is `unknown`, and the second drops its
    rows."""
    second = [site for site in sites if editions[site.name] == Edition.SECOND]
    dropping = [site.name for site in second if site.description.dropped or site.description.hides_dropped]
    for site in (site for site in sites if dropping and editions[site.name] == Edition.FIRST):
        codes, keep_case = selection.reading_at(dropping[0]).missing or [], selection.letter_case == "keep"
        for column in filter(None, [*site.description.columns, site.description.label]):
            if any(is_missing_code(level, codes, keep_case) for level in column.levels or ()):
                raise InputError(
                    f"site {site.name!r}, column {column.name!r}: it runs an older Starfed, which takes a code of "
                    f"data.missing in another spelling for a level, where site {dropping[0]!r} drops those rows; "
                    f"upgrade it there to {VERSION}"
                )


def _matches_no_row(site: Site, comparison: Comparison, selection: Selection) -> bool:
    """As far as a description shows: for a comparison that is the whole of a term, of the label or of `where`."""
    own, is_negated = site.description, comparison.sign == "!="
    if bare(comparison.root) != comparison.node or not (own.rows or own.unselected):
        return False
    if comparison.root == selection.roles.where:
        return not (own.unselected or own.hides_dropped) if is_negated else not own.rows
    described = (
        each for each in (*own.columns, own.label) if each and name_key(each.name) == name_key(comparison.root.text)
    )
    return any(list(each.levels or ()) == ["TRUE" if is_negated else "FALSE"] for each in described)
