"""What secure sums cost against plain Newton, with signed keys, for 3, 20 and 100 sites in one process."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import LocalJob, table_source
from starfed_agent.privacy.credentials import Credentials
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.base import Source
from starfed_core.analyses.registry import analysis_of
from starfed_proto.endpoint import Bundle
from starfed_server.authority import Authority
from starfed_simulation.world import World

_ROWS, _FEATURES = 500, 30


def _cost(tables: dict[str, Any], sources: dict[str, Source], bundles: dict[str, Bundle]) -> tuple[str, list[float]]:
    def gate_for(source: Source) -> Gate:
        return Gate(source, safeguards=Safeguards(credentials=Credentials(bundles[source.name])))

    began, run = (
        time.process_time(),
        analysis_of(LocalJob.load({"data": {"label": "label"}} | tables).job, list(sources)),
    )
    model, total = run.outputs(World(run, sources, gate_for).play()).model, run.counts.total
    assert model and model.status == "converged"
    megabytes, seconds = (total.bytes_up + total.bytes_down) / 1e6, time.process_time() - began
    values: Any = model.coefficients
    return f"{total.rounds // len(sources)} passes, {megabytes:.2f} MB, {seconds:.2f} s", list(values.values())


def main() -> None:
    rng = np.random.default_rng(0)
    for count in (3, 20, 100):
        X = rng.standard_normal((count, _ROWS, _FEATURES))
        y = X @ rng.normal(0, 0.3, _FEATURES) > rng.logistic(size=(count, _ROWS))
        sources: dict[str, Source] = {
            f"s{at}": table_source(f"s{at}", array_table(X[at], y[at])) for at in range(count)
        }
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            authority = Authority(Path(folder))
            bundles = {name: Bundle.read(authority.issue_agent(name)) for name in sources}
            plain, expected = _cost({"method": {"name": "newton"}}, sources, bundles)
            secure, found = _cost({"privacy": {"secure_sums": True}}, sources, bundles)
        print(
            f"{count} sites: plain {plain}; secure {secure}; apart by {np.abs(np.subtract(found, expected)).max():.0e}"
        )


if __name__ == "__main__":
    main()
