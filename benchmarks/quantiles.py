"""How far quantiles from the sites' histograms are from those of the pooled rows, under a site's default rules."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from starfed_agent.privacy.counting.bins import Group, histograms_of
from starfed_agent.privacy.defaults import MIN_LEVEL_ROWS
from starfed_core.base.arrays import Matrix
from starfed_core.setup.quantiles import Distributions

CLOSE = 0.02
"""In standard deviations."""
PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
Draw = Callable[[np.random.Generator, Any], Any]
"""From normal draws to a column. With arrays' own types, mypy takes twenty seconds over the next table."""
COLUMNS: dict[str, Draw] = {
    "normal": lambda rng, z: 1e6 + 40 * z,
    "skewed (log-normal)": lambda rng, z: np.exp(z),
    "whole years": lambda rng, z: np.round(55 + 10 * z),
    "heaped on tens": lambda rng, z: np.where(
        rng.random(len(z)) < 0.6, 10 * np.round(13 + 2 * z), np.round(130 + 20 * z)
    ),
    "a score of 0 to 4": lambda rng, z: np.clip(np.round(1.5 + z), 0, 4),
    "40% zeros, and costs": lambda rng, z: np.round(np.maximum(z + 0.25, 0) ** 2 * 900, 2),
}


def errors(draw: Draw, rows: int, sites: int, seed: int) -> Matrix:
    """For all rows and each of two arms, at each probability. The sites differ in size and in their means."""
    rng = np.random.default_rng([23, seed])
    site, arm = rng.choice(sites, rows, p=rng.dirichlet(np.full(sites, 4.0))), rng.integers(0, 2, rows)
    values = draw(rng, rng.standard_normal(rows) + rng.normal(0, 0.2, sites)[site] + 0.3 * arm - 0.15)
    groups = [np.ones(rows, bool), arm == 0, arm == 1]
    by_site = [[values[group & (site == at)] for group in groups] for at in range(sites)]
    histograms = [histograms_of([Group(e, None, len(e), len(e)) for e in own], MIN_LEVEL_ROWS) for own in by_site]
    try:
        next(Distributions.of_sites(histograms).quantiles(np.tile(PROBABILITIES, (3, 1))))
    except StopIteration as finished:
        exact = np.array([np.quantile(values[group], PROBABILITIES) for group in groups])
        return np.asarray(np.abs(finished.value - exact) / values.std(ddof=1))
    raise AssertionError("the search asked a site")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rows", 2000), ("sites", 4), ("samples", 100)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    print(f"Each cell: the mean error in SD, and the share within {CLOSE} SD\n")
    print(
        "| Column | Quartiles | 5th and 95th percentiles | Quartiles of an arm, with half the rows |\n|---|---|---|---|"
    )
    for name, draw in COLUMNS.items():
        found = np.array([errors(draw, options.rows, options.sites, seed) for seed in range(options.samples)])
        parts = (found[:, 0, 1:4], found[:, 0, ::4], found[:, 1:, 1:4])
        print(f"| {name} | " + " | ".join(f"{e.mean():.4f}; {np.mean(e <= CLOSE):.1%}" for e in parts) + " |")


if __name__ == "__main__":
    main()
