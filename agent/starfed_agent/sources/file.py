"""A site's data file. What kind of site it makes depends on how the job splits the data."""

from pathlib import Path

from starfed_agent.privacy.gate import Exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import require_file
from starfed_agent.readers.npz import read_block
from starfed_agent.sources.base import Source
from starfed_agent.sources.blocks import BlockSource
from starfed_agent.sources.columns import ColumnSource
from starfed_agent.sources.rows import RowSource, file_loader
from starfed_core.maths.oracle import Oracle
from starfed_core.problems.blocks import Block
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.matching import BlindedIds, MatchIds
from starfed_core.results.site_coefficients import SiteCoefficients


class FileSource(Source):
    def __init__(self, name: str, path: Path, policy: Policy, test_path: Path | None = None) -> None:
        super().__init__(name, policy)
        for each in filter(None, (path, test_path)):
            require_file(each)
        load = file_loader(path)
        self.rows = RowSource(name, load, policy, file_loader(test_path) if test_path else None)
        self.columns = ColumnSource(name, load, policy)
        self._blocks = BlockSource(name, lambda: read_block(path), policy)

    def _source(self, setup: Setup) -> Source:
        sources: dict[str, Source] = {"rows": self.rows, "columns": self.columns, "blocks": self._blocks}
        return sources[setup.selection.partition]

    def describe(self, setup: Setup) -> SiteDescription:
        return self._source(setup).describe(setup)

    def match_ids(self, setup: Setup, request: MatchIds) -> BlindedIds:
        return self._source(setup).match_ids(setup, request)

    def exposure(self, setup: Setup) -> Exposure | None:
        return self._source(setup).exposure(setup)

    def fingerprint(self, setup: Setup) -> str:
        return self._source(setup).fingerprint(setup)

    def prepare(self, setup: Setup, plan: Plan) -> Oracle | Block:
        return self._source(setup).prepare(setup, plan)

    @property
    def own_solution(self) -> SiteCoefficients | None:
        """This site's block at the last certificate."""
        return self.columns.own_solution or self._blocks.own_solution
