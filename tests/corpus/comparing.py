"""One case under a release and under today's code."""

import csv
import io

import numpy as np

from corpus.jobs import CORRECTED
from releases import stored
from support import leaves

_FIGURES = ("intercept", "coefficients", "standard_errors", "classes")
_INFERENCE = ("rows", "deviance", "aic", "p_values", "robust_standard_errors")


def figures(folder):
    model, result = stored(folder, "model.json"), stored(folder, "result.json")
    inference = model.get("inference") or {}
    found = {key: model[key] for key in _FIGURES if key in model} | {
        key: inference[key] for key in _INFERENCE if key in inference
    }
    return dict(leaves(found | {"rows": result["rows"], "objective": result["objective"]}))


def _is_same(then, now):
    return now is not None and (
        then == now if isinstance(then, str) else bool(np.isclose(now, then, rtol=1e-4, atol=2e-5))
    )


def _cells(text):
    rows = list(csv.reader(io.StringIO(text)))
    return [
        f"{float(cell):.9g}" if cell[:1] and cell.lstrip("-")[:1].isdigit() else cell for row in rows for cell in row
    ]


def compare(case, release, run_today, folder):
    """`refused`, `same` or `corrected`; or else what broke. A stored model must predict alike in any case."""
    if release.run("simulate", case.job, "--out", folder / "then").code:
        return "refused"
    then, now = (run("predict", folder / "then" / "model.json", case.files[-1]) for run in (release.run, run_today))
    if not then.code and (now.code or _cells(now.out) != _cells(then.out)):
        return f"its stored model predicts otherwise: {now.err[-300:]}"
    if (finished := run_today("simulate", case.job, "--out", folder / "now")).code:
        return f"it stops: {finished.err[-300:]}"
    if own := run_today("predict", folder / "now", case.files[-1]).code:
        return f"today's model cannot predict its own file: exit status {own}"
    then, now = figures(folder / "then"), figures(folder / "now")
    if not (changed := [path for path, value in then.items() if not _is_same(value, now.get(path))]):
        return "same"
    return (
        "corrected"
        if set(case.traits) & CORRECTED[release.commit].keys()
        else f"{changed[0]} was {then[changed[0]]}, and is {now.get(changed[0])}"
    )
