"""What leaves a site, in a steward's words."""

import json
from collections.abc import Collection, Iterator

from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.doubts import in_words
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.tabulation import Tabulation

_WHICH_SHOWS = {
    Disclosure.GRADIENT: "which shows each feature's sum by class",
    Disclosure.CURVATURE_MATRIX: "which shows every two-way table of the features, small cells included",
    Disclosure.FOLD_SUMS: "which by subtraction shows each fold's own, however small its cells",
    Disclosure.ROW_VALUES: "in each round",
    Disclosure.BLINDED_IDS: "from which the server learns how many there are, and which of its own are among them",
}
_SUMS = "sums over the rows that fit a model, such as a gradient, which show each column's total by outcome"
_IN_PLAIN_WORDS = {
    "the names of columns and levels, and counts of rows": ("DESCRIPTION", "PROFILE", "NAMES", "COUNTS", "FINDINGS"),
    "each column's mean and variance": ("PROFILE", "MOMENTS", "POWER_SUMS", "KIND_OF_VALUES"),
    "counts by arm, with ranges in place of small ones": ("TABLE_CELLS",),
    "a histogram of each column that needs quantiles, with several rows in every bin": ("HISTOGRAMS",),
    _SUMS: (),
    "a curvature matrix and others like it, which show every two-way table": (
        *("CURVATURE_MATRIX", "SQUARED_GRADIENTS", "TIMED_MATRICES"),
    ),
    "those sums for each fold of the rows too, in which a cell can be smaller than the rules allow": ("FOLD_SUMS",),
    "a fitted model's predictions, summed over the rows with one variable changed": ("PREDICTION_SUMS",),
    "how well a model predicts the held-out rows": ("HELD_OUT_SUMS",),
    "how well a model predicts its rows, and counts by outcome of groups with like risks": ("PREDICTION_SCORES",),
    "a model fitted to this site's rows alone, or its coefficients": ("LOCAL_MODEL", "COEFFICIENTS"),
    "this site's own estimate of one coefficient, which the results show beside its name": (
        "OWN_ESTIMATE",
        "OWN_ERROR",
    ),
    "THE OTHER SITES ARE SHOWN this site's gradient and curvature matrix too, within totals that they can take apart": (
        "RELAYED",
    ),
    "A NUMBER FOR EVERY ROW, and which rows lack a value": ("ROW_VALUES", "SPAN", "INCOMPLETE_ROWS"),
    "which of the analyst's ids this site holds": ("BLINDED_IDS",),
    "sums over the rows, each with random noise added": ("NOISY_GRADIENT", "NOISY_MOMENTS", "NOISY_MATRIX"),
    "": ("KEY", "ERROR"),
}
"""A kind that is not named here counts among the sums."""


def in_plain_words(kinds: Collection[Disclosure]) -> list[str]:
    names = {each.name for each in kinds}
    has_sums = bool(names.difference(*_IN_PLAIN_WORDS.values()))
    return [text for text, own in _IN_PLAIN_WORDS.items() if (has_sums if text == _SUMS else text and names & {*own})]


def kinds_sent(permit: Permit, policy: Policy) -> Iterator[str]:
    yield from (", ".join(filter(None, [kind.value, _WHICH_SHOWS.get(kind)])) for kind in permit.disclosures)
    if permit.manifest.has_batches:
        yield f"gradients over random batches of at least {max(policy.min_rows, 1):,} rows"


def tabulation_lines(own: Tabulation) -> Iterator[str]:
    yield "These are the figures that it would send by its own rules. A count is its least, likely and greatest value:"
    yield f"  {own.model_dump_json(exclude_defaults=True, exclude={'columns'})}"
    for column in own.columns:
        text = column.model_dump_json(exclude_defaults=True, exclude={"moments": {"__all__": {"histogram"}}})
        bins = len(column.moments[0].histogram.masses) if column.moments else 0
        yield f"  {text}" + f", and a histogram of {bins:,} bins" * bool(bins)


def description_lines(reply: SiteDescription) -> Iterator[str]:
    """Where only names leave, the message has a 1 in place of each count, which a reader would take for one."""
    description, moments = reply.description, reply.moments
    shown = description.model_dump(mode="json", exclude_defaults=True, exclude={"fingerprint", "rows_key"})
    for column, key in [(shown.get("label"), "levels"), (shown.get("label_values"), "levels")] + [
        (each, "values") for each in shown.get("values", [])
    ]:
        if column and key in column:
            column[key] = list(column[key])
    yield "At set-up it would send this description, and a checksum of the values in use:"
    yield f"  {json.dumps(shown, ensure_ascii=False, separators=(',', ':'))}"
    yield from (f"The analyst would be warned of {in_words(each, 'this site')}." for each in description.doubts)
    numbers = [(at, each.name) for at, each in enumerate(description.columns) if each.levels is None]
    if moments is None or not numbers:
        return
    yield "with the mean, variance and count of nonzero values of each number column:"
    for at, name in numbers:
        yield f"  {name}: mean {moments.mean[at]:.6g}, variance {moments.squares[at] / max(description.rows, 1):.6g}"
