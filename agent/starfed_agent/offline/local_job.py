"""The sites of a job whose files one user holds, as in `run` and `simulate`."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from starfed_agent.data.table import Table
from starfed_agent.offline.shards import StudyShards, read_shards
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import require_file
from starfed_agent.readers.npz import read_constraint
from starfed_agent.readers.toml import read_toml
from starfed_agent.sources.base import Source
from starfed_agent.sources.file import DataSource, FileSource
from starfed_agent.sources.labels import read_labels
from starfed_agent.sources.rows import RowSource
from starfed_agent.sources.table import table_loader
from starfed_core.analyses.base import ServerData
from starfed_core.analyses.registry import read_job
from starfed_core.analyses.validate.stored import as_carried
from starfed_core.base.arrays import Indices
from starfed_core.base.errors import InputError, blamed_on, clipped, listing
from starfed_core.job.tables import Job
from starfed_core.results.model import FittedModel
from starfed_core.study.planning import check_job

_LONGEST_PATH = 4096

log = logging.getLogger("starfed")
JobLike = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LocalJob:
    job: Job
    folder: Path
    """What the job's paths are relative to."""

    @classmethod
    def load(cls, job: JobLike, folder: Path = Path()) -> LocalJob:
        source, tables = "the job", job
        if not isinstance(tables, Mapping):
            source, folder, tables = str(tables), Path(tables).parent, read_toml(Path(tables))
        local = cls(read_job(tables, source), folder)
        with blamed_on(source):
            check_job((local := local._with_stored_models()).job)
        return local

    def _with_stored_models(self) -> LocalJob:
        """Each takes the place of its path, so that it travels with the job and a site's decision binds it."""
        analyses = dict(self.job.analyses)
        for name, keys in analyses.items():
            if keys.get("kind") == "validate" and isinstance(written := keys.get("model"), str):
                with blamed_on(f"analyses.{name}"):
                    analyses[name] = keys | {"model": self._stored_model(written)}
        return replace(self, job=self.job.model_copy(update={"analyses": analyses})) if analyses else self

    def _stored_model(self, written: str) -> dict[str, Any]:
        from starfed_agent.offline.predict import read_model  # few jobs need all that it imports

        if not isinstance(model := read_model(path := self.path(written)), FittedModel):
            raise InputError(f"{path} holds a site's coefficients, not a model")
        return as_carried(model, path.name)

    def path(self, written: str) -> Path:
        if len(written) > _LONGEST_PATH:
            raise InputError(f"the path {clipped(written, 200)!r} is longer than {_LONGEST_PATH:,} characters")
        if not written.isprintable():
            raise InputError(f"the path {written!r} holds a control character; write a Windows path with /")
        path = self.folder / written
        if "\\" in written and not path.exists():  # the job was written on Windows
            path = self.folder / written.replace("\\", "/")
        require_file(path)
        return path

    def server_data(self) -> ServerData:
        """The server's own file, where the data is split by columns or blocks."""
        data = self.job.data
        written = data.labels if data.partition != "blocks" else data.constraint
        return read_server_file(self.job, self.path(written)) if written else None

    def taking_part(self, available: list[str]) -> list[str]:
        """Leaving an agent out changes the problem, so only network.agents does that."""
        if not available:
            raise InputError("the job names no data: set data.files, or data.file with split or split_by")
        known = set(available)
        if unknown := [name for name in self.job.network.agents if name not in known]:
            raise InputError(f"network.agents: unknown agent {listing(unknown)}; the data has {listing(available)}")
        return self.job.network.agents or available

    @cached_property
    def _study_shards(self) -> StudyShards | None:
        file = self.job.data.file
        return StudyShards(self.path(file), self.job) if file and self.job.analyses else None

    def _shard_source(self, name: str, table: Table, rows: Indices) -> Source:
        if study := self._study_shards:
            return DataSource(name, Policy(), study.loader(name), None, block=dict)
        return table_source(name, table.take(rows))

    def shards(self, warns: bool = True) -> tuple[Table, dict[str, Indices]]:
        assert self.job.data.file is not None
        study = self._study_shards
        table, shards = (study.table, study.shards) if study else read_shards(self.path(self.job.data.file), self.job)
        if warns and (unplaced := len(table) - sum(map(len, shards.values()))):
            column = self.job.data.split_by
            log.warning("%s, column %r: %d rows name no site, and are dropped", table.source, column, unplaced)
        return table, {name: shards[name] for name in self.taking_part(list(shards))}

    def files(self) -> dict[str, tuple[Path, Path | None]]:
        """Each agent's data and held-out data."""
        files, tests = self.job.data.files_by_agent(), self.job.data.test_files_by_agent()
        names = self.taking_part(list(files))
        return {name: (self.path(files[name]), self.path(tests[name]) if name in tests else None) for name in names}

    def source(self, name: str) -> Source:
        if self.job.data.file:
            table, shards = self.shards(warns=False)
            return self._shard_source(name, table, shards[name])
        path, test = self.files()[name]
        return FileSource(name, path, Policy(), test)

    def sources(self) -> dict[str, Source]:
        if self.job.data.file:
            table, shards = self.shards()
            return {name: self._shard_source(name, table, rows) for name, rows in shards.items()}
        return {name: FileSource(name, path, Policy(), test) for name, (path, test) in self.files().items()}


def read_server_file(job: Job, path: Path) -> ServerData:
    if job.data.partition == "rows":
        return None
    return read_labels(path, job) if job.data.partition == "columns" else read_constraint(path)


def table_source(name: str, table: Table) -> RowSource:
    return RowSource(name, table_loader(table), Policy())
