"""A real site with `memory` in its file, on data several times that size: its peak memory, its time, and its answer.

A hub and the site are processes, and the site has the default rules. The second job has a `where`, so the site
compares it with the first. Each answer is checked by a Newton step on the same rows, which are made again piece by
piece.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import psutil
from scipy.special import expit

from benchmarks.consortium import Consortium
from starfed_agent.large.capacity import bytes_in

_CELLS_IN_A_PIECE = 2_000_000
_ARMS = np.array(["high", "low", "placebo"])


def piece(number: int, columns: int) -> pl.DataFrame:
    """Two factors, a label, an age that 1% lack, and measurements with all their digits, as R and pandas write them."""
    rng, rows = np.random.default_rng(number), _CELLS_IN_A_PIECE // columns
    age, arm, is_male = rng.integers(30, 85, rows), rng.integers(3, size=rows), rng.random(rows) < 0.5
    measured = rng.standard_normal((columns - 4, rows))
    risk = 0.04 * (age - 58) + 0.5 * (arm == 0) - 0.3 * is_male + 0.1 * measured.sum(axis=0)
    known = {"age": np.where(rng.random(rows) < 0.01, np.nan, age), "y": 1 * (rng.logistic(size=rows) < risk)}
    factors = {"arm": _ARMS[arm], "sex": np.where(is_male, "m", "f")}
    return pl.DataFrame(known | factors | {f"x{at}": each for at, each in enumerate(measured)}, nan_to_null=True)


def write(path: Path, size: float, columns: int) -> int:
    """Gives the number of pieces."""
    written = 0
    for number in itertools.count():
        if written >= size:
            break
        if path.suffix == ".csv":
            with path.open("ab") as file:
                piece(number, columns).write_csv(file, include_header=not number)
            written = path.stat().st_size
        else:
            path.mkdir(exist_ok=True)
            piece(number, columns).write_parquet(part := path / f"{number:06}.parquet")
            written += part.stat().st_size
    return number


def distance(model: dict[str, Any], pieces: Iterator[pl.DataFrame]) -> float:
    """From the optimum, in standard errors."""
    names, point = list(model["coefficients"]), np.array([model["intercept"], *model["coefficients"].values()])
    gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
    for rows in pieces:
        terms = (name.removesuffix("]").partition("[") for name in names)
        design = np.column_stack(
            [np.ones(len(rows)), *(rows[name] == level if level else rows[name] for name, _, level in terms)]
        )
        chances = expit(design @ point)
        gradient += design.T @ (chances - rows["y"].to_numpy())
        hessian += design.T @ (design * (chances * (1 - chances))[:, None])
    covariance = np.linalg.inv(hessian)
    return float(np.max(np.abs(covariance @ gradient) / np.sqrt(covariance.diagonal())))


def measure(folder: Path, keys: str, pieces: int, columns: int) -> None:
    consortium = Consortium(folder, {"east": pd.DataFrame()})
    site_file = folder / "east.toml"
    site_file.write_text(site_file.read_text().replace('data = "east.csv"\n', keys))
    with consortium.running() as hub:
        site = psutil.Process(consortium.processes["east"].pid)
        for choice, chosen in (({}, pl.lit(True)), ({"where": "age > 40"}, pl.col("age") > 40)):
            began, cpu, private, disk = time.monotonic(), sum(site.cpu_times()[:2]), 0, 0
            free, id = psutil.disk_usage(str(folder)).free, hub.submit({"data": {"label": "y"} | choice})
            while not (job := hub.jobs()[-1])["has_ended"]:
                assert job["state"] != "awaiting approval" and site.status() != psutil.STATUS_ZOMBIE, consortium.log
                held = site.memory_info()
                private = max(private, held.rss - held.shared)
                disk = max(disk, free - psutil.disk_usage(str(folder)).free)
                time.sleep(0.1)
            seconds, cpu, result = time.monotonic() - began, sum(site.cpu_times()[:2]) - cpu, hub.result(id)
            assert result.converged and result.model, consortium.log
            rows = (piece(number, columns).drop_nulls().filter(chosen) for number in range(pieces))
            print(
                f"{choice.get('where', 'all rows'):>10}: peak {_peak(site.pid) / 1e6:,.0f} MB "
                f"({private / 1e6:,.0f} MB in no file); {disk / 1e9:.1f} GB more on disk; {seconds:.0f} s, "
                f"CPU {cpu:.0f} s; {distance(result.model, rows):.0e} standard errors from the optimum",
                flush=True,
            )


def _peak(process: int) -> int:
    """The kernel's own record of the resident set since the process began, with the pages of mapped files."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", default="400MB")
    parser.add_argument("--times", type=float, default=5, help="the data's size on disk, over the limit")
    parser.add_argument("--columns", type=int, default=50)
    parser.add_argument("--format", choices=["csv", "parquet"], default="csv")
    parser.add_argument("--without-limit", action="store_true", help="the same data, at a site with no `memory`")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:  # /tmp is often in memory
        data, size = Path(name) / f"rows.{options.format}", options.times * bytes_in(options.memory)
        pieces = write(data, size, options.columns)
        keys = f'data = "{data.name}"\n' + f'memory = "{options.memory}"\n' * (not options.without_limit)
        rows = pieces * (_CELLS_IN_A_PIECE // options.columns)
        print(f"{size / 1e9:g} GB, {rows:,} rows by {options.columns}; {', '.join(keys.splitlines())}", flush=True)
        measure(Path(name), keys, pieces, options.columns)


if __name__ == "__main__":
    main()
