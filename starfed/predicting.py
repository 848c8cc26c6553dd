"""Predicting from Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from starfed import forking
from starfed.api import Result
from starfed_agent.offline.predict import Columns, Unseen, intervals_asked, read_model
from starfed_agent.offline.predict_in_parts import predict_files
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading


def predict(
    model: Result | str | PathLike[str],
    file: str | PathLike[str],
    *,
    se_fit: bool = False,
    interval: Literal["confidence", "prediction"] | None = None,
    level: float | None = None,
    unseen: Unseen = "blank",
    site: str | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Columns:
    """The columns that `starfed predict` writes, with None for a blank. `model` is a result, a model.json or its
    folder, and `reading` has any of a job's keys on how a file is read."""
    if unseen not in ("blank", "reference", "error"):
        raise InputError(f"unseen is 'blank', 'reference' or 'error', not {unseen!r}")
    intervals, overrides = intervals_asked(se_fit, interval, level), Reading.check(reading or {}, "reading")
    stored = model._fitted("this run") if isinstance(model, Result) else read_model(Path(model))
    if forking.is_unsafe:
        given = {"details": model.details, "model": model.model} if isinstance(model, Result) else str(Path(model))
        options = {"se_fit": se_fit, "interval": interval, "level": level, "unseen": unseen, "site": site}
        return dict(forking.in_new_process("predict", {"model": given, "reading": reading} | options, file))
    return predict_files(stored, [Path(file)], overrides, unseen, site, intervals)


def predict_as_ordered(orders: dict[str, Any], file: str) -> Columns:
    """In the new process."""
    model = orders.pop("model")
    return predict(model if isinstance(model, str) else Result(**model), file, **orders)
