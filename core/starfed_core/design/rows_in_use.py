"""What the analyst is told of the rows that a job leaves out."""

from collections.abc import Iterator

from starfed_core.base.errors import listing
from starfed_core.design.harmonise import Site
from starfed_core.job.data_table import Selection


def notes_on_rows(sites: list[Site], selection: Selection, is_pooled: bool) -> Iterator[str]:
    if hiding := [site.name for site in sites if site.description.hides_dropped]:
        where = "some site" if is_pooled else listing(hiding)
        yield f"the dropped rows at {where} are so few that they are not counted"
    if selection.where:
        yield f"data.where leaves out {sum(site.description.unselected for site in sites):,} rows"
    if effective := effective_rows(sites):
        rows = sum(site.description.rows for site in sites)
        yield f"under the weights, the {rows:,} rows have an effective sample size of {effective:,.1f}"
    yield from (f"warning: {each}" for each in absent_words(sites, selection))
    empty = [site for site in sites if site.description.kind in ("table", "sparse") and not site.description.rows]
    if passed_over := [site.name for site in empty if site.description.unselected and not site.description.dropped]:
        yield f"data.where leaves no row at {listing(passed_over)}"
    if gappy := [site for site in empty if site.name not in passed_over]:
        columns = dict.fromkeys(name for site in gappy for name in site.description.empty_columns)
        cause = f"; {listing(columns)} is empty" if columns else ""
        yield f"no usable row at {listing(site.name for site in gappy)}: every row there lacks a value{cause}"


def effective_rows(sites: list[Site]) -> float | None:
    """Kish's, where the sites give the squares of their weights."""
    squares = sum(site.description.squared_weights for site in sites)
    return sum(site.description.weight for site in sites) ** 2 / squares if squares else None


def absent_words(sites: list[Site], selection: Selection) -> Iterator[str]:
    for at, (column, word) in enumerate(selection.roles.words):
        if not any(sum(site.description.has_words[at : at + 1]) for site in sites):
            yield f"no site reports rows with {word!r} in column {column!r}; check its spelling"
