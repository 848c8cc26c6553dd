"""The job's [path]: which penalties are fitted, and how one of them is chosen."""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import model_validator

from starfed_core.job.data_table import Data, FoldsKey
from starfed_core.job.settings import NonNegative, Settings

AUTO_PENALTIES = 20
_MOST_MODELS = 10_000


class PenaltyPath(Settings):
    l1: list[NonNegative] | Literal["auto"] = []
    l2: list[NonNegative] = []
    metric: Literal["loss", "accuracy", "auc", "rmse", "concordance"] = "loss"
    folds: FoldsKey | None = None
    choose: Literal["min", "1se"] = "min"

    @model_validator(mode="after")
    def _check(self) -> Self:
        firsts = AUTO_PENALTIES if self.l1 == "auto" else len(set(self.l1))
        if max(firsts, 1) * max(len(set(self.l2)), 1) > _MOST_MODELS:
            raise ValueError(f"it asks for more than the limit of {_MOST_MODELS:,} models")
        if self.folds and not (self.l1 or self.l2):
            raise ValueError('folds choose among penalties, so set l1 = "auto", or list l1 or l2')
        if self.choose == "1se" and not self.folds:
            raise ValueError('choose = "1se" needs folds, which give the standard error')
        return self

    def pairs(self, l1: float, l2: float, found: Sequence[float]) -> list[tuple[float, float]]:
        """Most penalised first, with these for a key that lists nothing. Under "auto", `found` are the values of l1;
        until they are known, one positive value stands for them."""
        firsts = sorted(set((found or [1.0]) if self.l1 == "auto" else self.l1 or [l1]), reverse=True)
        return [(first, second) for second in sorted(set(self.l2 or [l2]), reverse=True) for first in firsts]

    def with_folds(self, data: Data) -> Data:
        """Sites learn of the folds with the other parts that columns play. That is no key that the job has set."""
        if "folds" in data.model_fields_set:
            raise ValueError("unknown key 'data.folds'; it belongs under [path]")
        folded = data.model_copy(update={"folds": self.folds})
        folded.model_fields_set.remove("folds")
        return folded
