"""From the fit's coordinates to the parameters that a model reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from starfed_core.base.arrays import Matrix, Vector
from starfed_core.protocol.coordinates import by_column, estimates, fitted_terms, to_data_scale
from starfed_core.protocol.documents import Plan
from starfed_core.results.model import ByTerm


@dataclass(frozen=True)
class Parameters:
    """An intercept and coefficients on the data's scale. A model with further blocks says what those stand for."""

    plan: Plan
    is_by_class: bool = False

    def linear(self, x: Matrix) -> Matrix:
        """Along the first axis, without any constant."""
        return to_data_scale(self.plan, x)

    def values(self, x: Vector) -> Vector:
        return estimates(self.plan, x)

    def names(self) -> list[str]:
        """Of those that were fitted, once for all classes."""
        return fitted_terms(self.plan)

    def table(self, fitted: Vector) -> ByTerm:
        parts = fitted.reshape(-1, self.plan.outputs).T
        tables = [dict(zip(self.names(), part.tolist(), strict=True)) for part in parts]
        return dict(zip(self.plan.classes[1:], tables, strict=True)) if self.is_by_class else tables[0]

    def stored(self, x: Vector) -> dict[str, Any]:
        """Its fields of a `FittedModel`."""
        plan, rows = self.plan, by_column(self.plan, self.values(x))
        intercepts = rows[0] if plan.intercept else np.zeros(plan.outputs)
        names, rows = plan.design.names(), rows[int(plan.intercept) :]
        tables = [dict(zip(names, column.tolist(), strict=True)) for column in rows.T]
        if not self.is_by_class:
            return {"intercept": float(intercepts[0]), "coefficients": tables[0]}
        if plan.outputs < len(plan.classes):
            intercepts, tables = np.concatenate([[0.0], intercepts]), [dict.fromkeys(names, 0.0), *tables]
        else:
            intercepts = intercepts - intercepts.mean()  # a common shift changes no prediction
        by_class = {"intercept": intercepts.tolist(), "coefficients": tables}
        return {key: dict(zip(plan.classes, each, strict=True)) for key, each in by_class.items()}
