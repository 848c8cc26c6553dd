"""Warnings that one column may mean different things at different sites. Each needs a gross sign."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from starfed_core.base.errors import listing
from starfed_core.design.harmonise import Site
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import level_key, level_order, name_key

_FEWEST_ROWS = 10
_SPREAD_RATIO, _LEVEL_RATIO, _SPREADS_APART = 8.0, 2.0, 4.0
_PUNCTUATION = str.maketrans(
    dict.fromkeys("\u2018\u2019`\u00b4", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("-_\u2010\u2011\u2013\u2014\u2212", " ")
)


def compare_sites(sites: list[Site], selection: Selection) -> Iterator[str]:
    keep_case = selection.letter_case == "keep"
    sites = [site for site in sites if site.description.kind == "table" and site.description.rows >= _FEWEST_ROWS]
    levels: dict[str, dict[str, Mapping[str, int]]] = defaultdict(dict)
    numbers: dict[str, dict[str, _Spread]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for site in sites:
        own, moments = site.description, site.moments.spread(site.support, site.description.width)
        for column, mean, variance in zip(own.columns, moments.mean, moments.variance, strict=True):
            name = spellings.setdefault(name_key(column.name, keep_case), column.name)
            if column.levels is None:
                numbers[name][site.name] = _Spread(float(mean), math.sqrt(max(variance, 0)))
            else:
                levels[name][site.name] = column.levels
        if own.label is None and own.weight:
            spread = _Spread(own.label_mean, math.sqrt(max(own.label_squares, 0) / own.weight))
            numbers[selection.label_name or "label"][site.name] = spread
    derived = selection.roles.derived
    for name, counts in levels.items():
        yield from filter(
            None, [_unlike_levels(name, counts, keep_case), None if name in derived else _one_level(name, counts)]
        )
    for name, spreads in numbers.items():
        is_basis = name in derived and derived[name].index  # a piece of a spline is 0 over much of the range
        yield from filter(
            None,
            [
                _unlike_codes(name, spreads) or _unlike_scale(name, spreads),
                None if is_basis else _one_number(name, spreads),
            ],
        )


def _unlike_levels(column: str, by_site: Mapping[str, Mapping[str, int]], keep_case: bool) -> str | None:
    """Sites with the same levels are compared once."""
    kinds: dict[frozenset[str], tuple[str, Counter[str]]] = {}
    for site, counts in by_site.items():
        keyed = {level_key(level, keep_case): count for level, count in counts.items()}
        kinds.setdefault(frozenset(keyed), (site, Counter()))[1].update(keyed)
    if not (found := _twins(kinds) or _strangers(kinds)):
        return None
    one, other = (f"site {site!r} has {listing(sorted(by_site[site], key=level_order), 6)}" for site in found)
    remedy = "if some mean the same, join them with data.recode"
    return f"column {column!r}: the sites' levels differ ({one}; {other}); {remedy}"


_Kinds = Mapping[frozenset[str], tuple[str, Counter[str]]]


def _twins(kinds: _Kinds) -> tuple[str, str] | None:
    """Two levels that no site has both of, and that differ only in punctuation or are each the second of two."""
    by_outline: dict[str, tuple[str, frozenset[str]]] = {}
    for own in kinds:
        for level in own:
            first, holder = by_outline.setdefault(level.translate(_PUNCTUATION), (level, own))
            if first not in own:
                return kinds[holder][0], kinds[own][0]
    pairs = [own for own in kinds if len(own) == 2]
    if len(pairs) == 2 and max(map(len, kinds)) == 2 and all(min(kinds[own][1].values()) >= 5 for own in pairs):
        return kinds[pairs[0]][0], kinds[pairs[1]][0]
    return None


def _strangers(kinds: _Kinds) -> tuple[str, str] | None:
    """Two groups of sites, each with most of its rows in levels that the other lacks. A column that is constant at
    each site only names the site."""
    varied = sorted((own for own in kinds if len(own) > 1), key=lambda own: -kinds[own][1].total())
    if not varied:
        return None
    known, others = set(varied[0]), varied[1:]

    def is_akin(own: frozenset[str]) -> bool:
        counts = kinds[own][1]
        return 2 * sum(counts[level] for level in own & known) >= counts.total() or 2 * len(own & known) > len(known)

    while akin := list(filter(is_akin, others)):
        known, others = known.union(*akin), [own for own in others if not is_akin(own)]
    return (kinds[varied[0]][0], kinds[others[0]][0]) if others else None


class _Spread(NamedTuple):
    mean: float
    deviation: float

    @property
    def in_words(self) -> str:
        return f"mean {self.mean:.6g} and SD {self.deviation:.4g}"

    def is_of_two(self, low: int) -> bool:
        """Whether the values are `low` and the next whole number, as far as two moments can show."""
        return self.deviation > 0 and math.isclose(self.deviation**2, (self.mean - low) * (low + 1 - self.mean))


def _unlike_codes(column: str, by_site: Mapping[str, _Spread]) -> str | None:
    varied = {site: each for site, each in by_site.items() if each.deviation}
    zero, one = ([site for site, each in varied.items() if each.is_of_two(low)] for low in (0, 1))
    if not (zero and one and len(zero) + len(one) == len(varied)):
        return None
    return (
        f"column {column!r} is 0 or 1 at site {zero[0]!r}, but 1 or 2 at site {one[0]!r}; "
        "give both the same codes with data.recode"
    )


def _unlike_scale(column: str, by_site: Mapping[str, _Spread]) -> str | None:
    """Another unit multiplies a column's size. Among many sites a size counts as far only if none lies near it."""
    varied = {site: each for site, each in by_site.items() if each.deviation and not each.is_of_two(0)}
    ordered = sorted(varied, key=lambda site: math.hypot(*varied[site]))
    for cut in range(1, len(ordered)):
        if _are_far_apart(varied[ordered[cut - 1]], varied[ordered[cut]]):
            odd, usual = (cut - 1, cut) if 2 * cut < len(ordered) else (cut, cut - 1)
            one, other = (f"at site {ordered[at]!r} it has {varied[ordered[at]].in_words}" for at in (odd, usual))
            return (
                f"column {column!r} is on different scales: {one}, but {other}; "
                "data.recode can convert a unit, and data.missing declares a code for missing"
            )
    return None


def _one_level(column: str, by_site: Mapping[str, Mapping[str, int]]) -> str | None:
    """A factor that has one level at most sites is mostly a mark of the site."""
    values = {site: repr(min(counts)) if len(counts) == 1 else None for site, counts in by_site.items()}
    return _constant(column, values) if 2 * sum(map(bool, values.values())) <= len(values) else None


def _one_number(column: str, by_site: Mapping[str, _Spread]) -> str | None:
    return _constant(column, {site: None if each.deviation else f"{each.mean:.6g}" for site, each in by_site.items()})


def _constant(column: str, by_site: Mapping[str, str | None]) -> str | None:
    """None stands for a site where it varies. A column that varies at no site is one of the sites' own attributes."""
    constant = {site: value for site, value in by_site.items() if value is not None}
    if not 0 < len(constant) < len(by_site):
        return None
    value = min(values) if len(values := set(constant.values())) == 1 else "the same"
    return (
        f"column {column!r} is {value} in every row at site {listing(constant)}, and varies elsewhere; "
        "if that stands for missing, declare it with data.recode"
    )


def _are_far_apart(small: _Spread, large: _Spread) -> bool:
    size, spread = math.hypot(*large) / math.hypot(*small), large.deviation / small.deviation
    is_just_scaled = small.mean * large.mean > 0 and abs(math.log(large.mean / small.mean / spread)) < math.log(1.5)
    is_disjoint = abs(large.mean - small.mean) > _SPREADS_APART * math.hypot(small.deviation, large.deviation) / 1.5
    # A few large values set a skewed column's size, which therefore differs widely for ordinary reasons.
    is_skewed = all(0 < 2 * each.mean < each.deviation < 20 * each.mean for each in (small, large))
    if min(size, spread) > _SPREAD_RATIO * (6 if is_skewed else 1):
        return True
    return size > _LEVEL_RATIO and is_just_scaled and is_disjoint
