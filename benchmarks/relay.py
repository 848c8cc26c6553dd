"""The relay on seeded problems with uneven, sorted sites: its visits and virtual hours, and its true errors."""

import argparse
import logging
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import starfed
from benchmarks.ordinary_fits import LOSSES, OrdinaryFit

SCENARIOS = {"an hour a day": 20, "one slow site": 6}
"""With their numbers of sites."""


class Outcome(NamedTuple):
    visits: int
    """To the slow site, or else to the most visited."""
    hours: float
    of_coefficients: float
    """In standard errors, in the worst direction."""
    of_errors: float
    """The largest share by which a usual or a robust standard error is off."""


def trial(scenario: str, loss: str, seed: int, path: Path) -> Outcome | None:
    """None if the problem has no finite fit."""
    problem, rng, count = OrdinaryFit.draw(loss, seed), np.random.default_rng(seed), SCENARIOS[scenario]
    shares, rows = rng.lognormal(0, 0.9, count), len(problem.frame)
    ends, slow = shares.cumsum() / shares.sum() * (rows - 3 * count) + 3 * np.arange(1, count + 1), seed % count
    sites = [f"s{at:02}" for at in np.searchsorted(ends[:-1], np.arange(rows))]
    job = replace(problem, frame=problem.frame.assign(site=sites)).job(path)
    pooled = starfed.simulate(job | {"method": {"name": "newton", "tolerance": 1e-15}})
    faults: dict[str, Any] = {"online_seconds": 3600, "every_seconds": 86400}
    if scenario == "one slow site":
        faults = {"latency": [3600.0 if at == slow else 0.01 for at in range(count)]}
    relayed = starfed.simulate(job | {"method": {"name": "relay", "seed": seed}, "faults": faults})
    if pooled.converged != relayed.converged:
        raise AssertionError(f"{scenario}, {loss}, seed {seed}: {pooled.status} when pooled, but {relayed.status}")
    if not (pooled.converged and pooled.model and relayed.model):
        return None
    details = relayed.details
    visits = details["agents"][f"s{slow:02}"]["visits"] if scenario == "one slow site" else details["visits"]
    return Outcome(visits, details["seconds"] / 3600, *_errors(relayed.model, pooled.model))


def _errors(model: dict[str, Any], pooled: dict[str, Any]) -> tuple[float, float]:
    covariance = np.array(pooled["covariance"]["matrix"])
    own, true = ({"intercept": each["intercept"]} | each["coefficients"] for each in (model, pooled))
    roots = np.sqrt(covariance.diagonal())
    apart = np.array([own[term] - true[term] for term in pooled["standard_errors"]]) / roots
    ratios = [np.diag(model["covariance"][key]) / np.diag(pooled["covariance"][key]) for key in ("matrix", "robust")]
    distance = np.sqrt(apart @ np.linalg.solve(covariance / np.outer(roots, roots), apart))
    return float(distance), float(np.abs(np.sqrt(ratios) - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = range(parser.parse_args().seeds)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        for scenario, loss in ((scenario, loss) for scenario in SCENARIOS for loss in LOSSES):
            found = [each for seed in seeds if (each := trial(scenario, loss, seed, Path(folder) / "rows.csv"))]
            visits, hours, of_coefficients, of_errors = zip(*found, strict=True)
            print(
                f"{scenario}, {loss}: visits {dict(sorted(Counter(visits).items()))}; hours {np.median(hours):.0f} "
                f"({min(hours):.0f} to {max(hours):.0f}); coefficients within {max(of_coefficients):.1g} standard "
                f"errors, and those within {max(of_errors):.2%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
