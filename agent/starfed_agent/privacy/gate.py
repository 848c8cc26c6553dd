"""The one gate at a site. A job passes `admit` before any work, and every reply passes `release` before it is sent."""

import hmac
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

from starfed_agent.data.frame import ColumnUse
from starfed_agent.data.oddities import gappy_columns
from starfed_agent.data.table import Table, Wanted
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.exposure import Exposure, columns_held_by_few, small_cells
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.suppression import guarded_description, guarded_profile
from starfed_core.base.errors import BadMessage, InputError
from starfed_core.job.spelling import as_number
from starfed_core.job.tables import Reading
from starfed_core.maths.families import family_of
from starfed_core.protocol.disclosure import MATRICES, PER_ROW, Disclosure
from starfed_core.protocol.documents import Plan, Setup
from starfed_core.protocol.operation import Answer, Operation
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.profiling import SiteProfile
from starfed_core.protocol.operations.reports import HeldOutSums


class Guarded(Protocol):
    @property
    def policy(self) -> Policy: ...

    def reading(self, setup: Setup) -> Reading:
        """How the job asks this site to read its file."""

    def exposure(self, setup: Setup) -> Exposure | None:
        """None where the site holds no rows."""


class Gate:
    def __init__(
        self, source: Guarded, log: DisclosureLog | None = None, permit: Permit | None = None, secret: bytes = b""
    ) -> None:
        """With a `secret`, the server cannot test guesses at the data against its checksum."""
        self._source, self._policy, self._log, self._permit, self._secret = source, source.policy, log, permit, secret
        self.exposure: Exposure | None = None
        self.warnings: list[str] = []
        """What an agent's flags let through, and a site's file would not."""

    def admit(self, setup: Setup) -> None:
        policy = self._policy
        if self._log:
            self._log.asked(setup)
        if self._permit:
            self._permit.check_setup(setup)
        if policy.allows_everything:
            return
        if setup.selection.partition != "rows" and setup.purpose == "fit":
            policy.check_row_values()
        if setup.selection.partition != "blocks":
            wanted, reading = ColumnUse(setup.selection, setup.model).wanted, self._source.reading(setup)
            self._check_request(wanted, reading)  # before the file is opened
            if exposure := self._source.exposure(setup):
                for table in exposure.tables:
                    self._check_table(table, sends_header=wanted.others and not reading.columns)
                self._check_exposure(exposure, setup.plan)
            self.exposure = exposure
        self.warnings = list(self._risks(setup))
        for warning in self.warnings:
            if self._log:
                self._log.warn(warning)

    def release(self, operation: Operation[Answer], reply: Answer) -> Answer:
        policy = self._policy
        if not policy.release:
            reply = reply.without(Disclosure.COEFFICIENTS)
        reply = self._suppressed(reply)
        kinds = reply.disclosures()
        if kinds & MATRICES and not policy.matrices:
            setting = policy.setting("rules.curvature")
            raise InputError(f"the server asks for a curvature matrix, which this site forbids ({setting})")
        if kinds & PER_ROW:
            policy.check_row_values()
        if self.exposure and (covered := getattr(reply, "samples", None)) is not None:
            policy.check_rows(int(covered), "rows in a batch")
        if self._permit:
            self._permit.check_reply(operation, kinds)
        if self._log:
            self._log.record(operation.wire_name, kinds)
        return reply

    def conceal(self, fingerprint: str) -> str:
        return hmac.new(self._secret, fingerprint.encode(), "sha256").hexdigest()[:16] if self._secret else fingerprint

    def release_error(self, error: InputError) -> str:
        text = self._policy.public(error)
        try:
            if self._log:
                self._log.record("", {Disclosure.ERROR}, text)
        except InputError as failure:
            return str(failure)
        return text

    def _suppressed(self, reply: Any) -> Any:
        policy, exposure = self._policy, self.exposure
        if isinstance(reply, SiteDescription):
            description = guarded_description(reply.description, policy)
            concealed = {"fingerprint": self.conceal(description.fingerprint)}
            return replace(reply, description=description.model_copy(update=concealed))
        if isinstance(reply, SiteProfile) and exposure:
            return SiteProfile(guarded_profile(reply.profile, policy, columns_held_by_few(exposure, policy.min_cell)))
        if isinstance(reply, HeldOutSums) and exposure and exposure.held_out is not None:
            if policy.is_small(len(exposure.held_out) - int(reply.rows)):
                return replace(HeldOutSums.of_no_rows(), withheld=1.0)
            if 0 < reply.rows < policy.min_rows:
                return replace(HeldOutSums.of_no_rows(), unseen=reply.unseen, withheld=1.0)
        return reply

    def _check_request(self, wanted: Wanted, reading: Reading) -> None:
        policy = self._policy
        if not policy.trusts_layout and reading.header_line not in (None, policy.header_line):
            raise InputError(
                f"the job sets header_line, which a site must confirm with {policy.setting('header_line')}"
            )
        policy.check_columns(list(wanted.required), wanted.keep_case)
        if policy.columns is not None and reading.columns:
            setting = policy.setting("rules.columns")
            raise InputError(f"the job renames columns (data.columns), which would defeat this site's {setting}")

    def _check_table(self, table: Table, sends_header: bool) -> None:
        policy = self._policy
        if policy.columns is not None and table.matrix is not None:
            raise InputError("this site restricts columns, but a LIBSVM file has no named ones")
        is_guessed = sends_header and not policy.trusts_layout and policy.columns is None
        if is_guessed and any(as_number(column.name) is not None for column in table.columns.values()):
            raise InputError(f"{table.source}: the header looks like a row of data; list data.features")

    def _check_exposure(self, exposure: Exposure, plan: Plan | None) -> None:
        policy, rows = self._policy, exposure.rows
        check_counts(policy, exposure)
        if policy.is_standing and exposure.frame:
            policy.check_terms(plan.size if plan and plan.design.width else exposure.least_width(), len(rows))
        for cell in small_cells(exposure, policy.min_cell):
            raise InputError(f"its sums would show {cell}; change the model, or the site can lower rules.min_cell")
        if plan and plan.design.terms:
            named = {frozenset(rows.wanted.key(each.name) for each in term) for term in exposure.terms}
            if any(
                frozenset(rows.wanted.key(f.variable.name) for f in term) not in named for term in plan.design.terms
            ):
                raise BadMessage("its plan uses terms that the job does not name")

    def _risks(self, setup: Setup) -> Iterator[str]:
        policy, exposure = self._policy, self.exposure
        if setup.purpose == "fit" and setup.selection.partition != "rows":
            yield "this job gets a number for every row from this site, each round"
        if policy.is_standing or exposure is None:
            return
        for cell in itertools.islice(small_cells(exposure, policy.min_level_rows), 10):
            yield f"this job's sums show {cell}; `starfed site` would refuse it"
        if exposure.held_out and setup.selection.partition == "rows" and "auc" in family_of(setup.model).scores:
            yield "this job gets histograms so fine that they show single held-out rows' scores and labels"


def check_counts(policy: Policy, exposure: Exposure) -> None:
    rows, frame = exposure.rows, exposure.frame
    if len(rows) < policy.min_rows:
        is_told = frame and not policy.is_small(frame.dropped)
        policy.check_rows(len(rows), gappy=gappy_columns(frame) if frame and is_told else ())
    if exposure.held_out:
        policy.check_rows(len(exposure.held_out), "held-out rows")
    for name in exposure.factors:
        policy.check_levels(rows.spelling(name), rows.level_counts(name, warns=False))
