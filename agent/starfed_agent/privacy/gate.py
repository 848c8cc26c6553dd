"""The one gate at a site. A job passes `admit` before any work, and every reply passes `release` before it is sent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from starfed_agent.data.frame import ColumnUse, Rows
from starfed_agent.data.table import Table, Wanted
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.policy import Policy
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import as_number
from starfed_core.job.tables import Reading
from starfed_core.protocol.disclosure import MATRICES, Disclosure
from starfed_core.protocol.documents import Column, Description, Setup
from starfed_core.protocol.operation import Answer, Operation
from starfed_core.protocol.operations.describing import SiteDescription


@dataclass(frozen=True)
class Exposure:
    """The rows that a job would use. The site's rules are checked on these, whatever the server goes on to ask."""

    rows: Rows
    held_out: int = 0
    factors: Sequence[str] = ()
    """The columns whose levels would be named."""
    tables: Sequence[Table] = ()
    """All that were read."""


def check_exposure(policy: Policy, exposure: Exposure) -> None:
    rows = exposure.rows
    policy.check_rows(len(rows))
    if exposure.held_out:
        policy.check_rows(exposure.held_out, "held-out rows")
    for name in exposure.factors:
        policy.check_levels(rows.spelling(name), rows.level_counts(name, warns=False))


def _without_rare_labels(description: Description, policy: Policy) -> Description:
    """The label's values leave without their counts, and a rare one stays here."""
    if (column := description.label_values) is None or column.levels is None:
        return description
    common = [value for value, count in column.levels.items() if count >= policy.min_level_rows]
    levels = dict.fromkeys(sorted(common), 1)
    return description.model_copy(update={"label_values": Column(name=column.name, levels=levels)})


class Guarded(Protocol):
    @property
    def policy(self) -> Policy: ...

    def reading(self, setup: Setup) -> Reading:
        """How the job asks this site to read its file."""

    def exposure(self, setup: Setup) -> Exposure | None:
        """None where the site holds no rows."""


class Gate:
    def __init__(self, source: Guarded, log: DisclosureLog | None = None) -> None:
        self._source, self._policy, self._log = source, source.policy, log

    def admit(self, setup: Setup) -> None:
        if self._policy == Policy() or setup.selection.partition == "blocks":
            return
        wanted, reading = ColumnUse(setup.selection, setup.model).wanted, self._source.reading(setup)
        self._check_request(wanted, reading)  # before the file is opened
        if exposure := self._source.exposure(setup):
            for table in exposure.tables:
                self._check_table(table, sends_header=wanted.others and not reading.columns)
            check_exposure(self._policy, exposure)

    def release(self, operation: Operation[Answer], reply: Answer) -> Answer:
        policy = self._policy
        if not policy.matrices:
            if reply.disclosures() & MATRICES:
                raise InputError("the server asks for a curvature matrix, which this site forbids (--no-curvature)")
            if isinstance(reply, SiteDescription):  # so that the server plans without them
                reply = replace(reply, description=reply.description.model_copy(update={"allows_matrices": False}))
        if isinstance(reply, SiteDescription):
            reply = replace(reply, description=_without_rare_labels(reply.description, policy))
        if not policy.release:
            reply = reply.without(Disclosure.COEFFICIENTS)
        if self._log:
            self._log.record(reply.disclosures())
        return reply

    def release_error(self, error: InputError) -> str:
        if self._log:
            self._log.record({Disclosure.ERROR})
        return str(error)  # without its private part, which quotes data

    def _check_request(self, wanted: Wanted, reading: Reading) -> None:
        policy = self._policy
        if not policy.trusts_layout and reading.header_line not in (None, policy.header_line):
            raise InputError("the job sets header_line, which a site must confirm with --header-line")
        policy.check_columns(list(wanted.required), wanted.keep_case)
        if policy.columns is not None and reading.columns:
            raise InputError("the job renames columns (data.columns), which would defeat this site's --column")

    def _check_table(self, table: Table, sends_header: bool) -> None:
        policy = self._policy
        if policy.columns is not None and table.matrix is not None:
            raise InputError("this site restricts columns, but a LIBSVM file has no named ones")
        is_guessed = sends_header and not policy.trusts_layout and policy.columns is None
        if is_guessed and any(as_number(column.name) is not None for column in table.columns.values()):
            raise InputError(f"{table.source}: the header looks like a row of data; list data.features")
