"""Data, jobs and runs that tests share."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import typer.main
from scipy.special import expit

import starfed
from starfed.api import simulate_job
from starfed.cli import main
from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import LocalJob, table_source
from starfed_agent.readers.toml import read_toml

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")


PAPERS = ["rgem", "gem", "pdg", "rpdg", "varag", "ssnm", "katyusha"]


def label(settings):
    return "-".join(map(str, settings.values())) if isinstance(settings, dict) else None


def make_data(loss="logistic", rows=240, features=4, seed=0, raw=False):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features)) + 0.3 * rng.standard_normal((rows, 1))
    predictor = X @ rng.standard_normal(features) * 1.2 / np.sqrt(features) + 0.3
    if loss in ("logistic", "hinge"):
        y = rng.random(rows) < expit(predictor)
    elif loss == "poisson":
        y = rng.poisson(np.exp(predictor))
    elif loss == "multinomial":
        y = np.digitize(predictor + rng.standard_normal(rows), [-0.5, 0.7])
    else:
        y = predictor + rng.standard_t(4, rows)
    return (X + 3) * 10 ** rng.uniform(-3, 3, features) if raw else X, y.astype(float)


def shards(rows, sites=3):
    """Of unequal sizes."""
    return np.split(np.arange(rows), (rows * (np.arange(1, sites) / sites) ** 1.5).astype(int) + 1)


def sources(X, y, sites=3, weights=None):
    table = array_table(X, y, weights)
    return {f"s{at:03}": table_source(f"s{at:03}", table.take(rows)) for at, rows in enumerate(shards(len(y), sites))}


def fit(X, y, model=None, method=None, sites=3, observe=None, **tables):
    job = {"data": {"label": "label"}, "model": model or {}, "method": method or {}} | tables
    return simulate_job(LocalJob.load(job), sources=sources(X, y, sites), observe=observe)


def weights_of(outputs, status="converged"):
    """The intercept, then the coefficients."""
    assert outputs.result.status == status, outputs.result.reason
    return np.array([outputs.model.intercept, *outputs.model.coefficients.values()])


def iterates(X, y, model, method, sites=3, of=lambda world: world.run.progress.point()):
    """`of` after each training round."""
    seen = {}

    def observe(world):
        if world.run.progress.point:
            seen[world.run.counts.phase("training").rounds] = np.array(of(world))

    fit(X, y, model, method, sites, observe)
    return seen


def toml_text(job):
    def spell(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {spell(each)}" for key, each in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False, default=str)

    return "".join(f"[{name}]\n" + "".join(f"{k} = {spell(v)}\n" for k, v in job[name].items()) for name in job)


def write_job(folder, job, name="job.toml"):
    (folder / name).write_text(toml_text(job))
    return folder / name


def write_sites(folder, frame, sites=3, names="abcdefgh"):
    for name, rows in zip(names, shards(len(frame), sites), strict=False):
        frame.iloc[rows].to_csv(folder / f"{name}.csv", index=False)
    return [str(folder / f"{name}.csv") for name in names[:sites]]


def frame_of(X, y):
    return pd.DataFrame(X, columns=[f"x{at}" for at in range(X.shape[1])]).assign(y=y)


def write_columns(folder, X, y, sites=3):
    """Each site's columns in a row order of its own. Returns the job's [data]."""
    frame, files = frame_of(X, y).assign(id=[f"p{row}" for row in range(len(y))]), []
    for at, columns in enumerate(np.array_split(frame.columns[:-2], sites)):
        files.append(str(folder / f"{'abc'[at]}.csv"))
        frame[["id", *columns]].sample(frac=1, random_state=at).to_csv(files[-1], index=False)
    frame[["id", "y"]].to_csv(folder / "labels.csv", index=False)
    return {"partition": "columns", "files": files, "id": "id", "labels": str(folder / "labels.csv"), "label": "y"}


def write_blocks(folder, with_last, quadratic=True):
    """Three blocks and perhaps a last one; returns the job's [data], every block, and b."""
    rng, blocks = np.random.default_rng(0), []
    for size in (2, 5, 3, 4)[: 3 + with_last]:
        root = rng.standard_normal((size, size))
        cost = {"P": root @ root.T / size + np.eye(size), "q": rng.standard_normal(size)} if quadratic else {}
        blocks.append({"A": rng.standard_normal((4, size))} | cost)
    b = 3 * rng.standard_normal(4)
    if with_last:
        blocks[3]["A"] = np.eye(4) + 0.1 * blocks[3]["A"]
    for name, block in zip("abc", blocks, strict=False):
        np.savez(folder / f"{name}.npz", **block)
    np.savez(folder / "last.npz", b=b, **(blocks[3] if with_last else {}))
    files = [str(folder / f"{name}.npz") for name in "abc"]
    return {"partition": "blocks", "files": files, "constraint": str(folder / "last.npz")}, blocks, b


def solution(model):
    return np.concatenate([*model["blocks"].values(), model.get("last_block", [])])


def public_case(name, **changes):
    """A job of configs/cases, on the shared data."""
    job = read_toml(ROOT / "configs" / "cases" / f"{name}.toml")
    job = json.loads(json.dumps(job).replace("../../data", str(DATA)))
    return job | {table: job.get(table, {}) | keys for table, keys in changes.items()}


def converged(job, out=None, runner=None):
    result = (runner or starfed.simulate)(job, out)
    assert result.converged, result.details["reason"]
    return result


def flat(model):
    return np.array([model["intercept"], *model["coefficients"].values()])


@dataclass
class Finished:
    code: int
    out: str
    err: str


typer.main.get_command = cache(typer.main.get_command)  # or each call would build all the commands again


def cli(*arguments):
    """The command line, in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["starfed", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as exit:
            code = exit.code
    return Finished(code, out.getvalue(), err.getvalue())


def leaves(document, like=None, path=()):
    """Each number or text in nested tables and lists, with its path. `like` keeps only the places that it has."""
    if not isinstance(document, dict | list):
        yield path, document
        return
    like = document if like is None else like
    for key in like if isinstance(like, dict) else range(len(like)):
        yield from leaves(document[key], like[key], (*path, key))
