"""The generated data."""

import numpy as np
import polars as pl

PATIENT_TERMS = "age + bmi + pressure + visits + sex + arm + region"


def measurements(rows: int, seed: int) -> pl.DataFrame:
    """A 0/1 label, and 49 correlated columns of six decimals."""
    rng = np.random.default_rng(seed)
    columns = (rng.standard_normal((49, rows)) + 0.5 * rng.standard_normal(rows)).round(6)
    predictor = np.cos(np.arange(49)) @ columns / 4 - 0.5
    named = {f"x{at}": values for at, values in enumerate(columns)}
    return pl.DataFrame(named | {"y": 1 * (rng.logistic(size=rows) < predictor)})


def patients(rows: int, seed: int = 0) -> pl.DataFrame:
    """Ten short columns: three factors, and whole days, so that many times are tied."""
    rng = np.random.default_rng(seed)
    age, bmi = rng.integers(18, 95, rows), rng.normal(26, 4, rows).round(1)
    sex, arm, region = (rng.integers(count, size=rows) for count in (2, 3, 6))
    risk = 0.02 * (age - 56) + 0.03 * (bmi - 26) + 0.2 * sex - 0.3 * (arm == 1) + 0.05 * region
    event, censored = rng.exponential(900 * np.exp(-risk)), rng.uniform(0, 3000, rows)
    return pl.DataFrame(
        {
            "age": age,
            "bmi": bmi,
            "pressure": rng.normal(100 + age / 2, 15).astype(int),
            "visits": rng.poisson(3, rows),
            "sex": pl.Series(["F", "M"]).gather(sex),
            "arm": pl.Series(["high", "low", "none"]).gather(arm),
            "region": pl.Series(["N", "NE", "NW", "S", "SE", "SW"]).gather(region),
            "time": np.ceil(np.minimum(event, censored)).astype(int),
            "status": 1 * (event < censored),
            "y": 1 * (rng.logistic(size=rows) < risk),
        }
    )


def with_distinct_times(table: pl.DataFrame, seed: int = 0) -> pl.DataFrame:
    """In the same order, and too far apart for R to take any two for tied."""
    jittered = table["time"] + np.random.default_rng(seed).random(table.height)
    return table.with_columns(time=jittered.rank("ordinal") / 1000)
