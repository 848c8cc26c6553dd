"""The fewest rows that a sum may cover, for the sums whose rows are chosen while they are computed."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Indices, Mask, Vector


@dataclass(frozen=True)
class RowMinimums:
    batch: int = 0
    subset: int = 0
    cell: int = 0
    secret: bytes = field(default=b"", repr=False)
    group: int = 0
    """Of rows whose predictions are shown as one. Unlike `cell`, it holds at an agent too."""

    def draw_batch(self, rows: int, count: int, rng: np.random.Generator) -> Indices | None:
        """None for all rows. The rows left out count too, since the whole sum less the batch's is theirs."""
        count = max(count, self.batch)
        if count >= rows or count > rows - self.batch:
            return None
        if self.batch <= 1:
            return rng.integers(rows, size=count)
        # A server that knew which rows are in each batch could solve for them.
        seed = hashlib.blake2b(rng.bytes(16), key=self.secret).digest()
        return np.random.default_rng(int.from_bytes(seed)).choice(rows, count, replace=False)

    def at_least(self, sizes: Vector, threshold: float) -> Mask:
        """The rows whose size reaches the threshold, less as many as keep both parts from being small."""
        kept = sizes >= threshold
        if 0 < np.count_nonzero(~kept) < self.subset:
            kept[np.argsort(sizes)[: self.subset]] = False
        return kept & (np.count_nonzero(kept) >= self.subset)
