"""A real site with `memory` in its file, on data several times that size: its peak memory, its time, and its answer.

A hub and the site are processes, and the site has the default rules. The second job has a `where`, so the site
compares it with the first. Each answer is checked by a Newton step on the same rows, which are made again piece by
piece.
"""

import argparse
import contextlib
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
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
_FIRST_SECOND, _SECONDS = 1_420_070_400, 10 * 365 * 86_400


@dataclass(frozen=True)
class Rows:
    columns: int
    is_export: bool
    """As a hospital's: with a patient's id that has letters, the second of admission, and decimal commas."""

    @property
    def in_a_piece(self) -> int:
        return _CELLS_IN_A_PIECE // self.columns

    def piece(self, number: int) -> pl.DataFrame:
        """Two factors, a label, an age that 1% lack, and measurements with all their digits, as R writes them."""
        rng, rows = np.random.default_rng(number), self.in_a_piece
        age, arm, is_male = rng.integers(30, 85, rows), rng.integers(3, size=rows), rng.random(rows) < 0.5
        measured = rng.standard_normal((self.columns - 4 - 2 * self.is_export, rows))
        risk = 0.04 * (age - 58) + 0.5 * (arm == 0) - 0.3 * is_male + 0.1 * measured.sum(axis=0)
        known = {"age": np.where(rng.random(rows) < 0.01, np.nan, age), "y": 1 * (rng.logistic(size=rows) < risk)}
        factors = {"arm": _ARMS[arm], "sex": np.where(is_male, "m", "f")}
        frame = pl.DataFrame(known | factors | {f"x{at}": each for at, each in enumerate(measured)}, nan_to_null=True)
        if not self.is_export:
            return frame
        patients = rng.integers(rows * (number + 1), size=rows) * 7919 % 1_000_000_007  # half have been before
        admitted = pl.from_epoch(pl.Series(_FIRST_SECOND + rng.integers(_SECONDS, size=rows)))
        return frame.with_columns(patient="P" + pl.Series(patients).cast(pl.String), admitted=admitted)

    def as_csv(self, number: int, has_header: bool) -> bytes:
        form: dict[str, Any] = {"separator": ";", "decimal_comma": True} if self.is_export else {}
        text: str = self.piece(number).write_csv(include_header=has_header, datetime_format="%F %T", **form)
        return text.encode()


def write(size: float, write_piece: Callable[[int], int]) -> int:
    """Gives the number of pieces."""
    written = itertools.accumulate(map(write_piece, itertools.count()))
    return next(count for count, total in enumerate(written, 1) if total >= size)


@contextlib.contextmanager
def as_csv(folder: Path, rows: Rows, size: float) -> Iterator[tuple[str, int]]:
    """Like the next two, it gives the site's `data` and the number of pieces."""
    with (folder / "rows.csv").open("wb") as file:
        pieces = write(size, lambda number: file.write(rows.as_csv(number, has_header=not number)))
    yield '"rows.csv"', pieces


@contextlib.contextmanager
def as_parquet(folder: Path, rows: Rows, size: float) -> Iterator[tuple[str, int]]:
    def write_piece(number: int) -> int:
        rows.piece(number).write_parquet(part := folder / "rows" / f"{number:06}.parquet", mkdir=True)
        return part.stat().st_size

    yield '"rows"', write(size, write_piece)


@contextlib.contextmanager
def as_query(folder: Path, rows: Rows, size: float) -> Iterator[tuple[str, int]]:
    """Its size is that of the result as text."""
    kinds = {pl.String(): "text", pl.Int64(): "int", pl.Float64(): "float8"}
    columns = ", ".join(f"{name} {kinds.get(kind, 'timestamp')}" for name, kind in rows.piece(0).schema.items())
    with import_module("tests.postgres").cluster() as database:
        database.execute(f"create unlogged table t ({columns})")
        with database.connect() as connection, connection.cursor().copy("copy t from stdin (format csv)") as copy:

            def write_piece(number: int) -> int:
                copy.write(text := rows.piece(number).write_csv(include_header=False))
                return len(text)

            pieces = write(size, write_piece)
        yield f'{{url = "{database.url()}", query = "select * from t"}}', pieces


FORMATS = {"csv": as_csv, "parquet": as_parquet, "query": as_query}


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


def measure(folder: Path, keys: str, pieces: int, rows: Rows, jobs: int) -> None:
    consortium = Consortium(folder, {"east": pd.DataFrame()})
    site_file = folder / "east.toml"
    site_file.write_text(site_file.read_text().replace('data = "east.csv"\n', keys))
    data = {"label": "y"} | ({"cluster": "patient", "exclude": ["admitted"]} if rows.is_export else {})
    choices = [({}, pl.lit(True)), ({"where": "age > 40"}, pl.col("age") > 40)]
    if rows.is_export:
        choices[1] = {"where": "admitted >= '2017-01-01'"}, pl.col("admitted").dt.year() >= 2017
    with consortium.running() as hub:
        site = psutil.Process(consortium.processes["east"].pid)
        for choice, chosen in choices[:jobs]:
            began, cpu, private, disk = time.monotonic(), sum(site.cpu_times()[:2]), 0, 0
            free, id = psutil.disk_usage(str(folder)).free, hub.submit({"data": data | choice})
            while not (job := hub.jobs()[-1])["has_ended"]:
                assert job["state"] != "awaiting approval" and site.status() != psutil.STATUS_ZOMBIE, consortium.log
                held = site.memory_info()
                private = max(private, held.rss - held.shared)
                disk = max(disk, free - psutil.disk_usage(str(folder)).free)
                time.sleep(0.1)
            seconds, cpu, result = time.monotonic() - began, sum(site.cpu_times()[:2]) - cpu, hub.result(id)
            assert result.converged and result.model, consortium.log
            used = (rows.piece(number).drop_nulls().filter(chosen) for number in range(pieces))
            print(
                f"{choice.get('where', 'all rows'):>10}: peak {_peak(site.pid) / 1e6:,.0f} MB "
                f"({private / 1e6:,.0f} MB in no file); {disk / 1e9:.1f} GB more on disk; {seconds:.0f} s, "
                f"CPU {cpu:.0f} s; {distance(result.model, used):.0e} standard errors from the optimum",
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
    parser.add_argument("--format", choices=list(FORMATS), default="csv")
    parser.add_argument("--export", action="store_true", help="with ids as clusters, times and decimal commas")
    parser.add_argument("--jobs", type=int, choices=[1, 2], default=2)
    parser.add_argument("--without-limit", action="store_true", help="the same data, at a site with no `memory`")
    options = parser.parse_args()
    rows, size = Rows(options.columns, options.export), options.times * bytes_in(options.memory)
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as name,  # /tmp is often in memory
        FORMATS[options.format](Path(name), rows, size) as (data, pieces),
    ):
        keys = f"data = {data}\n" + f'memory = "{options.memory}"\n' * (not options.without_limit)
        shape = f"{pieces * rows.in_a_piece:,} rows by {options.columns}"
        print(f"{options.format}, {size / 1e9:g} GB, {shape}; {', '.join(keys.splitlines()[1:])}", flush=True)
        measure(Path(name), keys, pieces, rows, options.jobs)


if __name__ == "__main__":
    main()
