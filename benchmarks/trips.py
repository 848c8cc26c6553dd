"""How many trips a logistic fit takes when one site of four answers by files. All are real processes.

The columns are correlated and on raw scales, and the sites are uneven and sorted by the first column.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import starfed
from benchmarks.consortium import Carrier, Consortium

NAMES = ["east", "north", "south", "west"]
_SECONDS = 600


def sites_of(seed: int) -> tuple[dict[str, pd.DataFrame], str]:
    """And a formula for them."""
    rng = np.random.default_rng(seed)
    rows, width = int(rng.integers(1500, 6000)), int(rng.integers(3, 12))
    standard = rng.standard_normal((rows, width)) + rng.uniform(0, 1) * rng.standard_normal((rows, 1))
    risk = standard @ rng.normal(0, 1 / np.sqrt(width), width) + rng.uniform(-1.5, 0.5)
    raw = (standard + rng.uniform(0, 5, width)) * 10.0 ** rng.uniform(-2, 3, width)
    frame = pd.DataFrame(raw, columns=[f"x{at}" for at in range(width)])
    frame = frame.assign(y=1 * (rng.logistic(size=rows) < risk)).sort_values("x0")
    ends = (np.cumsum(0.08 + 0.68 * rng.dirichlet(np.ones(len(NAMES))))[:-1] * rows).astype(int)
    parts = (frame[start:end] for start, end in zip([0, *ends], [*ends, rows], strict=True))
    return dict(zip(rng.permutation(NAMES).tolist(), parts, strict=True)), "y ~ " + " + ".join(frame.columns[:-1])


def distance(result: starfed.Result, formula: str, frames: list[pd.DataFrame]) -> float:
    """From statsmodels on the pooled rows, in standard errors."""
    assert result.model, result.details
    pooled = smf.logit(formula, pd.concat(frames)).fit(disp=0, tol=1e-13)
    found = {"Intercept": result.model["intercept"]} | result.model["coefficients"]
    return float(max(abs(found[name] - value) / pooled.bse[name] for name, value in pooled.params.items()))


def has_ended(hub: starfed.Hub, id: str) -> bool:
    return any(each["id"] == id and each["has_ended"] for each in hub.jobs())


def trips_of(
    hub: starfed.Hub, carrier: Carrier, job: dict[str, Any], seconds_a_trip: float
) -> tuple[int, starfed.Result]:
    id, trips, deadline = hub.submit(job), 0, time.monotonic() + _SECONDS
    while not has_ended(hub, id):
        assert time.monotonic() < deadline
        if carrier.fetch():
            time.sleep(seconds_a_trip)
            assert carrier.answer().wait() == 0
            trips += len(carrier.bring_back())
        time.sleep(0.05)
    result = hub.result(id)
    time.sleep(0.5)
    carrier.fetch()  # word of the ending, which needs no trip of its own
    return trips, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds-a-trip", type=float, default=1.0)
    options, worst = parser.parse_args(), 0.0
    methods: dict[str, dict[str, Any]] = {"the default": {}, "the relay": {"name": "relay"}}
    trips: dict[str, list[int]] = {name: [] for name in methods}
    for seed in range(options.seed, options.seed + options.problems):
        frames, formula = sites_of(seed)
        with tempfile.TemporaryDirectory() as folder:
            consortium = Consortium(Path(folder), frames, ["east"])
            with consortium.running() as hub:
                carrier = Carrier(consortium, "east")
                for name, method in methods.items():
                    job = {"data": {"formula": formula}, "method": method}
                    count, result = trips_of(hub, carrier, job, options.seconds_a_trip)
                    assert result.converged, result.details
                    trips[name].append(count)
                    worst = max(worst, distance(result, formula, list(frames.values())))
        print(f"problem {seed}: " + ", ".join(f"{name} {each[-1]}" for name, each in trips.items()), flush=True)
    for name, each in trips.items():
        print(f"{name}: a median of {statistics.median(each):g} trips, from {min(each)} to {max(each)}")
    print(f"at most {worst:.0e} standard errors from the pooled fit")


if __name__ == "__main__":
    main()
