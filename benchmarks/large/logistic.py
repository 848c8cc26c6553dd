"""`starfed run` on four CSVs, against Polars and scikit-learn's newton-cholesky on the pooled rows."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.large.commands import STARFED_RUN, best_in_turns
from benchmarks.large.tables import measurements

_FILES = [f"site{at}.csv" for at in range(4)]
_POOLED = """
import polars as pl
from sklearn.linear_model import LogisticRegression

rows = pl.read_csv("site*.csv")
labels, columns = rows["y"].to_numpy(), rows.drop("y").to_numpy()
fit = LogisticRegression(solver="newton-cholesky", alpha=0).fit(columns, labels)
print([*fit.intercept_.tolist(), *fit.coef_[0].tolist()])
"""


def write_job(folder: Path, rows: int) -> None:
    for seed, name in enumerate(_FILES):
        measurements(rows // len(_FILES), seed).write_csv(folder / name)
    (folder / "job.toml").write_text(f'[data]\nfiles = {json.dumps(_FILES)}\nlabel = "y"\n')


def compare(folder: Path, rows: int, repeats: int) -> None:
    write_job(folder, rows)
    best = best_in_turns({"pooled": [sys.executable, "-c", _POOLED], "starfed": STARFED_RUN}, folder, repeats)
    model = json.loads((folder / "out" / "model.json").read_text())
    ours, theirs = best["starfed"], best["pooled"]
    found = np.array([model["intercept"], *(model["coefficients"][f"x{at}"] for at in range(49))])
    print(f"{rows:,} rows by 50: starfed run {ours}; scikit-learn {theirs}; Starfed takes {ours.against(theirs)}")
    print(f"  the coefficients differ by at most {np.abs(json.loads(theirs.output) - found).max():.0e}")
