"""A standing site's own file: where its data and its hub are, and its rules."""

import logging
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from starfed_agent.data.own_layout import OwnLayout
from starfed_agent.guards.memory import GIGABYTE
from starfed_agent.large.capacity import Capacity, bytes_in, check_scheduler
from starfed_agent.large.scratch import Scratch
from starfed_agent.privacy.defaults import MIN_LEVEL_ROWS, MIN_ROWS
from starfed_agent.privacy.policy import MAX_EPSILON, Policy
from starfed_agent.readers.layout_keys import Encoding, Separator
from starfed_agent.readers.npz import read_block
from starfed_agent.readers.toml import read_toml
from starfed_agent.sources.file import DataSource
from starfed_agent.sources.store import FileStore, QueryStore, Snapshot, Store, require_present
from starfed_core.base.arrays import Matrix
from starfed_core.base.errors import InputError
from starfed_core.job.data_table import check_names
from starfed_core.job.settings import Count, Positive, Settings
from starfed_core.job.tables import Privacy
from starfed_proto.endpoint import Address, Bundle

log = logging.getLogger("starfed")
AtLeastNone = Annotated[int, Field(ge=0)]


class Rules(Settings):
    min_rows: AtLeastNone = MIN_ROWS
    min_cell: AtLeastNone = MIN_LEVEL_ROWS
    max_terms_per_row: Positive = 0.33
    max_levels: Count | None = None
    pairs: bool = False
    expressions: Literal["any", "plain"] = "any"
    curvature: bool = True
    row_values: bool = False
    release: bool = False
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    analysts: list[str] | None = None
    secure_sums: bool = False
    peers: dict[str, str] = {}
    pooled: bool = False
    max_epsilon: Annotated[float, Field(ge=0)] = MAX_EPSILON
    memory_gb: Positive | None = None
    epsilon: Annotated[float, Field(ge=1e-3, le=1e4)] | None = None
    delta: Annotated[float, Field(ge=1e-30, le=0.1)] = 1e-6

    @field_validator("peers")
    @classmethod
    def _plain_fingerprints(cls, peers: dict[str, str]) -> dict[str, str]:
        return {name: plain_fingerprint(name, text) for name, text in peers.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.epsilon is None and "delta" in self.model_fields_set:
            raise ValueError("delta goes with epsilon")
        return self

    @property
    def budget(self) -> Privacy | None:
        return Privacy(epsilon=self.epsilon, delta=self.delta) if self.epsilon else None


def plain_fingerprint(name: str, text: str) -> str:
    """As `starfed certs` or `openssl x509 -fingerprint -sha256` prints it."""
    digits = re.sub(r"^sha256( fingerprint=)?|[:\s]", "", text.strip().lower())
    if not re.fullmatch(r"[0-9a-f]{64}", digits):
        raise InputError(f"the fingerprint of the peer {name!r} is not the 64 hexadecimal digits of a SHA-256")
    return digits


class DatabaseQuery(Settings):
    url: str
    query: str

    @field_validator("url")
    @classmethod
    def _is_postgres(cls, url: str) -> str:
        if not url.startswith(("postgresql://", "postgres://")):
            raise ValueError("only PostgreSQL is supported, with a URL that begins postgresql://")
        return url


class SiteSettings(Settings):
    name: str
    server: str = ""
    exchange: Annotated[str, Field(min_length=1)] | None = None
    tls: str | None = None
    insecure: bool = False
    state: str | None = None
    data: str | DatabaseQuery
    test_data: str | DatabaseQuery | None = None
    header_line: Count | None = None
    separator: Separator | None = None
    encoding: Encoding | None = None
    sheet: str | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    approve: Literal["ask", "rules"] = "ask"
    memory: str | None = None
    scratch: Annotated[str, Field(min_length=1)] | None = None
    dask: str | None = None
    rules: Rules = Rules()

    @field_validator("memory", mode="before")
    @classmethod
    def _is_size(cls, memory: object) -> object:
        bytes_in(memory)
        return memory

    @model_validator(mode="after")
    def _check_machine(self) -> Self:
        if self.scratch and not self.memory:
            raise ValueError('scratch goes with memory, such as memory = "1GB"')
        if self.dask is not None:
            check_scheduler(self.dask, self.insecure)
        return self

    @field_validator("data", "test_data", mode="before")
    @classmethod
    def _take_query(cls, data: Any) -> Any:
        """Checked by itself, a table's fault is not also reported as "should be a string"."""
        return DatabaseQuery.check(data, "the table of data") if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _check_way(self) -> Self:
        if not (self.server or self.exchange):
            raise ValueError("it needs server, the hub's HOST:PORT; or exchange, a folder for files that are carried")
        if self.exchange and not self.tls:
            raise ValueError("exchange needs tls, whose keys sign and encrypt the files")
        if self.exchange and (self.rules.secure_sums or self.rules.pooled):
            raise ValueError("a site with exchange takes no secure sums, so it cannot require them or pool its counts")
        return self

    @property
    def layout(self) -> OwnLayout:
        columns = tuple(self.columns) if self.columns else None
        return OwnLayout(separator=self.separator, encoding=self.encoding, sheet=self.sheet, columns=columns)


@dataclass(frozen=True)
class SiteFile:
    settings: SiteSettings
    folder: Path
    """What its paths are relative to."""

    @classmethod
    def load(cls, path: Path) -> SiteFile:
        settings = SiteSettings.check(read_toml(path), str(path))
        check_names([settings.name], f"{path}: name")
        for key in ("tls", "exchange", "state", "scratch", "data", "test_data"):
            if isinstance(written := getattr(settings, key), str) and not written.isprintable():
                raise InputError(f"{path}: {key} holds a control character; write a Windows path with /")
        return cls(settings, path.parent)

    @property
    def state(self) -> Path:
        return self.folder / (self.settings.state or re.sub(r"[^\w.@+-]", "_", self.settings.name) + "-state")

    @cached_property
    def capacity(self) -> Capacity:
        own = self.settings
        scratch = Scratch(self.folder / own.scratch if own.scratch else self.state)
        return Capacity(bytes_in(own.memory) if own.memory else None, scratch, own.dask)

    @property
    def tls(self) -> Path | None:
        return self.folder / self.settings.tls if self.settings.tls else None

    @property
    def server(self) -> Address:
        return Address.parse(self.settings.server, "server")

    def bundle(self, waits_for_renewal: bool = False) -> Bundle | None:
        from starfed_proto.channel import choose_security  # gRPC is slow to import

        if self.settings.exchange and self.tls:
            from starfed_proto.exchange.envelopes import check_key
            from starfed_proto.identity import check_bundle, own_certificate

            check_key(own_certificate(own := check_bundle(Bundle.read(self.tls))), f"the certificate in {self.tls}")
            return own
        rules = self.settings.rules
        found = choose_security(self.server, self.tls, self.settings.insecure, waits_for_renewal=waits_for_renewal)
        if rules.peers and not found:
            raise InputError("rules.peers pins TLS certificates, so it needs tls")
        if rules.pooled and not rules.peers:
            log.warning(
                "rules.pooled needs rules.peers; until they are pinned, the rules apply to this site's own rows"
            )
        return found

    @cached_property
    def policy(self) -> Policy:
        rules, header_line = self.settings.rules, self.settings.header_line
        flags = Policy.of_site(
            rules.min_rows, rules.min_cell, rules.max_levels, rules.columns, rules.curvature, rules.release, header_line
        )
        paths = [self.folder / each for each in (self.settings.data, self.settings.test_data) if isinstance(each, str)]
        return replace(
            flags,
            layout=self.settings.layout,
            is_standing=True,
            max_terms_per_row=rules.max_terms_per_row,
            row_values=rules.row_values,
            needs_secure_sums=rules.secure_sums,
            max_epsilon=rules.max_epsilon,
            refuses_pairs=rules.pairs,
            wants_plain_jobs=rules.expressions == "plain",
            is_pooled=rules.pooled and bool(rules.peers),
            memory=rules.memory_gb and rules.memory_gb * GIGABYTE,
            file_names=(*map(str, paths), *(each.name for each in paths)),
        )

    @cached_property
    def stores(self) -> list[Store]:
        """The data, and the held-out data if there is any."""
        return [
            QueryStore(each.url, each.query, self.policy, self.capacity.scratch)
            if isinstance(each, DatabaseQuery)
            else FileStore(self.folder / each, self.policy)
            for each in (self.settings.data, self.settings.test_data)
            if each is not None
        ]

    def source(self, snapshots: list[Snapshot]) -> DataSource:
        def block() -> dict[str, Matrix]:
            if not isinstance(self.settings.data, str):
                raise InputError("its data is a query, and blocks are .npz files")
            require_present(self.folder / self.settings.data)
            return read_block(self.folder / self.settings.data)

        load_test = snapshots[1].load if snapshots[1:] else None
        return DataSource(self.settings.name, self.policy, snapshots[0].load, load_test, block, self.capacity.in_chunks)
