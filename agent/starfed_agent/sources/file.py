"""A site's data. What kind of site it makes depends on how the job splits the data."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from starfed_agent.data.table import Table, Wanted
from starfed_agent.guards.exposure import Exposure
from starfed_agent.large.sums import in_chunks_if_lazy
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import require_file
from starfed_agent.readers.npz import read_block
from starfed_agent.sources.base import Source
from starfed_agent.sources.blocks import BlockSource
from starfed_agent.sources.columns import ColumnSource
from starfed_agent.sources.rows import RowSource
from starfed_agent.sources.store import Snapshot, stamp_of
from starfed_agent.sources.table import Loader, file_loader
from starfed_agent.sources.table_rows import TableRowSource
from starfed_core.base.arrays import Matrix, Vector
from starfed_core.base.errors import DATA_CHANGED, InputError
from starfed_core.job.data_table import Reading
from starfed_core.job.expression import Node
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operation import Sized
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.matching import MatchIds
from starfed_core.protocol.operations.outcomes import Grouping
from starfed_core.protocol.operations.profiling import SiteProfile
from starfed_core.results.site_coefficients import SiteCoefficients


class DataSource(Source):
    def __init__(
        self,
        name: str,
        policy: Policy,
        load: Loader,
        load_test: Loader | None,
        block: Callable[[], dict[str, Matrix]],
        in_chunks: Callable[[Sized], Sized] = lambda holding: holding,
    ) -> None:
        super().__init__(name, policy)
        self._in_chunks = in_chunks
        self._load, self._load_test, self._load_block = load, load_test, block
        self.has_test_data = load_test is not None
        self._prepared: Source | None = None
        self._forget()

    def _forget(self) -> None:
        self.rows = RowSource(self.name, self._load, self.policy, self._load_test)
        self._table_rows = TableRowSource(self.name, self._load, self.policy)
        self.columns = ColumnSource(self.name, self._load, self.policy)
        self._blocks = BlockSource(self.name, self._load_block, self.policy)

    def for_analysis(self) -> DataSource:
        return self._over(self._load, self._load_test)

    def _over(self, load: Loader, load_test: Loader | None) -> DataSource:
        source = DataSource(self.name, self.policy, load, load_test, self._load_block, self._in_chunks)
        source.secret = self.secret
        return source

    def _source(self, setup: Setup) -> Source:
        if setup.purpose == "table":
            return self._table_rows
        self.rows.secret = self.secret
        sources: dict[str, Source] = {"rows": self.rows, "columns": self.columns, "blocks": self._blocks}
        return sources[setup.selection.partition] if setup.purpose == "fit" else self.rows

    def profile(self, setup: Setup) -> SiteProfile:
        return self.rows.profile(setup)

    def describe(self, setup: Setup) -> SiteDescription:
        return self._source(setup).describe(setup)

    def moment_values(self, setup: Setup) -> Mapping[Node, Vector]:
        return self._source(setup).moment_values(setup)

    def outcomes_by_cell(self, setup: Setup, groupings: list[Grouping]) -> Vector:
        return self._source(setup).outcomes_by_cell(setup, groupings)

    def check_read_alike(self, setup: Setup, oldest_edition: int) -> None:
        self._source(setup).check_read_alike(setup, oldest_edition)

    def match_ids(self, setup: Setup, request: MatchIds) -> Any:
        return self._source(setup).match_ids(setup, request)

    def exposure(self, setup: Setup) -> Exposure | None:
        return self._source(setup).exposure(setup)

    def fingerprint(self, setup: Setup) -> str:
        return self._source(setup).fingerprint(setup)

    def data_version(self, setup: Setup) -> str:
        return self.rows.data_version(setup)

    def prepare(self, setup: Setup, plan: Plan) -> Sized:
        self._prepared = self._source(setup)
        return in_chunks_if_lazy(self._in_chunks(self._prepared.prepare(setup, plan)))

    @property
    def own_solution(self) -> SiteCoefficients | None:
        """The block in use may be older than the last reading of the file."""
        return self._prepared.own_solution if isinstance(self._prepared, ColumnSource | BlockSource) else None


class FileSource(DataSource):
    """For one job: it reads only that job's columns."""

    def __init__(self, name: str, path: Path, policy: Policy, test_path: Path | None = None) -> None:
        self._paths = [path, *filter(None, [test_path])]
        for each in self._paths:
            require_file(each)
        self._stamps: list[object] = []
        self._snapshots: list[Snapshot] = []
        self._is_only_described = False
        super().__init__(
            name, policy, file_loader(path), file_loader(test_path) if test_path else None, lambda: read_block(path)
        )

    def describe(self, setup: Setup) -> SiteDescription:
        self._is_only_described = True
        return super().describe(setup)

    def fingerprint(self, setup: Setup) -> str:
        """The wait for other sites may be long, so the file gets a last look before its rows are used."""
        if self._is_only_described:
            self._is_only_described = False
            self.refresh()
        return super().fingerprint(setup)

    def for_analysis(self) -> DataSource:
        if not self._snapshots:
            self.refresh()
            self._snapshots = [Snapshot(_while_unchanged(path), self.policy) for path in self._paths]
        load, *load_test = (each.load for each in self._snapshots)
        return self._over(load, next(iter(load_test), None))

    def refresh(self) -> bool:
        """Rows that were read stay in use if their file is gone."""
        stamps: list[object] = [stamp_of(path) for path in self._paths]
        if has_changed := all(stamps) and stamps != self._stamps:
            self._stamps, self._snapshots = stamps, []
            self._forget()
        return has_changed


def _while_unchanged(path: Path) -> Loader:
    """An analysis that needs a reading of its own must not get newer rows than the others have."""
    stamp, read = stamp_of(path), file_loader(path)

    def load(reading: Reading, wanted: Wanted) -> Table:
        try:
            return read(reading, wanted)
        finally:
            if stamp_of(path) != stamp:
                raise InputError(DATA_CHANGED)

    return load
