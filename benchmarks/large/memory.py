"""The peak memory of a real `starfed site`, under its default rules, through one job at a hub."""

import tempfile
from pathlib import Path

import pandas as pd
import polars as pl

from benchmarks.consortium import Consortium
from benchmarks.footprint import peak_megabytes
from benchmarks.large.cox import FORMULA
from benchmarks.large.tables import PATIENT_TERMS, patients, with_distinct_times

_FEW_ROWS = 5000
"""Enough that every library is loaded and has started its threads."""


def _peak_and_size(parent: Path, table: pl.DataFrame, formula: str, loss: str) -> tuple[float, float]:
    """In megabytes."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    consortium, path = Consortium(folder, {"site": pd.DataFrame()}), folder / "site.csv"
    table.write_csv(path)
    with consortium.running() as hub:
        result = hub.result(hub.submit({"data": {"formula": formula}, "model": {"loss": loss}}))
        assert result.converged, result.details
        return peak_megabytes(consortium.processes["site"].pid), path.stat().st_size / 1e6


def compare(folder: Path, rows: int, repeats: int) -> None:
    table = patients(rows)
    cases = {
        "logistic": (table, f"y ~ {PATIENT_TERMS}", "logistic"),
        "Cox, whole days": (table, FORMULA, "cox"),
        "Cox, distinct times": (with_distinct_times(table), FORMULA, "cox"),
    }
    idle, _ = _peak_and_size(folder, table.head(_FEW_ROWS), FORMULA, "cox")
    print(f"a site with {_FEW_ROWS:,} rows peaks at {idle:.0f} MB; with {rows:,} rows of ten columns:")
    for name, case in cases.items():
        peak, size = max(_peak_and_size(folder, *case) for _ in range(repeats))
        print(f"  {name}: a file of {size:.0f} MB, a peak of {peak:.0f} MB", end="")
        print(f"; for each byte, {(peak - idle) / size:.1f} above the small site, and {peak / size:.1f} in all")
