"""Studies in this process, at sites with the default rules of a site's file."""

from dataclasses import replace

from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource

RULES = replace(Policy.of_site(), is_standing=True, max_terms_per_row=0.33)
SECURE = {"privacy": {"secure_sums": True}}


def table(columns, by=None, **data):
    return {"kind": "table", "columns": columns} | ({"by": by} if by else {}) | ({"data": data} if data else {})


def at_sites(folder, frame, analysis, tables=None, **rules):
    """The outputs of one analysis. The frame's column `site` says who holds each row."""
    sources = {}
    for name, own in frame.groupby("site"):
        own.drop(columns="site").to_csv(folder / f"{name}.csv", index=False)
        sources[name] = FileSource(name, folder / f"{name}.csv", replace(RULES, **rules))
    return simulate_job(LocalJob.load({"analyses": {"own": analysis}} | (tables or {})), sources=sources).analyses[
        "own"
    ]


def estimates_in(outputs):
    assert outputs.result.status == "complete", outputs.result.reason
    return {each[:3]: each for each in outputs.result.findings.estimates}


def visits(outputs):
    return max(each.rounds for each in outputs.result.agents.values())


def holds(estimate, true):
    """Exactly, or within its range."""
    low, high = (estimate.estimate,) * 2 if estimate.conf_low is None else (estimate.conf_low, estimate.conf_high)
    return low - 1e-9 <= true <= high + 1e-9
