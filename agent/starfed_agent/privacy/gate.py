"""The one gate at a site. A job passes `admit` before any work, and every reply passes `release` before it is sent."""

import hmac
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from starfed_agent.data.column_use import ColumnUse
from starfed_agent.data.table import Table, Wanted
from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.memory import bytes_needed, check_memory
from starfed_agent.guards.small_groups import SmallGroup, constant_columns, small_cells
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.pooling import PooledCounts, treats_sites_differently, without_rare_names
from starfed_agent.privacy.refusals import as_told
from starfed_agent.privacy.row_rules import check_columns, check_groups
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.privacy.suppression import guarded_description, guarded_moments, guarded_profile
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.base.version import VERSION
from starfed_core.job.data_table import Reading, Selection
from starfed_core.job.spelling import as_number
from starfed_core.models.registry import model_of
from starfed_core.protocol.disclosure import MATRICES, PER_ROW, Disclosure
from starfed_core.protocol.documents import Description, Plan, Setup
from starfed_core.protocol.doubts import NO_HEADER, DoubtKind
from starfed_core.protocol.envelope import Reply, Request, digest_of
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Answer, Operation
from starfed_core.protocol.operations.counting import AddCounts
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.protocol.operations.keys import CountLimits, ExchangeKeys, Introduced, SignedKey
from starfed_core.protocol.operations.noisy import IntegerSums, Noisy, NoisyRelease
from starfed_core.protocol.operations.profile_sums import SumProfile
from starfed_core.protocol.operations.profiling import ProfileColumns, SiteProfile
from starfed_core.protocol.operations.reports import HeldOutSums
from starfed_core.protocol.summable import Scaling

if TYPE_CHECKING:
    from starfed_agent.privacy.masks import Masks

_INTRODUCING = (ExchangeKeys, AddCounts)


class Guarded(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def policy(self) -> Policy: ...

    def reading(self, setup: Setup) -> Reading:
        """How the job asks this site to read its file."""

    def exposure(self, setup: Setup) -> Exposure | None:
        """None where the site holds no rows."""


class Gate:
    def __init__(
        self,
        source: Guarded,
        log: DisclosureLog | None = None,
        permit: Permit | None = None,
        safeguards: Safeguards | None = None,
    ) -> None:
        self._source, self._policy, self._log, self._permit = source, source.policy, log, permit
        self._safeguards = safeguards or Safeguards()
        self._masks: Masks | None = None
        self._selection: Selection | None = None
        self._judged: tuple[object, SmallGroup | None] = (None, None)
        self._total: PooledCounts | None = None
        self._memory_granted = 0.0
        self.breach: SmallGroup | None = None
        """Of its own rules, at a site that leaves them to the total over its peers."""
        self.exposure: Exposure | None = None
        self.warnings: list[str] = []
        """What an agent's flags let through, and a site's file would not."""

    def admit(self, setup: Setup) -> None:
        self.admit_job(setup)
        if self._policy.allows_everything:
            return
        if setup.selection.partition != "blocks" and (exposure := self._source.exposure(setup)):
            sends_header = (
                self._wanted(setup.selection).others and not self._policy.reading(self._source.reading(setup)).columns
            )
            for table in exposure.tables:
                self._check_table(table, sends_header)
            if not exposure.is_private:
                self._check_exposure(exposure, setup.plan)
            self.exposure = exposure
        self.warnings = list(self._risks(setup))
        for warning in self.warnings:
            self.warn(warning)

    def admit_job(self, setup: Setup) -> None:
        """All that can be decided before the file is opened."""
        policy = self._policy
        if self._log:
            self._log.asked(setup)
        if self._permit:
            self._permit.check_setup(setup)
        self._setup, self._selection, self.exposure, self.breach, self.warnings = setup, None, None, None, []
        self._check_privacy(setup)
        if policy.allows_everything:
            return
        if setup.selection.partition != "rows" and setup.purpose == "fit":
            policy.check_row_values()
        if setup.selection.partition != "blocks":
            self._check_request(self._wanted(setup.selection), self._source.reading(setup))
        self._selection = setup.selection

    def intercept(self, kind: type[Operation[Any]], request: Request) -> Reply | None:
        setup = self._setup
        if setup.privacy.epsilon and not issubclass(kind, NoisyRelease | Describe | ExchangeKeys):
            raise InputError("the server asks for an exact answer, which is no part of a private fit")
        if issubclass(kind, ProfileColumns | SumProfile) != (setup.purpose == "describe") and kind not in _INTRODUCING:
            raise BadMessage("it does not go with its set-up")
        if kind is ExchangeKeys or not setup.privacy.secure_sums:
            return None
        if not request.counter:
            raise InputError("the server asks for an answer in the clear, which is no part of secure sums")
        if self._masks is None or not self._masks.meet(request.peers):
            return Reply(needs_keys=True)
        if setup.roster not in ([], self._masks.roster):
            raise InputError("the server has changed the list of sites in the middle of a secure sum")
        if kind is not AddCounts:
            self._check_total(request)
        again = self._masks.sent_before(request.counter, digest_of(request, setup.text()))
        if again and self._log:
            self._log.record(f"{request.operation}, again", set(), Reply(masked=again))
        return Reply(masked=again) if again else None

    def new_key(self) -> SignedKey:
        from starfed_agent.privacy.masks import Masks  # cryptography is slow to import

        self._masks = Masks(self._source.name, self._setup.roster, self._setup.text(), self._safeguards.credentials)
        self._total = None
        return self._masks.key

    def counts_wanted(self) -> CountLimits | None:
        """It rests on the site's rules and the job alone, so it does not show which sites are small."""
        policy, setup = self._policy, self._setup
        if setup.privacy.epsilon or not policy.is_standing or not (policy.is_pooled or policy.needs_secure_sums):
            return None
        return CountLimits(rows=policy.min_rows, cell=policy.min_cell)

    def counts(self, layout: Description, limits: CountLimits) -> Vector:
        if self.exposure is None:
            raise InputError("it holds no table, so it cannot add its counts to those of the other sites")
        self._total = PooledCounts(self.exposure, layout, self._policy, limits, self._pools)
        return self._total.own

    def add_noise(self, operation: NoisyRelease, sums: IntegerSums) -> Noisy:
        setup = self._setup
        request = digest_of(operation.request(), setup.text())
        account, job = self._safeguards.account, self._charged_job
        account.hold_to(job, self._setup.selection, self.exposure.version if self.exposure else "")
        values = account.release(job, setup.privacy, request, operation.share, sums)
        return cast(type[Noisy], operation.reply)(values)

    def seal(self, request: Request, operation: Operation[Answer], released: Answer) -> Reply:
        if isinstance(operation, ExchangeKeys) or not self._setup.privacy.secure_sums:
            released.put(reply := Reply())
        else:
            reply = Reply(masked=self._masked(request, operation, released))
        if self._log:
            self._log.record(operation.wire_name, self._kinds_in(released), reply)
        return reply

    def _masked(self, request: Request, operation: Operation[Answer], released: Answer) -> dict[str, bytes]:
        setup = self._setup
        assert self._masks is not None
        is_withheld = isinstance(released, HeldOutSums) and bool(released.withheld)
        if isinstance(released, HeldOutSums):  # every site's reply must have the same parts
            unseen = np.zeros(len(setup.plan.design.terms) + 1 if setup.plan else 1)
            released = replace(released, unseen=unseen if is_withheld else released.unseen, withheld=None)
        parts = Scaling(operation, setup.units).encode(released, is_withheld)
        masked = self._masks.cover(request.counter, digest_of(request, setup.text()), parts)
        return self._masks.sign_counts() if isinstance(operation, AddCounts) else masked

    def warn(self, text: str) -> None:
        if self._log:
            self._log.warn(text)

    def stands_alone_in(self, column: str) -> None:
        cause = f"column {column!r} singles out one site, so that site's own sums would show through the secure sums"
        if self.breach:
            raise self.breach
        if self._policy.needs_secure_sums:
            raise InputError(f"{cause}; leave it out ({self._policy.setting('rules.secure_sums')})")
        self.warn(cause)

    def release(self, operation: Operation[Answer], reply: Answer) -> Answer:
        policy = self._policy
        if not policy.release:
            reply = reply.without(Disclosure.COEFFICIENTS)
        if isinstance(reply, Introduced) and self._pools and self.exposure:
            reply = cast(Answer, without_rare_names(reply, self.exposure, self._setup.selection, policy.min_cell))
        kinds = self._kinds_in(reply)
        if kinds & MATRICES and not policy.matrices:
            setting = policy.setting("rules.curvature")
            raise InputError(f"the server asks for a curvature matrix, which this site forbids ({setting})")
        if kinds & PER_ROW:
            policy.check_row_values()
        if self.exposure and (covered := getattr(reply, "samples", None)) is not None:
            policy.check_rows(int(covered), "rows in a batch")
        if self._permit:
            self._permit.check_reply(operation, kinds)
        return reply

    def _kinds_in(self, reply: Message) -> set[Disclosure]:
        is_blank = self._setup.privacy.epsilon and not isinstance(reply, Noisy)
        return reply.disclosures() - ({Disclosure.DESCRIPTION, Disclosure.NAMES} if is_blank else set())

    def conceal(self, fingerprint: str) -> str:
        """An agent's plain checksum stays as it is, since stored checkpoints hold it."""
        if not (self._policy.is_standing or self._setup.privacy.secure_sums):
            return fingerprint
        return hmac.new(self._safeguards.secret, fingerprint.encode(), "sha256").hexdigest()[:16]

    def release_error(self, error: InputError) -> str:
        text = self.as_told(error)
        try:
            if self._log:
                self._log.record("", {Disclosure.ERROR}, Reply(refusal=text))
        except InputError as failure:
            return str(failure)
        return text

    def as_told(self, error: InputError) -> str:
        return as_told(error, self._policy, self._selection)

    @property
    def sends_matrices(self) -> bool:
        return bool(MATRICES.intersection(self._permit.disclosures)) if self._permit else self._policy.matrices

    @property
    def _pools(self) -> bool:
        """A job that treats sites differently could single this one out, which then keeps its own rules."""
        setup, exposure = self._setup, self.exposure
        is_exact_sum = setup.privacy.secure_sums and not setup.privacy.epsilon
        is_table = exposure is None or exposure.rows.table.matrix is None
        return self._policy.is_pooled and is_exact_sum and is_table and not treats_sites_differently(setup.selection)

    @property
    def _charged_job(self) -> str:
        setup, safeguards = self._setup, self._safeguards
        text = (
            setup.run + setup.privacy.model_dump_json()
            if safeguards.is_shared
            else setup.model_copy(update={"plan": None}).text()
        )
        return safeguards.job or digest_of(Request(), text).hex()

    def _check_privacy(self, setup: Setup) -> None:
        policy, privacy, account = self._policy, setup.privacy, self._safeguards.account
        if policy.needs_secure_sums and not privacy.secure_sums:
            setting = policy.setting("rules.secure_sums")
            raise InputError(f"this site takes only jobs with privacy.secure_sums = true ({setting})")
        if policy.needs_secure_sums and setup.selection.roles.names_the_site:
            self.stands_alone_in("site()")
        if account.budget and not privacy.epsilon:
            raise InputError(
                "this site has a privacy budget, so it gives no exact answer; set privacy.epsilon (rules.epsilon)"
            )
        if (privacy.epsilon or privacy.secure_sums) and setup.selection.partition != "rows":
            raise InputError("[privacy] goes only with a split by rows")
        if privacy.epsilon and setup.purpose != "fit":
            raise InputError("`describe` gives exact figures, so its job cannot set privacy.epsilon")
        if privacy.epsilon:
            account.check_affordable(self._charged_job, privacy)

    def screen(self, reply: Any) -> Any:
        policy, exposure = self._policy, self.exposure
        if isinstance(reply, SiteDescription):
            description = guarded_description(reply.description, policy)
            key = hmac.digest(self._safeguards.secret, str(description.rows_key).encode(), "sha256")
            concealed = {
                "fingerprint": self.conceal(description.fingerprint),
                "rows_key": int.from_bytes(key[:4]) * bool(description.rows_key),
            }
            moments = guarded_moments(reply.moments, description, policy)
            return replace(reply, description=description.model_copy(update=concealed), moments=moments)
        if isinstance(reply, SiteProfile) and exposure:
            guarded = guarded_profile(reply.profile, policy, exposure)
            return SiteProfile(self._total.judge_profile(reply.profile, guarded) if self._total else guarded)
        if isinstance(reply, HeldOutSums) and exposure and exposure.held_out is not None:
            if reply.withheld or policy.is_small(len(exposure.held_out) - int(reply.rows)):
                return replace(reply.emptied(), withheld=1.0)
            if reply.rows and min(reply.rows, reply.rows if reply.events is None else reply.events) < policy.min_rows:
                return replace(reply.emptied(), unseen=reply.unseen, withheld=1.0)
        return reply

    def _wanted(self, selection: Selection) -> Wanted:
        is_offered = self._policy.offers(selection.weights or "", selection.letter_case == "keep")
        return ColumnUse(selection, derives_weights=bool(selection.roles.weight_expression) and not is_offered).wanted

    def _check_request(self, wanted: Wanted, reading: Reading) -> None:
        policy = self._policy
        if not policy.trusts_layout and reading.header_line not in (None, policy.header_line):
            raise InputError(
                f"the job sets header_line, which a site must confirm with {policy.setting('header_line')}"
            )
        policy.check_columns(list(wanted.required), wanted.keep_case)
        if policy.columns is not None and reading.columns and not policy.layout.columns:
            setting = policy.setting("rules.columns")
            raise InputError(f"the job renames columns (data.columns), which would defeat this site's {setting}")

    def _check_table(self, table: Table, sends_header: bool) -> None:
        policy = self._policy
        if policy.columns is not None and table.matrix is not None:
            raise InputError("this site restricts columns, but a LIBSVM file has no named ones")
        is_guessed = sends_header and not policy.trusts_layout and policy.columns is None
        if (is_guessed or policy.is_standing) and DoubtKind.HEADER_LIKE_DATA.of() in table.doubts:
            raise InputError(f"{table.source}: {NO_HEADER}")
        if is_guessed and any(as_number(column.name) is not None for column in table.columns.values()):
            raise InputError(f"{table.source}: the header looks like a row of data; list data.features")

    def _check_exposure(self, exposure: Exposure, plan: Plan | None) -> None:
        policy, rows = self._policy, exposure.rows
        if self._permit and exposure.changed_by_labels:
            raise InputError(
                f"it has no value labels in {listing(exposure.changed_by_labels)}, and another site's would change "
                "what it agreed to; compare the column with what this site holds, and list a factor in data.categorical"
            )
        try:
            check_groups(policy, exposure, plan)
            self._check_memory(exposure, plan)
            self._check_columns(exposure)
        except SmallGroup as breach:
            self.exposure = exposure
            if not self._pools:
                raise
            self.breach = breach
            self._check_memory(exposure, plan)
        if plan and plan.design.terms:
            named = {frozenset(rows.wanted.key(each.name) for each in term) for term in exposure.terms}
            if any(
                frozenset(rows.wanted.key(f.variable.name) for f in term) not in named for term in plan.design.terms
            ):
                raise BadMessage("its plan uses terms that the job does not name")

    def memory_needed(self, exposure: Exposure, plan: Plan | None = None) -> float:
        if exposure.frame is None or self._setup.selection.partition != "rows":
            return 0.0
        width = plan.design.width if plan else exposure.least_width()
        return bytes_needed(exposure, width, model_of(self._setup.model).dense_copies)

    def _check_memory(self, exposure: Exposure, plan: Plan | None) -> None:
        # Once the design is built, it is no longer among what the process has left.
        if (needed := self.memory_needed(exposure, plan)) > self._memory_granted:
            check_memory("the fit", needed, self._policy.memory)
            self._memory_granted = needed

    def _check_columns(self, exposure: Exposure) -> None:
        """Once for the same rows, since a run takes several set-ups."""
        if not self._policy.is_standing or self._setup.selection.partition != "rows":
            return
        if (rows := (exposure.frame, len(exposure.rows))) != self._judged[0]:
            try:
                check_columns(self._policy, exposure, self.sends_matrices)
                self._judged = rows, None
            except SmallGroup as breach:
                self._judged = rows, breach
        if self._judged[1]:
            raise self._judged[1]

    def _check_total(self, request: Request) -> None:
        """Before any sum but that of the counts."""
        total = self._total
        if (
            total
            and self._masks
            and not total.is_known
            and (sums := self._masks.add_up_counts(request.peers)) is not None
        ):
            total.learn(sums)
        if total and total.is_known and self.exposure:
            total.check(self.exposure, self._setup.plan, self.breach)
        elif self.breach:
            raise InputError(f"{self.breach}; for rules.pooled, the hub and all sites need version {VERSION}")

    def _risks(self, setup: Setup) -> Iterator[str]:
        policy, exposure = self._policy, self.exposure
        if setup.purpose == "fit" and setup.selection.partition != "rows":
            yield "this job gets a number for every row from this site, each round"
        for column in constant_columns(exposure) if exposure and setup.privacy.secure_sums else ():
            yield f"column {column!r} is constant here, so it may let this site's own sums show through the secure sums"
        if policy.is_standing or exposure is None:
            return
        for cell in itertools.islice(small_cells(exposure, policy.min_level_rows), 10):
            yield f"this job's sums show {cell}; `starfed site` would refuse it"
        if exposure.held_out and setup.selection.partition == "rows" and "auc" in model_of(setup.model).loss.scores:
            yield "this job gets histograms so fine that they show single held-out rows' scores and labels"
