"""Who is right where Starfed and R differ."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linprog

import starfed
from against_r.exact_fit import exact_fit, shares_left
from against_r.generated_fits import GeneratedFit
from starfed_core.base.arrays import Mask, Matrix, Vector

_CLOSE = 1e-3
"""In standard errors for an estimate, and as a share for a standard error."""


@dataclass(frozen=True)
class PooledFit:
    names: list[str]
    deviance: float
    estimates: Vector
    """NaN where R dropped the column."""
    errors: Vector
    design: Matrix

    @classmethod
    def read(cls, path: Path) -> PooledFit:
        names, deviance, *lines = path.read_text().replace("NA", "NaN").splitlines()
        numbers = np.array([line.split("\t") for line in lines], dtype=float)
        return cls(list(map(_plain, names.split("\t"))), float(deviance), numbers[0], numbers[1], numbers[2:])


def _plain(term: str) -> str:
    return ":".join(sorted(re.sub(r"[][]", "", term).replace("(Intercept)", "intercept").split(":")))


def _in_order(table: dict[str, float], names: list[str]) -> Vector:
    by_name = {_plain(term): value for term, value in table.items()}
    return np.array([by_name.get(name, np.nan) for name in names])


def is_separated(design: Matrix, labels: Vector, loss: str) -> bool:
    """By a linear program: some direction fits no row worse, and some row better."""
    if loss == "squared":
        return False
    rows = np.linalg.qr(design)[0]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    is_free = (labels == 0) | (loss == "logistic")
    gains, held = (rows * np.where(labels > 0, 1, -1)[:, None])[is_free], rows[~is_free]
    found = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), held, np.zeros(len(held)), bounds=(-1, 1))
    return bool(found.success and -found.fun > 1e-3)


def _rank_outcome(pooled: PooledFit, weights: Vector, kept: Mask) -> str | None:
    """A complaint about the columns that Starfed kept, if there is one."""
    shares = shares_left(pooled.design, weights, kept.tolist())
    if (shares[~kept] > 2e-7).any() or (~kept & np.isfinite(pooled.estimates) & (shares > 2e-11)).any():
        return "FAULT: dropped a column that is not aliased"
    return "FAULT: kept an aliased column" if (shares[kept] < 5e-12).any() else None


def outcome(problem: GeneratedFit, result: starfed.Result, pooled: PooledFit) -> str:
    labels, loss = problem.frame.y.to_numpy(float), problem.loss
    weights = problem.frame.w.to_numpy(float) if problem.is_weighted else np.ones(len(labels))
    if not result.converged:
        return _judge_refusal(result, pooled, labels, weights, loss)
    model: Any = result.model
    if set(map(_plain, model["coefficients"])) != set(pooled.names) - {"intercept"}:
        return "FAULT: other terms than R's"
    estimates = _in_order({"intercept": model["intercept"]} | model["coefficients"], pooled.names)
    errors = _in_order(model.get("standard_errors", {}), pooled.names)
    if not (kept := np.isfinite(errors)).any():
        return "FAULT: no standard errors"
    is_same_rank = (kept == np.isfinite(pooled.estimates)).all()
    apart = np.maximum(np.abs(estimates - pooled.estimates), np.abs(errors - pooled.errors))[kept] / errors[kept]
    agrees = is_same_rank and apart.max() < _CLOSE and np.isclose(model["inference"]["deviance"], pooled.deviance, 1e-5)
    if agrees and not is_separated(pooled.design[:, kept], labels, loss):
        return "agrees with R"
    if not is_same_rank and (complaint := _rank_outcome(pooled, weights, kept)):
        return complaint
    exact = exact_fit(pooled.design[:, kept], labels, weights, loss, estimates[kept])
    if exact is None:
        return "FAULT: converged, but there is no minimum"
    apart = np.maximum(np.abs(estimates[kept] - exact.coefficients), np.abs(errors[kept] - exact.errors)) / exact.errors
    if apart.max() > _CLOSE or exact.distance > 10 * _CLOSE + exact.rounding:
        return f"FAULT: converged, but {apart.max():.0e} from the exact fit, and {exact.distance:.0e} in all"
    if not np.isclose(model["inference"]["deviance"], exact.deviance, 1e-5):
        return "FAULT: another deviance than the exact fit's"
    if agrees:
        return "agrees with R"
    return "exact, where R " + ("is off" if is_same_rank else "keeps or drops another column")


def _judge_refusal(result: starfed.Result, pooled: PooledFit, labels: Vector, weights: Vector, loss: str) -> str:
    if "separated" not in result.details["reason"]:
        return f"FAULT: {result.status}"
    kept = np.ones(len(pooled.names), dtype=bool)
    while (aliased := kept & (shares_left(pooled.design, weights, kept.tolist()) < 1e-11)).any():
        kept[aliased.argmax()] = False
    design = pooled.design[:, kept]
    has_far_rows = (np.abs(design).max(axis=0) > 1e5 * np.quantile(np.abs(design), 0.9, axis=0))[
        design.all(axis=0)
    ].any()
    if is_separated(design, labels, loss) and not has_far_rows:  # those are beyond the linear program's precision
        return "separated, where R gives numbers"
    exact = exact_fit(design, labels, weights, loss, np.zeros(kept.sum()))
    return "FAULT: called separated, but there is a minimum" if exact else "separated, where R gives numbers"
