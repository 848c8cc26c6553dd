"""Dealing a site's rows into folds.

The whole file is dealt once into bundles, and a fold is always a union of bundles. So whatever numbers of folds are
asked for, no combination of their sums covers less than a bundle.
"""

import hashlib
import hmac
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from starfed_agent.data.row_keys import Keys, mixed
from starfed_core.base.arrays import Indices, Mask
from starfed_core.job.data_table import MOST_FOLDS

_EVEN_COUNTS = (10, 5, 1)
"""The bundles number a multiple of one of these, so that the usual numbers of folds come out even."""


@dataclass(frozen=True)
class Folds:
    numbers: Indices
    """For each of some rows, from 0."""
    count: int
    names: list[str] | None = None
    """None where the site has drawn them."""

    def members(self) -> Iterator[Mask]:
        """Of each fold that has rows here."""
        return (self.numbers == each for each in np.unique(self.numbers))


@dataclass(frozen=True)
class Draw:
    lines: Indices
    bundles: Indices
    turn: int
    """The fold of the first bundle differs between sites, so that the larger folds do too."""

    @classmethod
    def of(cls, secret: bytes, lines: Indices, keys: Keys, groups: Indices, least: int) -> Draw:
        """From the rows' content, not their order. A group's rows stay together, and a bundle has at least `least`."""
        seed = hmac.digest(secret, b"starfed folds" + np.sort(keys).astype("<u8").tobytes(), "sha256")
        sizes, of_groups = np.bincount(groups), np.zeros(groups.max(initial=-1) + 1, np.uint64)
        np.add.at(of_groups, groups, mixed(keys))
        chances = np.frombuffer(hashlib.shake_256(seed).digest(8 * len(sizes) + 8), "<u8")
        order = np.argsort(of_groups, kind="stable")[np.argsort(chances[1:], kind="stable")]
        bundles = np.empty(len(sizes), int)
        bundles[order] = _cut(sizes[order], max(least, 1))
        return cls(lines, bundles[groups], int(chances[0]) % 2**32)

    def folds(self, lines: Indices, count: int) -> Folds:
        """A line that the site's own reading of its file lacks moves no other."""
        at = np.minimum(self.lines.searchsorted(lines), len(self.lines) - 1)
        bundles = np.where(self.lines[at] == lines, self.bundles[at], lines % (self.bundles.max(initial=0) + 1))
        return Folds((bundles + self.turn) % count, count)


def _cut(sizes: Indices, least: int) -> Indices:
    """Each group's bundle, for groups of these sizes in a row."""
    ends = np.cumsum(sizes)
    rows = int(sizes.sum())
    most = min(rows // least, MOST_FOLDS)
    count = next((most - most % each for each in _EVEN_COUNTS if most >= each), 1)
    lasts, taken = [], 0
    for number in range(1, count):
        last = int(ends.searchsorted(max(rows * number // count, taken + least)))
        if last >= len(ends) or rows - (taken := int(ends[last])) < least:
            break
        lasts.append(last)
    return np.searchsorted(lasts, np.arange(len(sizes)))


def splits_a_group(groups: Indices, parts: Indices) -> bool:
    """Whether the rows of some group are in several parts."""
    of_group = np.zeros(groups.max(initial=-1) + 1, parts.dtype)
    of_group[groups] = parts
    return bool((of_group[groups] != parts).any())
